"""What each action loses against the LP's solution, in one shape for every kind of model."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.model.base import Model
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of, priced

_WORST = 1e4
# A gain is an index plus a price. Below this share of the price, it is only their rounding error.
_NEGLIGIBLE_GAIN = 1e-9


def gain_over_resting(advantage: Any, charge: Any) -> Float[np.ndarray, "..."]:
    """Return an action's Q-value less that of resting, with this step's price left out.

    The gain says whether the action helps the arm at all, and so whether it deserves budget that
    would otherwise go unused. `advantage` is the same difference after paying `charge`.
    """
    gain = np.asarray(advantage + charge)
    return np.where(abs(gain) <= _NEGLIGIBLE_GAIN * abs(charge), 0.0, gain)


class Stakes(NamedTuple):
    """For a flat batch, by place. H is 1 for the long-run average.

    Attributes:
        losses: the reduced costs. Their mean is a policy's gap to the LP, less the price of unspent
            budget. They are zero on the LP's solution, so they vary far less than the rewards.
        occupancy: as shares of all the arms.
        usual: what is at stake in a step, from the rewards that the LP earns, its prices and the
            least loss.
        next_values: what it is worth, as seen from each step, to be in a place at the next.
    """

    losses: Float[np.ndarray, "B H C A"]
    occupancy: Float[np.ndarray, "B H C A"]
    policy: Float[np.ndarray, "B H C A"]
    prices: Float[np.ndarray, "B H K"]
    costs: Float[np.ndarray, "B C A K"]
    budgets: Float[np.ndarray, "B H K"]
    usual: Float[np.ndarray, " B"]
    next_values: Float[np.ndarray, "B H C"]

    @property
    def capped(self) -> Float[np.ndarray, "B H C A"]:
        """For planning and training: cut off far above the usual loss, so that none hides the others."""
        return np.minimum(self.losses, _WORST * self.usual[:, None, None, None])

    @property
    def charges(self) -> Float[np.ndarray, "B H C A"]:
        return np.einsum("bhk,bcak->bhca", self.prices, self.costs)

    @property
    def gains(self) -> Float[np.ndarray, "B H C A"]:
        """Each action's `gain_over_resting`: infinite where it, or resting, is forbidden."""
        with np.errstate(invalid="ignore"):
            advantages = self.losses[..., :1] - self.losses
        advantages[..., 0] = 0
        return gain_over_resting(advantages, self.charges)

    def at_step(self, step: int) -> "Stakes":
        """Keep one step alone; past the end, the last."""
        now = [min(step, self.losses.shape[1] - 1)]
        by_step = ("losses", "occupancy", "policy", "prices", "budgets", "next_values")
        return self._replace(**{name: getattr(self, name)[:, now] for name in by_step})

    def step_costs(self, exact: bool) -> Float[np.ndarray, "B H C A"]:
        """Costs whose sum is minus the reward, up to a constant, for either kind of budget."""
        return self.capped if exact else self.capped - self.charges


def stakes_of(model: Model, lp: Any) -> Stakes:
    form = priced(form_of(model))
    assert form.costs is not None
    count, steps, kinds = len(form.rewards), model.length or 1, form.costs.shape[-1]
    if isinstance(model, Fleet):
        arrays = lp.reduced_costs, lp.occupancy, lp.policy
    else:
        both = np.stack([lp.index, -lp.index], -1), np.stack([1 - lp.policy, lp.policy], -1)
        arrays = np.maximum(both[0], 0), lp.occupancy, both[1]
    losses, occupancy, policy = (x.reshape(count, steps, *form.rewards.shape[1:]) for x in arrays)
    occupancy = occupancy * np.repeat(form.weights, model.num_states, -1)[:, None, :, None]
    prices = np.reshape(lp.prices if isinstance(model, Fleet) else lp.price, (count, steps, kinds))

    rewards, shares = np.where(form.rewards > -np.inf, form.rewards, 0), occupancy.mean(1)
    spread = (shares * abs(rewards - (shares * rewards).sum((1, 2), keepdims=True))).sum((1, 2))
    least = np.where(losses > 0, losses, np.inf).min((1, 2, 3))
    usual = (
        spread
        + (abs(prices).mean(1) * form.costs.max((1, 2))).sum(-1)
        + np.where(least < np.inf, least, 0)
    )
    budgets = np.broadcast_to(form.budgets.reshape(count, -1, kinds), prices.shape)
    values = lp.bias.reshape(losses.shape[:-1])
    if model.length:
        values = (model.discount or 1) * np.concatenate(
            [values[:, 1:], np.zeros_like(values[:, :1])], 1
        )
    usual = np.where(usual > 0, usual, 1)
    return Stakes(losses, occupancy, policy, prices, form.costs, budgets, usual, values)
