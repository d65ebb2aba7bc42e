"""Gradients of the LP's value and solution. The LP is solved on the host, behind a callback."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.learning.bridge import as_arrays, per_instance, solve_on_host
from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import warn, warn_of_failures
from jaxrb.relaxation import chains
from jaxrb.relaxation.lp import Relaxation, completed_policy, relax

_HUGE = float(np.finfo(np.float32).max)


def _solved(bandit: Bandit) -> Relaxation:
    lp = relax(bandit)
    warn_of_failures("The LP", lp.status)
    return lp


@np.errstate(invalid="ignore")
def _duals(bandit: Bandit) -> tuple[np.ndarray, ...]:
    lp = _solved(bandit)
    expected = bandit.transitions @ np.where(lp.stationary > 0, lp.bias, 0)[:, None, :, None]
    slopes = lp.occupancy[..., None] * (lp.bias[:, None, None] - expected)
    # A leak to where the best gain is lost costs infinitely much; but 0 times that must stay 0.
    slopes = np.where(lp.occupancy[..., None] == 0, 0, np.clip(slopes, -_HUGE, _HUGE))
    return lp.value, slopes, lp.occupancy, lp.price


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


def _basis(precision: float, bandit: Bandit) -> tuple[Any, ...]:
    lp = _solved(bandit)
    neutral = lp.occupancy.min(-1) > 0
    slack = lp.occupancy[..., 1].sum(-1) < bandit.alpha * (1 - 1e-9)
    pull = completed_policy(lp)
    unichain = chains.structure(chains.under_policy(bandit.transitions, pull))[0] == 1
    regular = lp.unique & unichain & (neutral.sum(-1) + slack == 1)
    for i in np.flatnonzero(regular):
        system = _system(np, 1.0 * (pull[i] > 0), neutral[i], bandit.transitions[i])
        regular[i] = np.linalg.cond(system) * precision < 1e-2
    if not regular.all():
        warn(
            f"{(~regular).sum()} LP solutions are degenerate, not unique, or too ill-conditioned for "
            "this precision: NaN derivatives."
        )
    return lp.occupancy, pull > 0, neutral, np.where(regular, 1, np.nan)


def _system(xp: Any, pull: Any, neutral: Any, transitions: Any) -> Float[Any, "unknowns unknowns"]:
    """The basis's equations. Unknowns: each state's mass, and the neutral state's resting part."""
    chain = xp.where(pull[:, None] > 0, transitions[:, 1], transitions[:, 0])
    diverted = (neutral[:, None] * (transitions[:, 0] - transitions[:, 1])).sum(0)
    balance = xp.column_stack([chain.T - xp.eye(len(pull), dtype=chain.dtype), diverted])[1:]
    # Without a neutral state the budget is slack, and the last unknown is the slack.
    return xp.vstack([balance, xp.append(xp.ones_like(pull), 0), xp.append(pull, -1)])


def _vertex(pull: Array, neutral: Array, transitions: Array, alpha: Array) -> Float[Array, "S 2"]:
    system = _system(jnp, pull, neutral, transitions / transitions.sum(-1, keepdims=True))
    with jax.default_matmul_precision("highest"):
        solution = jnp.linalg.solve(
            system, jnp.zeros_like(system[0]).at[-2].set(1).at[-1].set(alpha)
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
        functools.partial(_basis, float(jnp.finfo(arrays[0].dtype).eps)),
        budget,
        arrays,
        [shape, shape[:1], shape[:1], ()],
    )
    _, tangent = jax.jvp(functools.partial(_vertex, pull, neutral), arrays[::2], tangents[::2])
    return occupancy, tangent * defined


def lp_occupancy(bandit: Bandit) -> Float[Array, "*B S 2"]:
    """The LP's solution, with exact first derivatives where it is unique and non-degenerate.

    Elsewhere the solution need not be differentiable: the derivatives are NaN, with a warning. So
    they are where the arm mixes too slowly for the precision in use.
    """
    return per_instance(functools.partial(_occupancy, bandit.budget), *as_arrays(bandit))
