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
from tests.laws.generator import build, law

pytestmark = [pytest.mark.slow, pytest.mark.unchecked]
STEP = 1e-4


def mixed(array):
    """Reduce an array to one number that depends on all of its finite entries."""
    weights = jnp.cos(jnp.arange(array.size, dtype=float)).reshape(array.shape)
    return (jnp.where(jnp.isinf(array), 0, array) * weights).sum()


def score(model, distribution):
    return (
        3 * distribution
        if isinstance(model, jaxrb.Bandit)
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
