"""Differentiate the LP's value and solution. The LP is solved on the host, behind a callback."""

import dataclasses
import functools
import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxrb.gradients.bridge import on_device, per_instance, solve_on_host
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model
from jaxrb.model.errors import OK, warn, warn_of_failures
from jaxrb.model.kernel import Kernel
from jaxrb.model.schedule import Schedule
from jaxrb.model.spec import Spec
from jaxrb.sampling.linear import solve_with_pivoting
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.answers.successors import by_phase, next_values, row_weights, successors
from jaxrb.solvers.arms import chains
from jaxrb.solvers.lp import completed_policy, relax

_HUGE = float(np.finfo(np.float32).max)


def _solved(spec: Spec) -> Any:
    lp = relax(spec)
    warn_of_failures("The LP", lp.status)
    return lp


def _slopes_in_moves(spec: Spec, solution: Solution, mass: Float[np.ndarray, "B H C A"]) -> Kernel:
    """A move's slope is the flow through its row, times the value of its destination."""
    by_type = (*mass.shape[:2], spec.num_types, spec.num_states)
    # A leak to where the best gain is lost costs infinitely much, but 0 times that must stay 0.
    later = np.maximum(next_values(spec, solution), -_HUGE).reshape(by_type)
    mass = mass.reshape(*by_type, -1)
    phases = (
        np.zeros(solution.rows, int)
        if spec.schedule is None
        else spec.schedule.phases_of_rows(solution.rows)
    )
    rows = [phases == phase for phase in range(math.prod(spec.phase_axis))]
    gained = np.stack(
        [np.einsum("bhtsa,bhtu->btsau", mass[:, own], later[:, own]) for own in rows], 1
    )
    # More chance of one move takes chance from the whole row; more rate takes time from staying.
    if spec.objective.is_continuous:
        given_up = np.eye(spec.num_states)[:, None]
    else:
        given_up = spec.kernel.dense.reshape(gained.shape)
    slopes = np.clip(gained - (gained * given_up).sum(-1, keepdims=True), -_HUGE, _HUGE)
    slopes = slopes.reshape(spec.kernel.dense.shape)
    return Kernel(0 * slopes, slopes) if spec.objective.is_continuous else Kernel(slopes)


def _slopes_in_shares(
    spec: Spec, solution: Solution
) -> tuple[Float[np.ndarray, "B T"], Float[np.ndarray, "B T S"]]:
    """Return the slopes in the weights and in the start: the value of those arms, less the mean value."""
    if spec.objective.is_total:
        first = (
            0
            if spec.schedule is None
            else solution.row_at(0, spec.schedule.history_of(spec.schedule.order[0]))
        )
        values = spec.by_type(solution.values[:, first])
        of_types = (values * spec.start).sum(-1)
        in_start = spec.weights[..., None] * (values - of_types[..., None])
    else:  # In the long run an arm's first state does not matter.
        visits = row_weights(spec, solution)[..., None, None] * solution.occupancy
        net_rewards = by_phase(spec, visits) * solution.rewards - by_phase(
            spec, visits * solution.charges
        )
        of_types = net_rewards.reshape(
            len(spec), -1, spec.num_types, spec.num_states * spec.num_actions
        ).sum((1, 3))
        in_start = np.zeros(spec.start.shape)
    return of_types - (spec.weights * of_types).sum(-1, keepdims=True), in_start


