"""A terminal reward counts everywhere that a horizon does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb import diff
from tests import brute_force
from tests.instances import THREE, two_groups

KEY = jax.random.key(0)
LAST = np.array([4.0, 0, 9])
BANDIT = THREE.replace(alpha=0.5, horizon=3, discount=0.8, terminal=LAST, initial=[0.5, 0.5, 0])
FLEET = two_groups(horizon=3, terminal=[LAST, LAST[::-1]], initial=[0.5, 0.5, 0])
# Every arm steps once round a ring, whatever is done, so each policy earns 0.5^2 times 9.
RING = jaxrb.Bandit(
    np.roll(np.eye(3), 1, 1)[:, None].repeat(2, 1),
    np.zeros((3, 2)),
    0.5,
    horizon=2,
    discount=0.5,
    terminal=LAST,
    initial=0,
)


@pytest.mark.parametrize("model", [BANDIT, FLEET], ids=["bandit", "fleet"])
def test_bounds_and_optima_are_those_of_brute_force(model):
    types = [0, 0, model.num_types - 1, model.num_types - 1]
    optimum = brute_force.ListedArms(model, types).total([0, 1, 0, 1])
    assert jaxrb.solve_exact(model, 4).optimal_reward[0] == pytest.approx(optimum)
    assert jaxrb.solve_lp(model).value == pytest.approx(right := brute_force.lp_value(model))
    assert diff.plan(model).value == pytest.approx(right, rel=1e-3)
    assert 0.97 * optimum < jaxrb.simulate(model, "lp-update", 4).reward[0] < 1.02 * optimum


def test_the_bounds_gradient_in_the_terminal_reward_is_its_slope():
    step = 1e-4 * np.array([1.0, -2, 0.5])
    change = brute_force.lp_value(BANDIT.replace(terminal=LAST + step)) - brute_force.lp_value(
        BANDIT
    )
    assert jax.grad(diff.lp_value)(BANDIT).terminal @ step == pytest.approx(change, rel=0.01)


def indifferent(params, shares):
    return jnp.zeros_like(shares)


def stepped(model):
    environment, total = jaxrb.Environment(model, 4), 0
    state = environment.reset(KEY)
    for time in range(model.horizon):
        state, reward = environment.step(KEY, state, state // 2, time)
        total += reward
    return total


TOTALS = {
    "simulate": lambda model: jaxrb.simulate(model, "random", 4, replications=2).reward,
    "listed arms": lambda model: jaxrb.simulate(model, "id", 4, replications=2).reward,
    "rollout": lambda model: jaxrb.rollout(
        model, "random", jaxrb.prepare(model, "random"), KEY, 4, 2
    ).reward.sum(),
    "Environment": stepped,
    "mean_field": lambda model: diff.mean_field(model, indifferent, None, 2).reward.sum(),
    "evaluate": lambda model: diff.evaluate(model, jnp.full((2, 3, 2), 0.5))[0],
    "run_sweep": lambda model: (
        jaxrb.run_sweep(
            [model.replace(terminal=None)], "sweep", ["random"], 4, replications=2, terminal=LAST
        )["random"].reward
    ),
}


@pytest.mark.parametrize("name", TOTALS)
def test_a_run_is_paid_once_at_its_end(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.testing.assert_allclose(TOTALS[name](RING), 0.25 * 9, rtol=1e-6)


def test_a_terminal_reward_needs_a_horizon():
    with pytest.raises(jaxrb.InputError, match="need a horizon"):
        THREE.replace(terminal=LAST)
