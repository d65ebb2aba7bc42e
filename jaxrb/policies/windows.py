"""Cut the LP of the next few steps out of a model, for look-ahead."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.schedule import Layout
from jaxrb.model.signals import laws_by_step
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.scores import Scores
from jaxrb.policies.allocation.soft_prices import amounts_of, step_budgets
from jaxrb.policies.protocol import Budget, Context
from jaxrb.sampling.lanes import array_module
from jaxrb.solvers.answers.solution import LARGEST_REDUCED_COST
from jaxrb.solvers.device import receding


class Outlook(NamedTuple):
    """What look-ahead knows of a model. Rewards are counted in units of `scale`.

    Attributes:
        spec: The model.
        advantages: What each action is worth at the LP's prices, with a row for each step or one for all.
            Under a signal there is a row for each step and phase.
        prices: The LP's price of each budget's largest cost.
        scale: The LP's reward scale.
    """

    spec: Spec
    advantages: Float[HostOrDevice, "*B H C A"]
    prices: Float[HostOrDevice, "*B H K"]
    scale: Float[HostOrDevice, "*B"]


def units_by_row(spec: Spec, rows: int) -> Float[HostOrDevice, "... K"]:
    """Return each budget's largest cost, with an axis for the rows of a plan."""
    if spec.schedule is None:
        return spec.budgets.units[..., None, :]
    return spec.budgets.units.take(spec.schedule.phases_of_rows(rows), -2)


def outlook_of(spec: Spec, scores: Scores) -> Outlook:
    assert scores.prices is not None and scores.unit is not None
    scale = scores.unit[..., None, None]
    advantages = scores.advantages / scale[..., None]
    advantages = array_module(advantages).maximum(advantages, -LARGEST_REDUCED_COST)
    units = units_by_row(spec, advantages.shape[-3])
    return Outlook(
        spec.unlabelled().normalised(), advantages, scores.prices * units / scale, scores.unit
    )


def _rows(
    by_row: Float[Array, "rows *cells"], layout: Layout, steps: Int[Array, " H"]
) -> Float[Array, "H J *cells"]:
    """Return an array's rows for some steps, and for each history of a signal."""
    by_step = by_row.reshape(-1, layout.histories, *by_row.shape[1:])
    if len(by_step) == 1:
        return jnp.broadcast_to(by_step, (len(steps), *by_step.shape[1:]))
    return by_step[Layout(period=layout.period).row(steps, 0, len(by_step))]


def _amounts(spec: Spec, steps: Int[Array, " H"], budget: Budget) -> Float[Array, "H J K"]:
    """Return each step's budgets for each arm, with today's as they were rounded for whole arms."""
    budgets = spec.budgets
    schedule = spec.schedule
    is_as_today = (steps == budget.step)[:, None, None]
    if schedule is None:
        planned = _rows(budgets.amounts, Layout(), steps)
        # A constant budget is rounded alike at every step, unless it is exact and so rounded at random.
        is_as_today |= (~budgets.is_exact & (not budgets.is_scheduled))[None, None]
    elif schedule.is_signal:
        planned = budgets.amounts[None, :, 0]
    else:
        planned = budgets.amounts[schedule.phase_in_order(steps)]
    return jnp.where(is_as_today, amounts_of(budgets, budget)[None, None], planned)


def _todays_phase(spec: Spec, context: Context) -> Float[Array, " J"]:
    """Return the chance of each history in a window's first step."""
    histories = spec.layout.histories
    return (jnp.arange(histories) == context.history % histories).astype(float)


def window_of(
    outlook: Outlook, mass: Float[Array, " C"], budget: Budget, length: int
) -> receding.Window:
    """Return the LP of so many steps, from the share of the arms that is in each place today.

    Under a signal, each coming step has prices for each phase.
    """
    spec = outlook.spec
    layout = spec.layout
    steps = jnp.arange(length) + budget.step
    discounts = jnp.where(steps > budget.step, spec.objective.discount_factor, 1.0)
    if spec.objective.horizon:
        discounts = jnp.where(steps < spec.objective.horizon, discounts, 0)
    amounts = _amounts(spec, steps, budget)
    today = _todays_phase(spec, budget.context)
    # The axes of the stages are the steps and a signal's phases, and either may have length 1.
    switching = None
    if spec.schedule is None:
        stages = spec.flat._map(lambda array: array[None])
    elif spec.schedule.is_signal:
        switching = jnp.asarray(spec.schedule.chain)
        amounts *= laws_by_step(switching, today, length)[..., None]
        stages = spec.stages._map(lambda array: array[None])
    else:
        stages = spec.stages[spec.schedule.phase_in_order(steps)[:, None]]

    def types_last(by_place: Array) -> Array:
        by_type = by_place.reshape(len(by_place), -1, spec.num_states, *by_place.shape[3:])
        return jax.vmap(jnp.transpose)(by_type)

    units = stages.budgets.units
    costs = stages.budgets.costs / units[:, :, None, None]
    if switching is not None:  # An action draws on the budgets of its own phase.
        own = jnp.eye(len(switching), dtype=costs.dtype)[None, :, None, None, :, None]
        costs = (costs[..., None, :] * own).reshape(*costs.shape[:-1], -1)
    kernel = stages.kernel
    prices = _rows(outlook.prices, layout, steps)
    by_row = (array.reshape(-1, spec.num_budgets) for array in (amounts / units, prices))
    budgets = step_budgets(spec.budgets, *by_row)
    return receding.Window(
        moves=kernel.moves if isinstance(kernel, SparseKernel) else types_last(kernel.dense),
        costs=types_last(costs),
        advantages=types_last(_rows(outlook.advantages, layout, steps)),
        budgets=jax.tree.map(lambda array: array.reshape(length, -1), budgets),
        discounts=discounts.astype(mass.dtype),
        start=(today[:, None] * mass[None]).reshape(-1, spec.num_states).T,
        switching=switching,
    )


def first_step(
    outlook: Outlook, plan: receding.Improved, context: Context
) -> tuple[Float[Array, "C A"], Float[Array, " K"]]:
    """Return today's Q-values and prices in an improved window."""
    spec = outlook.spec
    layout = spec.layout
    history = context.history % layout.histories if layout.histories > 1 else 0
    by_history = plan.q_values.T.reshape(layout.histories, spec.num_places, -1)
    planned = outlook.prices[layout.row(context.step, context.history, len(outlook.prices))]
    shifts = plan.shifts[0].reshape(layout.histories, -1)[history]
    return by_history[history], planned + shifts
