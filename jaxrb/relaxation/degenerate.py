"""Polishing one instance of any kind: kinks, ties and several recurrent classes.

Each recurrent class of a deterministic policy is a point (pull rate, reward), and the LP's value is
the upper hull of those points, as a function of alpha. The hull is traced near alpha, starting from
the classes of the solver's vertex.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.relaxation import chains
from jaxrb.relaxation.priced import TIE, Priced, SolverError, class_occupancies, solve_priced
from jaxrb.relaxation.program import solve_vertices, widest_solution
from jaxrb.relaxation.regular import Polished

Occupancy = Float[np.ndarray, "S 2"]
_MAX_CUTS = 500


def pull_probability(occupancy: Float[np.ndarray, "*B S 2"]) -> Float[np.ndarray, "*B S"]:
    """The optimal single-armed policy: 1/2 on states without mass."""
    mass = occupancy.sum(-1)
    return np.divide(occupancy[..., 1], mass, out=np.full(mass.shape, 0.5), where=mass > 0)


class _Hull:
    def __init__(self, transitions: Float[np.ndarray, "S 2 S"], rewards: Occupancy) -> None:
        self.transitions, self.rewards = transitions, rewards
        self.points = np.empty((0, *rewards.shape))
        self.pull = np.zeros(len(rewards), bool)

    @property
    def rates(self) -> Float[np.ndarray, " C"]:
        return self.points[..., 1].sum(-1)

    @property
    def values(self) -> Float[np.ndarray, " C"]:
        return (self.points * self.rewards).sum((1, 2))

    def add(self, pull: Bool[np.ndarray, " S"]) -> None:
        self.points = np.concatenate([self.points, class_occupancies(self.transitions, pull)])
        self.pull = pull

    def solve(self, price: float) -> Priced:
        return solve_priced(self.transitions, self.rewards, price, self.pull)

    def grow(self, price: float) -> bool:
        """Add the best policy's classes at this price, if they beat every known point there."""
        known = (self.values - price * self.rates).max()
        priced = self.solve(price)
        if priced.gain.max() <= known + 1e-13 * (1 + abs(price)):
            return False
        self.add(priced.pull)
        return True

    def bridge(self, left: float, right: float) -> tuple[int, int, float]:
        """The highest chord from a point with rate <= left to one with rate >= right; its slope.

        With a gap between the two, the chord is measured at its middle.
        """
        for _ in range(_MAX_CUTS):
            rates, values = self.rates, self.values
            lows, highs = np.flatnonzero(rates <= left), np.flatnonzero(rates >= right)
            slopes = (values[highs] - values[lows, None]) / (rates[highs] - rates[lows, None])
            heights = values[lows, None] + slopes * ((left + right) / 2 - rates[lows, None])
            best = np.unravel_index(np.argmax(heights >= heights.max() - 1e-15), heights.shape)
            low, high, price = int(lows[best[0]]), int(highs[best[1]]), float(slopes[best])
            if not self.grow(price):
                return low, high, price
        raise SolverError("the search for the price did not end")

    def slope_beside(self, point: int, side: int) -> float:
        """The hull's slope to the left (-1) or right (+1) of one of its points."""
        for _ in range(_MAX_CUTS):
            run, rise = self.rates - self.rates[point], self.values - self.values[point]
            beyond = side * run > TIE
            price = float(side * (side * rise[beyond] / run[beyond]).max())
            if not self.grow(price):
                return price
        raise SolverError("the search for the price did not end")


def _vertex_and_price(hull: _Hull, alpha: float, exact: bool) -> tuple[Occupancy, float]:
    margin = min(TIE, alpha / 2, (1 - alpha) / 2)
    low, high, price = hull.bridge(alpha - margin, alpha + margin)
    rates, values = hull.rates, hull.values
    share = (alpha - rates[low]) / (rates[high] - rates[low])
    occupancy = (1 - share) * hull.points[low] + share * hull.points[high]
    slopes = [price, price]

    # A single class that spends the budget exactly may lie on or above the chord.
    surplus = np.where(
        np.abs(rates - alpha) < margin, values - (occupancy * hull.rewards).sum(), -1
    )
    if surplus.max() > -1e-13:
        point = int(surplus.argmax())
        occupancy = hull.points[point]
        slopes = [hull.slope_beside(point, side) for side in (-1, 1)]
    if not exact and slopes[0] < -TIE:
        hull.add(hull.solve(0).pull)
        affordable = hull.rates <= alpha
        return hull.points[np.where(affordable, hull.values, -np.inf).argmax()], 0.0
    price = float(np.mean(slopes if exact else np.maximum(slopes, 0)))
    return occupancy, price if abs(price) > 1e-14 else 0.0


