"""Differentiate the LP's value and solution. The LP is solved on the host, behind a callback."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.gradients.bridge import on_device, per_instance, solve_on_host
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, budget_field, is_scheduled, with_arrays
from jaxrb.model.errors import warn, warn_of_failures
from jaxrb.model.form import form_of
from jaxrb.model.population import first_shares
from jaxrb.policies.protocol import Policy
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.arms import chains
from jaxrb.solvers.lp import completed_policy, relax

_HUGE = float(np.finfo(np.float32).max)


def _solved(model: Model) -> Any:
    lp = relax(model)
    warn_of_failures("The LP", lp.status)
    return lp


def _slopes_in_moves(model: Model, solution: Solution, mass: np.ndarray) -> dict[str, np.ndarray]:
    """A move's slope is the flow through its row, times the value of its destination."""
    count, steps, *_, size, _ = mass.shape
    next_values = model.objective.next_values(solution.values, model.terminal).reshape(
        count, steps, -1, size
    )
    # A leak to where the best gain is lost costs infinitely much, but 0 times that must stay 0.
    gained = np.einsum("bhtsa,bhtu->btsau", mass, np.maximum(next_values, -_HUGE))
    # More chance of one move takes chance from the whole row; more rate takes time from staying.
    name = "transitions" if model.rates is None else "rates"
    given_up = {
        "transitions": model.transitions.reshape(gained.shape),
        "rates": np.eye(size)[:, None],
    }
    slopes = np.clip(gained - (gained * given_up[name]).sum(-1, keepdims=True), -_HUGE, _HUGE)
    return {"transitions": 0 * slopes} | {name: slopes}


def _slopes_in_shares(model: Model, solution: Solution) -> dict[str, np.ndarray]:
    """The slope in a share of the arms is the value of those arms, less the mean value."""
    weights = form_of(model).weights
    by_type = (len(weights), model.num_types, -1)
    start = first_shares(model).reshape(by_type)
    if model.objective.is_total:
        values = solution.values[:, 0].reshape(by_type)
    else:  # In the long run an arm's first state does not matter.
        net_rewards = solution.occupancy[:, 0] * (solution.rewards - solution.charges[:, 0])
        values = np.broadcast_to(net_rewards.reshape(by_type).sum(-1, keepdims=True), start.shape)
    of_types = (values * start).sum(-1)
    return {
        "initial": weights[..., None] * (values - of_types[..., None]) * model.objective.is_total,
        "weights": of_types - (weights * of_types).sum(-1, keepdims=True),
    }


@np.errstate(invalid="ignore")
def _duals(model: Model) -> tuple[np.ndarray, ...]:
    """Return the LP's value, and its slope in each of the model's arrays, by the envelope theorem."""
    solution = _solved(model).solution
    step_weights = model.objective.row_weights(solution.rows)
    mass = step_weights[:, None, None] * solution.mass
    mass = mass.reshape(*mass.shape[:2], -1, model.num_states, model.num_actions)
    prices = step_weights[:, None] * solution.prices
    moves = model.transitions.reshape(*mass[:, -1].shape, -1)
    slopes = {
        "rewards": mass.sum(1),
        "costs": -np.einsum("bhtsa,bhk->btsak", mass, solution.prices),
        budget_field(model): prices if is_scheduled(model) else prices.sum(1),
        "terminal": model.objective.discount_factor
        * np.einsum("btsa,btsau->btu", mass[:, -1], moves),
        **_slopes_in_moves(model, solution, mass),
        **_slopes_in_shares(model, solution),
    }
    arrays = {name: array for name in slopes if (array := vars(model).get(name)) is not None}
    shaped = {name: slopes[name].reshape(array.shape) for name, array in arrays.items()}
    return solution.value, *jax.tree.leaves(with_arrays(model, **shaped))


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
    """Compute the LP's value, with exact first derivatives in every array of the model.

    By the envelope theorem, the derivative in a reward is its occupancy, and that in a budget is
    its price: what one more unit at every step is worth. At a kink it is one of the valid prices,
    which for a `Bandit`'s long-run average is the midpoint of the two slopes. At a budget of 0 it
    is the slope to the right.

    Args:
        bandit: A `Bandit` or a `Fleet` with any objective; one instance or a batch. It may be traced.

    Returns:
        The value of each instance, or NaN where the traced arrays are not a valid model.

    Examples:
        >>> slopes = jax.grad(jaxrb.diff.lp_value)(jaxrb.example("three-state"))
        >>> print(f"{slopes.alpha:.4f}")
        0.1820
    """
    return per_instance(_value, on_device(bandit, "lp_value", *Policy.serves))


def _basis(precision: float, bandit: Bandit) -> tuple[Any, ...]:
    """Return the optimal basis, and 1 where the solution is differentiable or else NaN."""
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
    """Build the basis's equations. The unknowns are each state's mass, and the split state's resting part."""
    chain = xp.where(pull[:, None] > 0, transitions[:, 1], transitions[:, 0])
    diverted = (neutral[:, None] * (transitions[:, 0] - transitions[:, 1])).sum(0)
    balance = xp.column_stack([chain.T - xp.eye(len(pull), dtype=chain.dtype), diverted])[1:]
    # Without a neutral state the budget is slack, and the last unknown is the slack.
    return xp.vstack([balance, xp.append(xp.ones_like(pull), 0), xp.append(pull, -1)])


def _vertex(pull: Array, neutral: Array, transitions: Array, alpha: Array) -> Float[Array, "S 2"]:
    """Solve a basis's equations for the occupancy, differentiably."""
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
    """Compute the LP's optimal occupancy y*(s, a), with exact first derivatives.

    The derivatives are those of the optimal basis's equations. They are NaN, with a warning, where
    the solution is degenerate or not unique, or the arm mixes too slowly for the precision in use.

    Args:
        bandit: A `Bandit` with a long-run average; one instance or a batch. It may be traced.

    Returns:
        The occupancy of each instance, of shape (S, 2).

    Raises:
        InputError: If the model is a fleet, or has another objective.

    Examples:
        >>> pull_rate = lambda bandit: jaxrb.diff.lp_occupancy(bandit)[:, 1].sum()
        >>> print(f"{jax.grad(pull_rate)(jaxrb.example('three-state')).alpha:.3f}")
        1.000
    """
    return per_instance(_occupancy, on_device(bandit, "lp_occupancy"))
