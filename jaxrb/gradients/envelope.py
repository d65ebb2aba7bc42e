"""Gradients of the LP's value and solution. The LP is solved on the host, behind a callback."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.gradients.bridge import on_device, per_instance, solve_on_host
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, finite_rewards, is_scheduled, with_arrays
from jaxrb.model.errors import warn, warn_of_failures
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.model.population import first_shares
from jaxrb.policies.protocol import Policy
from jaxrb.relaxation import chains
from jaxrb.relaxation.costs import stakes_of
from jaxrb.relaxation.lp import completed_policy, relax

_HUGE = float(np.finfo(np.float32).max)


def _solved(model: Model) -> Any:
    lp = relax(model)
    warn_of_failures("The LP", lp.status)
    return lp


@np.errstate(invalid="ignore")
def _duals(model: Any) -> tuple[np.ndarray, ...]:
    """The value, and its slope in each of the model's arrays. Axes: instance, step, type, state, action."""
    lp, (count, *_, size, choices) = _solved(model), model.rewards.shape
    stakes, weights = stakes_of(model, lp), form_of(model).weights
    worth = (model.discount or 1) ** np.arange(steps := model.length or 1)
    occupancy = lp.occupancy.reshape(count, steps, -1, size, choices)
    bias = lp.bias.reshape(count, steps, -1, size)
    mass = worth[:, None, None, None] * occupancy * weights[:, None, :, None, None]
    rows = model.transitions.reshape(count, -1, size, choices, size)

    onward = (
        (model.discount or 1) * np.concatenate([bias[:, 1:], 0 * bias[:, :1]], 1)
        if model.length
        else bias
    )
    # A leak to where the best gain is lost costs infinitely much; but 0 times that must stay 0.
    gained = np.einsum("bhtsa,bhtu->btsau", mass, np.maximum(onward, -_HUGE))
    reference = np.eye(size)[:, None] if model.rates is not None else rows
    moves = np.clip(gained - (gained * reference).sum(-1, keepdims=True), -_HUGE, _HUGE)
    prices = worth[:, None] * stakes.prices
    slopes = {"transitions": moves, "rewards": mass.sum(1)}
    if model.rates is not None:
        slopes |= {"transitions": 0 * moves, "rates": moves}
    slopes["budgets" if isinstance(model, Fleet) else "alpha"] = (
        prices if is_scheduled(model) else prices.sum(1)
    )
    if model.initial is not None:
        mean = (bias[:, 0] * model.initial.reshape(bias[:, 0].shape)).sum(-1, keepdims=True)
        slopes["initial"] = (
            weights[..., None] * (bias[:, 0] - mean) if model.length else 0 * model.initial
        )
    if isinstance(model, Fleet):
        slopes["costs"] = -np.einsum("bhtsa,bhk->btsak", mass, stakes.prices)
        net = finite_rewards(model)[:, None] - stakes.charges.reshape(occupancy.shape)
        gains = (
            (bias[:, 0] * first_shares(model)).sum(-1)
            if model.length
            else (occupancy * net).sum((1, 3, 4))
        )
        slopes["weights"] = gains - (weights * gains).sum(-1, keepdims=True)
    shaped = {name: slope.reshape(vars(model)[name].shape) for name, slope in slopes.items()}
    return lp.value, *jax.tree.leaves(with_arrays(model, **shaped))


def _value_and_slopes(model: Model) -> tuple[Array, ...]:
    return solve_on_host(_duals, model, [(), *(array.shape for array in jax.tree.leaves(model))])


@jax.custom_jvp
def _value(model: Model) -> Float[Array, ""]:
    return _value_and_slopes(model)[0]


@_value.defjvp
def _envelope(models: tuple[Model], tangents: tuple[Model]) -> tuple[Array, Any]:
    value, *slopes = _value_and_slopes(*models)
    return value, sum(
        (slope * tangent).sum()
        for slope, tangent in zip(slopes, jax.tree.leaves(tangents), strict=True)
    )


def lp_value(bandit: Model) -> Float[Array, "*B"]:
    """The LP's value under the model's objective, with first derivatives in all of its arrays.

    They are exact, by the envelope theorem. That in a budget is what one more unit of it, at every
    step, is worth. At a kink it is one of the valid prices, and for a `Bandit`'s long-run average the
    midpoint of the two slopes; the others use that price and the solution that `solve_lp` returns.
    """
    return per_instance(_value, on_device(bandit, "lp_value", *Policy.serves))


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


@jax.custom_jvp
def _occupancy(bandit: Bandit) -> Float[Array, "S 2"]:
    return solve_on_host(lambda batch: (_solved(batch).occupancy,), bandit, [bandit.rewards.shape])[
        0
    ]


@_occupancy.defjvp
def _along_the_basis(bandits: tuple[Bandit], tangents: tuple[Bandit]) -> tuple[Array, Array]:
    (bandit,), shape = bandits, bandits[0].rewards.shape
    basis = functools.partial(_basis, float(jnp.finfo(bandit.rewards.dtype).eps))
    occupancy, pull, neutral, defined = solve_on_host(
        basis, bandit, [shape, shape[:1], shape[:1], ()]
    )
    arrays, changes = ((x.transitions, x.alpha) for (x,) in (bandits, tangents))
    _, tangent = jax.jvp(functools.partial(_vertex, pull, neutral), arrays, changes)
    return occupancy, tangent * defined


def lp_occupancy(bandit: Bandit) -> Float[Array, "*B S 2"]:
    """The LP's solution, with exact first derivatives where it is unique and non-degenerate.

    Elsewhere the solution need not be differentiable: the derivatives are NaN, with a warning. So
    they are where the arm mixes too slowly for the precision in use.
    """
    return per_instance(_occupancy, on_device(bandit, "lp_occupancy"))
