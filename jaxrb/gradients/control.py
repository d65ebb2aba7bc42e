"""Rough values and prices of a model, which take most of the noise out of a reward's gradient.

For any values h and prices p, a run's reward is a known sum plus its surpluses

    surplus_t = (mean over the arms of r + discount P h_{t+1} - h_t) - p_t . (any nudge of budget_t),

and terms whose mean is 0. So nothing here needs to be exact. With the LP's h and p, the surplus is a
constant less the reduced costs, which hardly vary under a good policy.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrb.model.arguments import Integer
from jaxrb.model.signals import mean_chances, with_signal_in_states
from jaxrb.model.spec import Spec
from jaxrb.sampling.lanes import at_step
from jaxrb.solvers.device.rough import rough_plan

# A horizon with more prices than this gets one price for each budget.
_MOST_PRICES = 64
_BACKUPS = 500
# Value iteration keeps this share of the last values, so that a periodic arm's converge too.
_INERTIA = 0.2
_SQUARINGS = 10
# The mixing time is that of a policy which takes a random action this often.
_EXPLORATION = 0.2
# By default, a move is credited with what follows it for about this many mixing times.
_MIXING_TIMES = 10.0


class Control(NamedTuple):
    """Values and prices. With a horizon there is a row for each step, and the values have one more.

    With phases, both have an axis of those after the rows, and the prices have one row.
    """

    values: Float[Array, "rows ... C"]
    prices: Float[Array, "H ... K"]


def _prices(spec: Spec) -> Float[Array, "H ... K"]:
    if spec.schedule is not None:  # An order is taken for a signal that switches as often.
        signal = dataclasses.replace(spec.schedule, switching=jnp.asarray(spec.schedule.chain))
        spec = spec.with_objective(horizon=None, period=1).replace(terminal=None, schedule=signal)
        prices = rough_plan(with_signal_in_states(spec, mean_chances(spec))).prices
        return prices.reshape(1, *spec.phase_axis, -1)
    if (spec.objective.horizon or 1) * spec.num_budgets > _MOST_PRICES:
        mean_amounts = spec.budgets.amounts.mean(0, keepdims=True)
        spec = spec.with_budgets(amounts=mean_amounts, is_scheduled=False).with_objective(
            horizon=None
        )
        spec = spec.replace(terminal=None)
    return rough_plan(spec).prices


def seen_from(
    spec: Spec, step: Integer | None, values: Float[Array, "... C"]
) -> Float[Array, "... C"]:
    """Return the mean of the next step's values over its phase. With no `step`, an order is averaged too."""
    if spec.schedule is None:
        return values
    if step is None or spec.schedule.is_signal:
        return jnp.matmul(spec.schedule.chain, values, precision="highest")
    return jnp.broadcast_to(values[spec.schedule.phase_in_order(step + 1)], values.shape)


def _q_values(
    spec: Spec, prices: Float[Array, "... K"], later: Float[Array, "... C"]
) -> Float[Array, "... C A"]:
    """Charge the actions at the prices, and credit each phase with the worth of its budgets."""
    charged = spec.rewards - spec.budgets.charges(prices[..., None, :])[..., 0, :, :]
    worth = (prices * spec.budgets.amounts[..., 0, :]).sum(-1)[..., None, None]
    return charged + worth + spec.objective.discount_factor * spec.kernel.expected(later)


def _centred(spec: Spec, values: Float[Array, "... C"]) -> Float[Array, "... C"]:
    """Measure each type's values from their mean at the start. That changes no slope, and saves digits."""
    by_type = values.reshape(-1, *spec.start.shape)
    means = (by_type[0] * spec.start).sum(1, keepdims=True)
    return (by_type - means[None]).reshape(values.shape)


def control_of(spec: Spec) -> Control:
    """Plan one instance roughly, on the device."""
    prices = _prices(spec)
    nothing = jnp.zeros((*spec.phase_axis, spec.num_places))
    if horizon := spec.objective.horizon:

        def back_up(later: Array, step: Array) -> tuple[Array, Array]:
            q_values = _q_values(spec, at_step(prices, step), seen_from(spec, step, later))
            values = _centred(spec, q_values.max(-1))
            return values, values

        last: Any = nothing if spec.terminal is None else spec.stages.terminal
        _, values = jax.lax.scan(back_up, last, jnp.arange(horizon), reverse=True)
        return Control(jnp.concatenate([values, last[None]]), prices)

    def iterate(_: Array, values: Array) -> Array:
        backed_up = _q_values(spec, prices[0], seen_from(spec, None, values)).max(-1)
        return _centred(spec, _INERTIA * values + (1 - _INERTIA) * backed_up)

    return Control(jax.lax.fori_loop(0, _BACKUPS, iterate, nothing)[None], prices)


def _mixing_times(
    chains: Float[Array, "T S S"], is_real: Bool[np.ndarray, "T S"]
) -> Float[Array, " T"]:
    """Doeblin's coefficient of the k-th power of a chain bounds the k-th power of its second eigenvalue."""

    def square(chains: Array, power: Array) -> tuple[Array, Array]:
        chains = jnp.matmul(chains, chains, precision="highest")
        shared = jnp.where(is_real[..., None], chains, 1).min(1).sum(1)
        return chains, jnp.clip(1 - shared, 1e-4, 1) ** (1 / power)

    _, bounds = jax.lax.scan(square, chains, 2.0 ** jnp.arange(1, _SQUARINGS + 1))
    return 1 / jnp.maximum(1 - bounds.min(0), 1e-6)


def usual_decay(spec: Spec, control: Control) -> Float[Array, ""]:
    """Choose how fast the credit for a draw fades in the long run, from how fast arms and a signal mix."""
    q_values = _q_values(spec, control.prices[0], seen_from(spec, None, control.values[0]))
    best = jax.nn.one_hot(q_values.argmax(-1), spec.num_actions)
    anything = spec.allowed / spec.allowed.sum(-1, keepdims=True)
    policy = (1 - _EXPLORATION) * best + _EXPLORATION * anything
    by_phase = (policy[..., None] * spec.kernel.dense).sum(-2)
    chains = by_phase.reshape(-1, *spec.start.shape, spec.num_states).mean(0)
    time = (_mixing_times(chains, spec.is_real) * spec.weights).sum()
    if spec.schedule is not None and spec.schedule.is_signal:
        # Staying put half of the time removes any period, and doubles the time to mix.
        lazy = (spec.schedule.chain + jnp.eye(spec.schedule.count)) / 2
        time = jnp.maximum(time, _mixing_times(lazy[None], np.ones((1, len(lazy)), bool))[0] / 2)
    return 1 - 1 / (_MIXING_TIMES * time)