def _meets_assumption(transitions: Float[np.ndarray, "S 2 S"], occupancy: Occupancy) -> bool:
    classes, period = chains.structure(
        chains.under_policy(transitions, pull_probability(occupancy))[None]
    )
    return bool(classes[0] == period[0] == 1)


def _interior(
    transitions: Float[np.ndarray, "S 2 S"],
    optimal: Bool[np.ndarray, "S 2"],
    widest: Occupancy,
    alpha: float,
    binding: bool,
) -> Occupancy | None:
    """A point of the optimal face that meets Assumption 1, from the classes of its widest point."""
    for inside in chains.class_laws(chains.under_policy(transitions, pull_probability(widest)))[0]:
        point = widest_solution(transitions, optimal & inside[:, None], alpha, binding)
        if point is not None and _meets_assumption(transitions, point):
            point = class_occupancies(transitions, pull_probability(point))[0]
            overspent = point[:, 1].sum() - alpha
            if (abs(overspent) if binding else overspent) < TIE:
                return point
    return None


def polish_degenerate(
    transitions: Float[np.ndarray, "S 2 S"], rewards: Occupancy, alpha: float, exact: bool
) -> Polished:
    """Solve one instance. It is solved alone, so that ties fall the same way in any batch."""
    guess = solve_vertices(transitions[None], rewards[None], np.array([alpha]), exact)
    hull = _Hull(transitions, rewards)
    vertex = guess.occupancy[0]
    usual = hull.solve(np.nan_to_num(guess.price[0])).pull
    rests, pulls = (vertex > 1e-12).T
    for pull in (np.where(rests | pulls, pulls, usual), np.where(rests | pulls, ~rests, usual)):
        hull.add(pull)
    hull.add(np.zeros_like(usual))
    hull.add(np.ones_like(usual))
    hull.pull = usual

    occupancy, price = _vertex_and_price(hull, alpha, exact)
    priced = hull.solve(price)
    best = priced.gain >= priced.gain.max() - TIE
    optimal = best[:, None] & np.stack([priced.advantage <= 0, priced.advantage >= 0], -1)
    used, binding = occupancy > 0, exact or price > 0

    # At a vertex, only a further optimal pair that some solution can use makes it not unique.
    widest = None
    if (optimal & ~used & used.any(-1, keepdims=True)).any() or _has_unused_class(
        transitions, optimal, used
    ):
        widest = widest_solution(transitions, optimal | used, alpha, binding)
    # Each randomised state and each further class is a degree of freedom; a binding budget fixes one.
    _, laws = chains.class_laws(chains.under_policy(transitions, pull_probability(occupancy)))
    freedom = used.all(-1).sum() + (laws @ occupancy.sum(-1) > 0).sum() - 1
    unique = freedom <= binding and (widest is None or not widest[~used].any())
    if widest is not None and not _meets_assumption(transitions, occupancy):
        interior = _interior(transitions, optimal | used, widest, alpha, binding)
        occupancy = occupancy if interior is None else interior
    return Polished(occupancy, np.array(price), priced.advantage, np.array(unique))


def _has_unused_class(
    transitions: Float[np.ndarray, "S 2 S"],
    optimal: Bool[np.ndarray, "S 2"],
    used: Bool[np.ndarray, "S 2"],
) -> bool:
    """Whether optimal actions can keep an arm for ever among the states without mass."""
    inside = ~used.any(-1)
    while inside.any():
        stays = inside & (optimal & ~transitions[..., ~inside].any(-1)).any(-1)
        if (stays == inside).all():
            return True
        inside = stays
    return False
