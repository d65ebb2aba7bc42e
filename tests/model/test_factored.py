"""The moves of a model with rules, against the matrix that is written out one entry at a time."""

import itertools

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.engine.choice import mover_for
from jaxrb.model.base import spec_of
from jaxrb.model.kernel import Kernel
from jaxrb.policies.id import ID
from jaxrb.sampling.noise import words
from tests import programmes

LEAVING = np.array([0.2, 0.1])
ENTERING = np.array([0.3, 0.7])


def ruled(has_turnover):
    """Return a fleet with a cooldown of two steps, and its matrix. Counter 1 rests for 2 more steps."""
    plain = programmes.fleet(actions=3)
    leaving = has_turnover * LEAVING
    moves = np.zeros((3, 3, 2, 3, 3, 2))
    for t, counter, s, a, following in itertools.product(*map(range, (3, 3, 2, 3, 2))):
        after = [int(a > 0), 2, 0][counter] if a == 0 or counter == 0 else counter
        moves[t, counter, s, a, after, following] += (1 - leaving[s]) * plain.transitions[
            t, s, a, following
        ]
        moves[t, counter, s, a, 0, following] += leaving[s] * ENTERING[following]
    model = jaxrb.with_turnover(plain, LEAVING, ENTERING) if has_turnover else plain
    return jaxrb.with_rules(model, cooldown=2), moves.reshape(18, 3, 6)


@pytest.mark.parametrize("has_turnover", [False, True])
def test_each_operation_agrees_with_the_whole_matrix(has_turnover):
    model, moves = ruled(has_turnover)
    factored = spec_of(model).flat.kernel
    whole = Kernel(moves[None])
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1, 18))
    policy = rng.dirichlet(np.ones(3), (1, 18))

    def flows(kernel):
        cell, target, chance = kernel.exits()
        return np.bincount(18 * cell + target, chance, 54 * 18)

    def variance(kernel):
        outcomes = kernel.outcomes(values)
        return (outcomes.weighted_by(policy) * outcomes.surprises**2).sum()

    operations = [
        lambda kernel: kernel.dense,
        lambda kernel: kernel.staying,
        lambda kernel: kernel.expected(values),
        lambda kernel: kernel.forward(np.stack([policy, policy**2], 1)),
        lambda kernel: kernel[0].flow_matrix().toarray(),
        lambda kernel: kernel.types_apart()[1].dense,
        lambda kernel: kernel.of_types(np.array([2, 0])).dense,
        flows,
        variance,
    ]
    for operation in operations:
        np.testing.assert_allclose(operation(factored), operation(whole), atol=1e-14)
    np.testing.assert_allclose(
        factored.chains(policy).toarray(), whole.chains(policy).reshape(18, 6)
    )


@pytest.mark.parametrize("has_turnover", [False, True])
def test_listed_arms_move_by_the_whole_matrix(has_turnover):
    model, moves = ruled(has_turnover)
    spec = spec_of(model)
    each = 4000
    places, actions = np.divmod(np.arange(54).repeat(each), 3)
    mover = mover_for(ID, spec, len(places))
    (tables,) = mover.tables(mover.rows(spec.flat.kernel))
    arguments = jax.device_put((tables, places, actions))
    moved = np.asarray(jax.jit(mover.move)(*arguments, words(jax.random.key(0))))
    assert (moved // 6 == places // 6).all()
    shares = np.eye(6)[moved % 6].reshape(18, 3, each, 6).mean(2)
    assert (abs(shares - moves) <= 4.5 * np.sqrt(moves * (1 - moves) / each) + 1e-12).all()


def test_many_members_are_never_multiplied_out(monkeypatch):
    model = jaxrb.with_rules(programmes.fleet(types=40), cooldown=2)
    wanted = jaxrb.solve_lp(model).value
    monkeypatch.setattr("jaxrb.model.limits.MAX_ENTRIES", 2000)
    monkeypatch.setattr("jaxrb.solvers.arms.priced_types._ENTRIES_AT_ONCE", 1000)
    result = jaxrb.simulate(model.replace(), "lp-index", 40, 20, 2)
    assert result.upper_bound == pytest.approx(wanted)
    with pytest.raises(jaxrb.InputError, match="2,880 probabilities"):
        jaxrb.diff.lp_value(model.replace())


def test_a_bandit_that_its_counters_take_past_the_limit_is_sparse():
    """An arm can be pulled once in 401 steps, and each pull earns 1."""
    plain = jaxrb.Bandit(np.full((3, 2, 3), 1 / 3), [[0, 1]] * 3, 0.5, "at-most")
    model = jaxrb.with_rules(plain, cooldown=400)
    assert spec_of(model).kernel.is_sparse
    assert jaxrb.solve_lp(model).value == pytest.approx(1 / 401)
