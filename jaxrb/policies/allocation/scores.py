"""`Scores`: what each action is worth, whether that comes from an LP, a plan, an index or a user."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import InputError
from jaxrb.model.schedule import Layout
from jaxrb.model.spec import Spec
from jaxrb.sampling.lanes import array_module
from jaxrb.solvers.answers.solution import SLIGHT_GAIN, Solution, reward_scale
from jaxrb.solvers.device.plan import Plan, row_axis

# The host's LP is accurate to this share of a price.
_HOST_TOLERANCE = 1e-9


class Scores(NamedTuple):
    """The worth of each action in each place, with a row for each step or one for all.

    Attributes:
        advantages: What each action is worth once it has paid the `prices`, up to a constant for each
            place. It is -inf where the action is forbidden.
        prices: A guess at what the budgets are worth, from which a search for today's prices begins.
        shares: The proportions in which a place's arms are split among actions that tie.
        mass: The share of all the arms that is expected in each place, taking each action.
        unit: A size that no typical difference between advantages exceeds.
        layout: For a model with phases, what the rows stand for.
        is_due: The actions that gain nothing and yet should not be put off; see `Solution`.
    """

    advantages: Float[HostOrDevice, "*B H C A"]
    prices: Float[HostOrDevice, "*B H K"] | None = None
    shares: Float[HostOrDevice, "*B H C A"] | None = None
    mass: Float[HostOrDevice, "*B H C A"] | None = None
    unit: Float[HostOrDevice, "*B"] | None = None
    layout: Layout | None = None
    is_due: Bool[HostOrDevice, "*B H C A"] | None = None

    def rows_apart(self, spec: Spec) -> tuple[Spec, "Scores"]:
        """Make the rows of a model with phases one more axis of the batch, with one step each."""
        assert spec.schedule is not None
        xp = array_module(self.advantages)
        rank = len(spec.batch_shape)
        rows = self.advantages.shape[rank]
        by_row = self._replace(unit=None, layout=None)
        apart = jax.tree.map(lambda array: xp.expand_dims(array, rank + 1), by_row)
        unit = None if self.unit is None else xp.asarray(self.unit)[..., None].repeat(rows, -1)
        return spec.in_rows(spec.schedule.phases_of_rows(rows, self.layout)), apart._replace(
            unit=unit
        )

    @property
    def tolerance(self) -> float:
        """The relative difference below which two numbers differ only by rounding."""
        if array_module(self.advantages) is np:
            return _HOST_TOLERANCE
        return 32 * float(jnp.finfo(self.advantages.dtype).eps)

    @property
    def tie_shares(self) -> Float[HostOrDevice, "*B H C A"]:
        """The `shares`, which are equal if none were given."""
        if self.shares is not None:
            return self.shares
        return array_module(self.advantages).full_like(
            self.advantages, 1 / self.advantages.shape[-1]
        )

    @property
    def must_act(self) -> HostOrDevice:
        """Whether resting is ruled out in each place, on an axis of actions of length 1."""
        return self.advantages[..., :1] == -np.inf

    def gains(self, spec: Spec) -> Float[HostOrDevice, "*B H C A"]:
        """Return what each action gains over resting if it is free.

        Where resting is ruled out, the gains are measured from some other level, so that they are finite.
        """
        if self.layout is not None:
            stages, apart = self.rows_apart(spec)
            return apart.gains(stages)[..., 0, :, :]
        xp = array_module(self.advantages)
        gains = self.advantages - xp.where(self.must_act, 0, self.advantages[..., :1])
        if self.prices is None:
            return gains
        charges = spec.budgets.charges(self.prices)
        gains = gains + charges
        gains = xp.where(abs(gains) <= self.tolerance * abs(charges), 0, gains)
        return gains if self.is_due is None else xp.where(self.is_due, SLIGHT_GAIN, gains)


def scores_of_solution(solution: Solution) -> Scores:
    """Score the actions by the LP's Q-values."""
    return Scores(
        -solution.reduced_costs,
        solution.prices,
        solution.policy,
        solution.mass,
        solution.reward_scale,
        solution.layout,
        solution.is_due,
    )


def scores_of_plan(spec: Spec, plan: Plan) -> Scores:
    """Score the actions by a device's plan, so that planning and acting fit in one `jit`."""
    shape = (*row_axis(spec), *spec.cell_shape)
    if plan.policy.shape != shape:
        raise InputError(
            f"The plan's policy has the shape {plan.policy.shape}, and this model needs {shape}."
        )
    cells = (-1, spec.num_places, spec.num_actions)
    advantages = jnp.asarray(plan.advantage).reshape(cells)
    prices = plan.prices.reshape(-1, spec.num_budgets)
    mass = plan.occupancy.reshape(cells) * spec.place_weights[None, :, None]
    losses = advantages.max(-1, keepdims=True) - advantages
    usual = spec.averaged()
    unit = reward_scale(usual.finite_rewards, usual.budgets.costs, mass, prices, losses)
    # A discounted plan has only the average of its steps, which is no step's occupancy.
    is_an_average = spec.objective.is_total and not spec.objective.horizon
    shares = plan.policy.reshape(cells)
    layout = None if spec.schedule is None else spec.schedule.layout
    return Scores(advantages, prices, shares, None if is_an_average else mass, unit, layout)


def may_be_needed(spec: Spec) -> HostOrDevice:
    """Mark the actions that may be chosen though they gain nothing: resting, and what a floor counts."""
    costs = spec.budgets.costs
    towards_a_floor = (costs[..., np.flatnonzero(spec.budgets.has_floor)] > 0).any(-1)
    return towards_a_floor | np.broadcast_to(np.arange(spec.num_actions) == 0, costs.shape[:-1])
