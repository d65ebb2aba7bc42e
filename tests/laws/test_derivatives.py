"""A first or second derivative of anything in `jaxrb.diff` agrees with differences, or is refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, reject
from hypothesis import strategies as st

import jaxrb
from jaxrb import diff
from tests.laws.generator import bound, build, law

pytestmark = [pytest.mark.slow, pytest.mark.unchecked]
STEP = 1e-4


def mixed(array):
    """Reduce an array to one number that depends on all of its finite entries."""
    weights = jnp.cos(jnp.arange(array.size, dtype=float)).reshape(array.shape)
    return (jnp.where(jnp.isinf(array), 0, array) * weights).sum()


def score(model, distribution):
    return (
        3 * distribution
        if distribution.ndim == 1
        else distribution[..., None] * jnp.arange(model.num_actions)
    )


FUNCTIONS = {
    "lp_value": diff.lp_value,
    "lp_occupancy": diff.lp_occupancy,
    "whittle_index": diff.whittle_index,
    "whittle_index on the device": functools.partial(diff.whittle_index, certified=False),
    "evaluate": lambda model: diff.evaluate(model, 1.0 * (model.rewards > -np.inf))[0],
    "plan": lambda model: diff.plan(model, 0.3).occupancy,
    "mean_field": lambda model: diff.mean_field(model, score, model, model.horizon or 3).reward,
    "gaussian": lambda model: (
        diff.gaussian(model, score, model, model.horizon or 3, 10**4, jax.random.key(0)).reward
    ),
}


@functools.partial(jax.jit, static_argnums=(0, 1))
def along(name, order, model, direction, distance):
    """Return a function's value along a line through the model, and its derivative of some order."""

    def value(distance):
        return mixed(FUNCTIONS[name](jax.tree.map(lambda x, d: x + distance * d, model, direction)))

    return jax.value_and_grad(value if order == 1 else jax.grad(value))(distance)


@law(
    3,
    st.sampled_from(list(FUNCTIONS)),
    st.sampled_from([1, 1, 2]),
    states=2,
    types=2,
    actions=2,
    has_ties=False,
    is_hidden=False,
    is_labelled=False,
)
def test_a_derivative_agrees_with_differences_or_is_refused(recipe, name, order):
    model, rng = build(recipe), np.random.default_rng(recipe.seed)
    # Each entry moves in proportion to itself, so that an impossible move stays impossible.
    direction = jax.tree.map(
        lambda x: np.where(np.isfinite(x), x, 0) * rng.normal(size=x.shape), model
    )
    with jax.enable_x64():
        try:
            (before, _), (value, slope), (after, _) = (
                along(name, order, model, direction, t) for t in (-STEP, 0.0, STEP)
            )
        except jaxrb.InputError:
            reject()
        except (TypeError, ValueError):
            assert order == 2
            return
        left, right, slope = (
            float((value - before) / STEP),
            float((after - value) / STEP),
            float(slope),
        )
    assume(np.isfinite([left, right, slope]).all())
    # At a kink, the derivative lies between the slopes on the two sides.
    tolerance = 2e-4 * (1 + abs(slope))
    assert min(left, right) - tolerance <= slope <= max(left, right) + tolerance


@pytest.mark.long
@law(
    1,
    st.sampled_from(["lp-index", "id", "random"]),
    states=2,
    types=2,
    has_ties=False,
    is_hidden=False,
    aim=None,
    has_total=False,
)
def test_the_real_rewards_slope_agrees_with_differences_of_the_simulator(recipe, policy):
    model, rng = build(recipe), np.random.default_rng(recipe.seed)
    assume(bound(model) > -np.inf and not model.objective.is_continuous)
    directions = [rng.normal(size=x.shape) for x in (model.transitions, model.rewards)]
    length = (
        {"replications": 4096}
        if model.length
        else {"steps": 300, "burn_in": 30, "replications": 64}
    )

    def changed(distance, exp=jnp.exp):
        moves = model.transitions * exp(distance * directions[0])
        rewards = model.rewards + 0.1 * distance * directions[1]
        return model.replace(transitions=moves / moves.sum(-1, keepdims=True), rewards=rewards)

    try:
        params = jaxrb.prepare(model, policy, arms=12)
        before, after = (
            jaxrb.simulate(changed(x, np.exp), policy, 12, believed=model, **length)
            for x in (-0.2, 0.2)
        )
    except jaxrb.PolicyUndefined:
        reject()
    value, slope = jax.jit(
        jax.value_and_grad(
            lambda x: diff.reward(changed(x), policy, params, jax.random.key(0), 12, **length)
        )
    )(0.0)
    noise = 2 * after.reward_ci95[0]
    assert abs(value - (before.reward[0] + after.reward[0]) / 2) < noise + 0.01 * (
        model.horizon or 1
    )
    assert (
        abs(slope - (after.reward[0] - before.reward[0]) / 0.4)
        < noise / 0.4 + 0.03 * abs(slope) + 1e-3
    )
