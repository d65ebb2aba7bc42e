"""Movers, general axes, forbidden actions, and the threads' settings."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrb
from jaxrb.engine import movers
from jaxrb.engine.assembly import assemble, in_precision
from jaxrb.engine.audit import Fault
from jaxrb.engine.choice import choose_movers
from jaxrb.engine.step import Engine
from jaxrb.model.base import spec_of
from jaxrb.sampling import take_lowest
from jaxrb.sampling.noise import step_words
from tests.instances import DEVICE_POLICIES, THREE, sparse_bandit, stack

TYPES, SIZE, ACTIONS, PLACES = 2, 3, 3, 6
RNG = np.random.default_rng(0)
MOVES = RNG.dirichlet(np.ones(SIZE), (PLACES, ACTIONS)) * (
    RNG.random((PLACES, ACTIONS, SIZE)) < 0.7
) + [0, 1e-1, 0]
MOVES /= MOVES.sum(-1, keepdims=True)
COSTS = np.broadcast_to([[0, 0], [1, 0], [0.5, 2]], (PLACES, ACTIONS, 2))
FIRST = np.array([3, 0, 2, 1, 4, 2])
CHOICE = np.arange(PLACES) % ACTIONS


@dataclasses.dataclass(frozen=True)
class ByPlace(jaxrb.Policy):
    def step(self, params, state, budget, key):
        return jaxrb.Decision(
            state.population[..., None] * np.eye(ACTIONS, dtype=int)[None, CHOICE]
        ), {}


@dataclasses.dataclass(frozen=True)
class ByPlaceOnArms(jaxrb.Policy):
    per_arm = True

    def step(self, params, state, budget, key):
        return jaxrb.Decision(jnp.asarray(CHOICE)[state.population]), {}


SHAPE = (PLACES, ACTIONS, SIZE)
ENGINES = {
    "dense": Engine(ByPlace(), movers.BinomialChainMover(*SHAPE)),
    "sparse": Engine(
        ByPlace(), movers.BinomialChainMover(*SHAPE, bands=((PLACES * ACTIONS, SIZE),))
    ),
    "by arms": Engine(ByPlace(), movers.CountMover(*SHAPE, 16)),
    "listed": Engine(ByPlaceOnArms(), movers.ArmListMover(*SHAPE, 32, True)),
}


@pytest.mark.parametrize("name", ENGINES)
def test_every_mover_serves_several_types_actions_and_budgets(name):
    engine, runs = ENGINES[name], 20_000
    engine = dataclasses.replace(engine, traced=("counts",))

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, 0))
    def two_steps(run, number):
        run = run.seeded((number, number))
        state, _ = engine.start(run, jnp.asarray(engine.mover.populate(FIRST, jax.random.key(0))))
        state, first = engine.step(run, state, step_words(run.seed, 0), jaxrb.Context(0))
        return first.faults, engine.step(run, state, step_words(run.seed, 1), jaxrb.Context(1))[
            1
        ].records["counts"]

    def sample(budgets):
        cells = (TYPES, SIZE, ACTIONS)
        moves, costs = MOVES.reshape(*cells, -1), COSTS.reshape(*cells, -1)
        fleet = jaxrb.Fleet(moves, np.zeros(cells), costs, np.array(budgets) / 12)
        run = assemble(spec_of(fleet), 12, engine.mover, overrules=False)
        return two_steps(in_precision(run, False), np.arange(runs, dtype=np.uint32))

    faults, counts = sample([6, 8])  # exactly what the first step spends
    assert not faults.any()
    assert (sample([6, 7.9])[0] == Fault.BUDGET).all()
    counts = counts.reshape(runs, -1)
    for own in (slice(0, SIZE), slice(SIZE, None)):
        rows = np.repeat(MOVES[np.arange(PLACES), CHOICE][own], FIRST[own], 0)
        exact = {}
        for ends in itertools.product(range(SIZE), repeat=len(rows)):
            vector = tuple(np.bincount(ends, minlength=SIZE))
            exact[vector] = exact.get(vector, 0) + runs * rows[np.arange(len(rows)), ends].prod()
        vectors, seen = np.unique(counts[:, own], axis=0, return_counts=True)
        expected = np.array([exact[tuple(vector)] for vector in vectors])
        assert expected.min() > 0
        assert (
            stats.chi2.sf(
                ((seen - expected) ** 2 / expected)[expected > 10].sum(), (expected > 10).sum()
            )
            > 1e-4
        )


def test_the_mover_follows_each_instances_own_size_and_sparsity():
    batch = stack(sparse_bandit(50), jaxrb.random_bandits(1, 50, 1.0)[0])

    def chosen(arms):
        found = choose_movers(jaxrb.Priority([0]), spec_of(batch), arms)
        return {
            i: (type(mover), bool(getattr(mover, "bands", ())))
            for mover, rows in found
            for i in rows
        }

    assert chosen(50) == {0: (movers.CountMover, False), 1: (movers.CountMover, False)}
    assert chosen(1000) == {0: (movers.BinomialChainMover, True), 1: (movers.CountMover, False)}
    assert chosen(10**5)[1] == (movers.BinomialChainMover, False)


def banned(places, **changes):
    rewards = THREE.rewards.copy()
    rewards[*np.transpose(places)] = -np.inf
    return THREE.replace(rewards=rewards, **changes)


@dataclasses.dataclass(frozen=True)
class Heedless(jaxrb.Policy):
    def step(self, params, state, budget, key):
        counts = state.population[0]
        return jaxrb.Decision.pull(counts, take_lowest(counts, jnp.arange(3), budget.pulls)), {}


@pytest.mark.parametrize(
    "policy", [*DEVICE_POLICIES, "look-ahead", "lp-update", "priority:0>1>2", Heedless()], ids=str
)
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@pytest.mark.slow
@pytest.mark.long
def test_no_policy_takes_a_forbidden_action_and_the_budget_is_still_met(policy):
    batch = stack(banned([(0, 1)], alpha=0.1), banned([(1, 0)], alpha=0.8))
    result = jaxrb.simulate(batch, policy, 200, 30, 2, trace=["counts", "pulls"])
    counts, pulls = result.trace["counts"], result.trace["pulls"]
    assert (result.status == "ok").all()
    assert not pulls[0, ..., 0].any()
    np.testing.assert_array_equal(pulls[1, ..., 1], counts[1, ..., 1])
    assert [np.unique(each.sum(-1)).tolist() for each in pulls] == [[20], [160]]


def test_a_budget_that_cannot_be_met_is_a_clear_error():
    with pytest.raises(
        jaxrb.InputError, match=r"budget cannot be met.*at most \d+\.\d+% of the time"
    ):
        jaxrb.compare(banned([(0, 1), (1, 1)], alpha=0.9))
    with pytest.raises(jaxrb.InputError, match="budget cannot be met on some step"):
        jaxrb.simulate(banned([(0, 1)], alpha=0.1), "lp-index", 10, 5, initial=0)
    with pytest.raises(jaxrb.InputError, match="budget cannot be met on these arms"):
        jaxrb.Controller(banned([(0, 1)], alpha=0.5), "id").act("ab", [0, 0])


def test_worker_threads_see_the_callers_settings():
    seen = []

    class Watching(Heedless):
        def step(self, params, state, budget, key):
            seen.append((state.population.dtype, jax.debug_nans.value, jax.default_device.value))
            return super().step(params, state, budget, key)

    device = jax.local_devices()[0]
    with jax.enable_x64(), jax.debug_nans(True), jax.default_device(device):
        jaxrb.simulate(THREE, Watching(), 100, 2)
    assert set(seen) == {(np.dtype("int64"), True, device)}


@pytest.mark.parametrize("policy", [*DEVICE_POLICIES[:-2], "random", "lp-update"])
@pytest.mark.parametrize("arms", [10, 2000])
def test_the_built_in_policies_trace_under_strict_promotion(policy, arms):
    params = jaxrb.prepare(THREE, policy)
    with (
        jax.enable_x64(policy == "set-optimization"),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        run = jax.eval_shape(
            lambda key: jaxrb.rollout(THREE, policy, params, key, arms, 5), jax.random.key(0)
        )
    assert run.counts.shape == (5, 3)