def _slopes_in_switching(
    spec: Spec, solution: Solution, mass: Float[np.ndarray, "B H C A"]
) -> Schedule:
    """A next phase is worth the arriving arms' values in it, and the worth of the budgets from there on."""
    assert spec.schedule is not None
    if not spec.schedule.is_signal:
        return spec.schedule
    rows, chances = successors(spec, solution)
    discount = spec.objective.discount or 1 - 1e-10 * (not spec.objective.horizon)
    phases = spec.schedule.phases_of_rows(solution.rows)
    gained = np.full(chances.shape, np.nan)
    for i in np.flatnonzero(solution.status == OK):
        sources = np.arange(solution.rows).repeat(rows.shape[1])
        links = scipy.sparse.csc_array(
            (chances[i].ravel(), (sources, rows.ravel())), 2 * (solution.rows,)
        )
        system = scipy.sparse.eye_array(solution.rows, format="csc") - discount * links
        of_budgets = (solution.prices[i] * solution.budgets.amounts[i]).sum(1)
        if (
            not spec.objective.is_total
        ):  # Without its mean, the worth stays small, and keeps its digits.
            of_budgets = of_budgets - of_budgets @ row_weights(spec, solution)[i]
        to_go = np.atleast_1d(scipy.sparse.linalg.spsolve(system, of_budgets))
        arriving = np.empty(solution.values.shape[1:])
        for phase in np.unique(phases):
            arriving[phases == phase] = (
                spec[i].stage(phase).kernel.forward(mass[i, phases == phase])
            )
        of_arms = np.einsum("hc,hqc->hq", arriving, np.maximum(solution.values[i], -_HUGE)[rows])
        gained[i] = discount * (of_arms + arriving.sum(1, keepdims=True) * to_go[rows])
    gained = by_phase(spec, gained * chances.any(-1, keepdims=True))
    slopes = gained - (gained * spec.schedule.chain).sum(-1, keepdims=True)
    return dataclasses.replace(spec.schedule, switching=slopes)


@np.errstate(invalid="ignore")
def bound_and_slopes(spec: Spec) -> tuple[Float[np.ndarray, " B"], Spec]:
    """Return the LP's value, and its slope in each of a flat batch's arrays, by the envelope theorem."""
    solution = _solved(spec).solution
    spec = spec.replace(schedule=solution.schedule)
    weights = row_weights(spec, solution)[..., None]
    mass = weights[..., None] * solution.mass
    in_amounts = weights * solution.prices
    if not spec.budgets.is_scheduled:
        in_amounts = by_phase(spec, in_amounts)[..., None, :]
    in_costs = -by_phase(spec, mass[..., None] * solution.prices[:, :, None, None])
    in_terminal = None
    if spec.terminal is not None:
        is_last = successors(spec, solution).chances.sum(-1) == 0
        arriving = spec.kernel.forward(by_phase(spec, mass * is_last[..., None, None]))
        in_terminal = spec.objective.discount_factor * arriving.reshape(
            len(spec), -1, spec.num_places
        ).sum(1)
    in_weights, in_start = _slopes_in_shares(spec, solution)
    slopes = spec.replace(
        kernel=_slopes_in_moves(spec, solution, mass),
        rewards=by_phase(spec, mass),
        budgets=dataclasses.replace(spec.budgets, costs=in_costs, amounts=in_amounts),
        schedule=spec.schedule and _slopes_in_switching(spec, solution, mass),
        weights=in_weights,
        start=in_start,
        terminal=in_terminal,
    )
    return solution.value, slopes


def _duals(spec: Spec) -> list[np.ndarray]:
    return jax.tree.leaves(bound_and_slopes(spec))


def _value_and_slopes(spec: Spec) -> tuple[Array, ...]:
    return solve_on_host(_duals, spec, [(), *(array.shape for array in jax.tree.leaves(spec))])


@jax.custom_jvp
def _value(spec: Spec) -> Float[Array, ""]:
    return _value_and_slopes(spec)[0]


@_value.defjvp
def _envelope(specs: tuple[Spec], tangents: tuple[Spec]) -> tuple[Array, Any]:
    value, *slopes = _value_and_slopes(*specs)
    pairs = zip(slopes, jax.tree.leaves(tangents), strict=True)
    return value, sum((slope * tangent).sum() for slope, tangent in pairs)


