"""Rough values and prices of a model, which take most of the noise out of a reward's gradient.

For any values h and prices p, a run's reward is a known sum plus its surpluses

    surplus_t = (mean over the arms of r + discount P h_{t+1} - h_t) - p_t . budget_t,

and terms whose mean is 0. So nothing here needs to be exact. With the LP's h and p, the surplus is a
constant less the reduced costs, which hardly vary under a good policy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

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
    """Values and prices. With a horizon there is a row for each step, and the values have one more."""

    values: Float[Array, "rows C"]
    prices: Float[Array, "H K"]


def _prices(spec: Spec) -> Float[Array, "H K"]:
    if (spec.objective.horizon or 1) * spec.num_budgets > _MOST_PRICES:
        mean_amounts = spec.budgets.amounts.mean(0, keepdims=True)
        spec = spec.with_budgets(amounts=mean_amounts, is_scheduled=False).with_objective(
            horizon=None
        )
        spec = spec.replace(terminal=None)
    return rough_plan(spec).prices


def _q_values(
    spec: Spec, prices: Float[Array, " K"], later: Float[Array, " C"]
) -> Float[Array, "C A"]:
    charged = spec.rewards - spec.budgets.charges(prices[None])[0]
    return charged + spec.objective.discount_factor * spec.kernel.expected(later)


def _centred(spec: Spec, values: Float[Array, " C"]) -> Float[Array, " C"]:
    """Measure each type's values from their mean at the start. That changes no slope, and saves digits."""
    by_type = spec.by_type(values)
    return (by_type - (by_type * spec.start).sum(1, keepdims=True)).ravel()


def control_of(spec: Spec) -> Control:
    """Plan one instance roughly, on the device."""
    prices = _prices(spec)
    nothing = jnp.zeros(spec.num_places)
    if horizon := spec.objective.horizon:

        def back_up(later: Array, step: Array) -> tuple[Array, Array]:
            values = _centred(spec, _q_values(spec, at_step(prices, step), later).max(1))
            return values, values

        last = nothing if spec.terminal is None else spec.terminal
        _, values = jax.lax.scan(back_up, last, jnp.arange(horizon), reverse=True)
        return Control(jnp.concatenate([values, last[None]]), prices)

    def iterate(_: Array, values: Array) -> Array:
        backed_up = _q_values(spec, prices[0], values).max(1)
        return _centred(spec, _INERTIA * values + (1 - _INERTIA) * backed_up)

    return Control(jax.lax.fori_loop(0, _BACKUPS, iterate, nothing)[None], prices)


def usual_decay(spec: Spec, control: Control) -> Float[Array, ""]:
    """Choose how fast the credit for a move fades in the long run, from the time that an arm takes to mix.

    Doeblin's coefficient of the k-th power of a chain bounds the k-th power of its second eigenvalue.
    """
    best = jax.nn.one_hot(
        _q_values(spec, control.prices[0], control.values[0]).argmax(1), spec.num_actions
    )
    anything = spec.allowed / spec.allowed.sum(1, keepdims=True)
    policy = (1 - _EXPLORATION) * best + _EXPLORATION * anything
    chains = spec.by_type((policy[..., None] * spec.kernel.dense).sum(1))

    def square(chains: Array, power: Array) -> tuple[Array, Array]:
        chains = jnp.matmul(chains, chains, precision="highest")
        shared = jnp.where(spec.is_real[..., None], chains, 1).min(1).sum(1)
        return chains, jnp.clip(1 - shared, 1e-4, 1) ** (1 / power)

    _, bounds = jax.lax.scan(square, chains, 2.0 ** jnp.arange(1, _SQUARINGS + 1))
    mixing_times = 1 / jnp.maximum(1 - bounds.min(0), 1e-6)
    return 1 - 1 / (_MIXING_TIMES * (mixing_times * spec.weights).sum())
