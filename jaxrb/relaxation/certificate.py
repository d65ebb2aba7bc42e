"""A proof that an occupancy solves the LP, from the model and the answer alone.

For any price p and any vector h, no feasible occupancy earns more than
p alpha + max over (s, a) of r(s, a) - p a + sum_t P(s, a, t) (h(t) - h(s)).
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrb.model.arrays import Host
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import allowed_actions, finite_rewards
from jaxrb.relaxation.priced import PricedArms
from jaxrb.relaxation.records import Record

TOLERANCE = 1e-8


@dataclasses.dataclass(frozen=True, eq=False)
class Certificate(Record):
    """How far an answer misses each condition of optimality. It is accepted if all are under 1e-8.

    Attributes:
        balance: a state's inflow less its outflow, over their sum, in the worst state.
        budget: the pull rate's miss of alpha, over alpha; or the total mass's miss of 1.
        dual_feasibility: how much any action gains on the solution's own at its price and bias,
            rounding included, over the mean size of the rewards that the solution earns.
        duality_gap: the dual's value less the solution's, on the same scale.
        bits: the precision in which the answer was found and checked; 53 is float64.
    """

    balance: Float[Host, "*B"]
    budget: Float[Host, "*B"]
    dual_feasibility: Float[Host, "*B"]
    duality_gap: Float[Host, "*B"]
    bits: Int[Host, "*B"]

    def failures(self) -> Shaped[np.ndarray, " B"]:
        """For each instance, the first condition that fails, or an empty string."""
        found = np.full(len(self.bits), "", object)
        for name in ("duality_gap", "dual_feasibility", "budget", "balance"):
            for i in np.flatnonzero(~(getattr(self, name) <= TOLERANCE)):
                found[i] = f"its {name.replace('_', ' ')} is off by {getattr(self, name)[i]:.1e}"
        return found


def certify(
    bandit: Bandit,
    arithmetic: PricedArms,
    occupancy: Shaped[np.ndarray, "B S 2"],
    price: Shaped[np.ndarray, " B"],
    bias: Shaped[np.ndarray, "B S"],
) -> Certificate:
    numbers, size = arithmetic.numbers, bandit.num_states
    rewards, alpha = numbers(finite_rewards(bandit)), numbers(bandit.alpha)
    allowed, exact = allowed_actions(bandit), bandit.budget == "exact"
    moves = bandit.transitions * (1 - np.eye(size)[:, None])
    pair, target = np.divmod(np.flatnonzero(moves), size)
    chance = numbers(moves[moves > 0])
    source = pair // 2
    target = pair // (2 * size) * size + target

    def total(terms: np.ndarray, places: np.ndarray, like: np.ndarray) -> np.ndarray:
        sums = np.zeros(like.size, like.dtype)
        np.add.at(sums, places, terms)
        return sums.reshape(like.shape)

    def relative(miss: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return (miss / np.where(scale > 0, scale, 1)).astype(float)

    flow = occupancy.ravel()[pair] * chance
    inflow, outflow = total(flow, target, bias), total(flow, source, bias)
    balance = relative(abs(inflow - outflow), inflow + outflow)
    # Mass that underflowed would balance, as 0 against 0.
    lost = (occupancy.ravel()[pair] > 0) & ~(occupancy.sum(-1).ravel()[target] > 0)
    balance.ravel()[target[lost]] = 1
    balance[((occupancy < 0) | (~allowed & (occupancy > 0))).any(-1)] = 1

    overspent = occupancy[..., 1].sum(-1) - alpha
    budget = relative(abs(overspent) if exact else overspent, alpha)
    budget = np.maximum(budget, abs(occupancy.sum((1, 2)) - 1).astype(float))

    earned = (occupancy * abs(rewards)).sum((1, 2))
    scale = np.where(earned > 0, earned, arithmetic.reward_resolution)
    charge = price[:, None, None] * np.array([0, 1])
    gain = (occupancy * (rewards - charge)).sum((1, 2))
    drift = chance * (bias.ravel()[target] - bias.ravel()[source])
    sizes = abs(rewards) + abs(charge) + total(abs(drift), pair, rewards)
    worth = rewards - charge + total(drift, pair, rewards) + arithmetic.rounding * sizes
    excess = relative(np.where(allowed, worth, -np.inf).max((1, 2)) - gain, scale)
    excess = np.where(exact | (price >= 0), np.maximum(excess, 0), 1)
    gap = relative(abs(gain + price * alpha - (occupancy * rewards).sum((1, 2))), scale)
    return Certificate(balance.max(-1), budget, excess, gap, np.full(len(alpha), arithmetic.bits))