def lp_value(bandit: Model) -> Float[Array, "*B"]:
    """Compute the LP's value, with exact first derivatives in every array of the model.

    By the envelope theorem, the derivative in a reward is its occupancy, and that in a budget is
    its price: what one more unit at every step is worth. At a kink it is one of the valid prices,
    which for a `Bandit`'s long-run average is the midpoint of the two slopes. At a budget of 0 it
    is the slope to the right.

    Args:
        bandit: Any dense model; one instance or a batch. It may be traced.

    Returns:
        The value of each instance, or NaN where the traced arrays are not a valid model.

    Examples:
        >>> slopes = jax.grad(jaxrb.diff.lp_value)(jaxrb.example("three-state"))
        >>> print(f"{slopes.alpha:.4f}")
        0.1820
    """
    return per_instance(
        _value, on_device(bandit, "lp_value", "fleet", "horizon", "discount", "rates", "phases")
    )


def _basis(spec: Spec, precision: Float[np.ndarray, " B"]) -> tuple[Any, ...]:
    """Return the optimal basis, and 1 where the solution is differentiable or else NaN."""
    lp = _solved(spec)
    neutral = lp.occupancy.min(-1) > 0
    slack = lp.occupancy[..., 1].sum(-1) < spec.alpha * (1 - 1e-9)
    pull = completed_policy(lp)
    unichain = chains.structure(chains.under_policy(spec.kernel.dense, pull))[0] == 1
    regular = lp.unique & unichain & (neutral.sum(-1) + slack == 1)
    for i in np.flatnonzero(regular):
        system = _system(np, 1.0 * (pull[i] > 0), neutral[i], spec.kernel.dense[i])
        regular[i] = np.linalg.cond(system) * precision[i] < 1e-2
    if not regular.all():
        warn(
            f"{(~regular).sum()} LP solutions are degenerate, not unique, or too ill-conditioned for "
            "this precision: NaN derivatives."
        )
    return lp.occupancy, pull > 0, neutral, np.where(regular, 1, np.nan)


def _system(
    xp: ModuleType, pull: HostOrDevice, neutral: HostOrDevice, transitions: HostOrDevice
) -> Float[HostOrDevice, "unknowns unknowns"]:
    """Build the basis's equations. The unknowns are each state's mass, and the split state's resting part."""
    chain = xp.where(pull[:, None] > 0, transitions[:, 1], transitions[:, 0])
    diverted = (neutral[:, None] * (transitions[:, 0] - transitions[:, 1])).sum(0)
    balance = xp.column_stack([chain.T - xp.eye(len(pull), dtype=chain.dtype), diverted])[1:]
    # Without a neutral state the budget is slack, and the last unknown is the slack.
    return xp.vstack([balance, xp.append(xp.ones_like(pull), 0), xp.append(pull, -1)])


def _vertex(pull: Array, neutral: Array, transitions: Array, alpha: Array) -> Float[Array, "S 2"]:
    """Solve a basis's equations for the occupancy, differentiably."""
    system = _system(jnp, pull, neutral, transitions / transitions.sum(-1, keepdims=True))
    side = jnp.zeros_like(system[0]).at[-2].set(1).at[-1].set(alpha)
    solution = solve_with_pivoting(system, side)
    pulled = pull * solution[:-1] - neutral * solution[-1]
    return jnp.stack([solution[:-1] - pulled, pulled], -1)


def _optimal_occupancy(spec: Spec) -> tuple[np.ndarray]:
    return (_solved(spec).occupancy,)


@jax.custom_jvp
def _occupancy(spec: Spec) -> Float[Array, "S 2"]:
    return solve_on_host(_optimal_occupancy, spec, [spec.rewards.shape])[0]


@_occupancy.defjvp
def _along_the_basis(specs: tuple[Spec], tangents: tuple[Spec]) -> tuple[Array, Array]:
    (spec,) = specs
    shape = specs[0].rewards.shape
    precision = jnp.asarray(jnp.finfo(spec.rewards.dtype).eps)
    occupancy, pull, neutral, defined = solve_on_host(
        _basis, spec, [shape, shape[:1], shape[:1], ()], precision
    )
    arrays, changes = ((x.kernel.dense, x.alpha) for (x,) in (specs, tangents))
    _, tangent = jax.jvp(functools.partial(_vertex, pull, neutral), arrays, changes)
    return occupancy, tangent * defined


def lp_occupancy(bandit: Model) -> Float[Array, "*B S 2"]:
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
