"""Gradients of the LP's value and solution. The LP is solved on the host, behind a callback."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.learning.bridge import as_arrays, per_instance, solve_on_host
from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import JaxrbWarning
from jaxrb.relaxation import chains
from jaxrb.relaxation.lp import OK, Relaxation, completed_policy, relax


def _solved(bandit: Bandit) -> Relaxation:
    lp = relax(bandit)
    if (lp.status != OK).any():
        warnings.warn(
            f"An LP's value is NaN: {lp.status[lp.status != OK][0]}.", JaxrbWarning, stacklevel=2
        )
    return lp


def _duals(bandit: Bandit) -> tuple[np.ndarray, ...]:
    lp = _solved(bandit)
    pull = completed_policy(lp)
    rewards = (1 - pull) * bandit.rewards[..., 0] + pull * (
        bandit.rewards[..., 1] - lp.price[:, None]
    )
    bias = np.empty(pull.shape)
    for i, chain in enumerate(chains.under_policy(bandit.transitions, pull)):
        limit = chains.limiting_matrix(chain)
        bias[i] = np.linalg.solve(chains.generator(chain) + limit, rewards[i] - limit @ rewards[i])
    surprise = bias[:, None, None] - bandit.transitions @ bias[:, None, :, None]
    return lp.value, lp.occupancy[..., None] * surprise, lp.occupancy, lp.price


def _value_and_slopes(budget: str, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    return solve_on_host(_duals, budget, arrays, [(), *(array.shape for array in arrays)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(budget: str, *arrays: Array) -> Float[Array, ""]:
    return _value_and_slopes(budget, arrays)[0]


@_value.defjvp
def _envelope(
    budget: str, arrays: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Any]:
    value, *slopes = _value_and_slopes(budget, arrays)
    return value, sum(
        (slope * tangent).sum() for slope, tangent in zip(slopes, tangents, strict=True)
    )


def lp_value(bandit: Bandit) -> Float[Array, "*B"]:
    """The LP's value, with first derivatives in transitions, rewards and alpha.

    They are exact, by the envelope theorem. At a kink the derivative in alpha is the midpoint of
    the two slopes, and the others use that price and the solution that `solve_lp` returns.
    """
    return per_instance(functools.partial(_value, bandit.budget), *as_arrays(bandit))


def _basis(bandit: Bandit) -> tuple[Any, ...]:
    lp = _solved(bandit)
    neutral = (lp.occupancy > 0).all(-1)
    slack = lp.occupancy[..., 1].sum(-1) < bandit.alpha - 1e-9
    pull = completed_policy(lp)
    unichain = chains.structure(chains.under_policy(bandit.transitions, pull))[0] == 1
    regular = lp.unique & unichain & (neutral.sum(-1) + slack == 1)
    if not regular.all():
        message = f"{(~regular).sum()} LP solutions are degenerate or not unique: NaN derivatives."
        warnings.warn(message, JaxrbWarning, stacklevel=2)
    return lp.occupancy, pull > 0, neutral, np.where(regular, 1, np.nan)


def _vertex(pull: Array, neutral: Array, transitions: Array, alpha: Array) -> Float[Array, "S 2"]:
    """Solve the basis's equations. Unknowns: each state's mass, and the neutral state's resting part."""
    size = len(pull)
    transitions = transitions / transitions.sum(-1, keepdims=True)
    chain = jnp.where(pull[:, None] > 0, transitions[:, 1], transitions[:, 0])
    diverted = (neutral[:, None] * (transitions[:, 0] - transitions[:, 1])).sum(0)
    balance = jnp.column_stack([chain.T - jnp.eye(size, dtype=chain.dtype), diverted])[1:]
    # Without a neutral state the budget is slack, and the last unknown is the slack.
    system = jnp.vstack([balance, jnp.append(jnp.ones_like(pull), 0), jnp.append(pull, -1)])
    with jax.default_matmul_precision("highest"):
        solution = jnp.linalg.solve(
            system, jnp.zeros(size + 1, chain.dtype).at[-2].set(1).at[-1].set(alpha)
        )
    pulled = pull * solution[:-1] - neutral * solution[-1]
    return jnp.stack([solution[:-1] - pulled, pulled], -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _occupancy(budget: str, *arrays: Array) -> Float[Array, "S 2"]:
    return solve_on_host(
        lambda bandit: (_solved(bandit).occupancy,), budget, arrays, [arrays[1].shape]
    )[0]


@_occupancy.defjvp
def _along_the_basis(
    budget: str, arrays: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    shape = arrays[1].shape
    occupancy, pull, neutral, defined = solve_on_host(
        _basis, budget, arrays, [shape, shape[:1], shape[:1], ()]
    )
    _, tangent = jax.jvp(functools.partial(_vertex, pull, neutral), arrays[::2], tangents[::2])
    return occupancy, tangent * defined


def lp_occupancy(bandit: Bandit) -> Float[Array, "*B S 2"]:
    """The LP's solution, with exact first derivatives where it is unique and non-degenerate.

    Elsewhere the solution need not be differentiable: the derivatives are NaN, with a warning.
    """
    return per_instance(functools.partial(_occupancy, bandit.budget), *as_arrays(bandit))
