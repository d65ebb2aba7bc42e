"""Examine ties: whether the LP has other solutions, and whether one of them meets Assumption 1."""

import copy

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxrb.solvers.arms import chains
from jaxrb.solvers.arms.priced import PricedArms
from jaxrb.solvers.long_run import hull


def pull_probability(
    occupancy: Shaped[np.ndarray, "B S 2"], allowed: Bool[np.ndarray, "B S 2"]
) -> Float[np.ndarray, "B S"]:
    """Return the optimal single-armed policy. Without mass it is 1/2, if both actions are allowed."""
    mass = occupancy.sum(-1)
    usual = allowed[..., 1] / allowed.sum(-1)
    return np.where(mass > 0, occupancy[..., 1] / np.where(mass > 0, mass, 1), usual).astype(float)


def _meets_assumption(arm: PricedArms, occupancy: hull.Occupancy) -> bool:
    policy = pull_probability(occupancy, arm.allowed)
    classes, period = chains.structure(chains.under_policy(arm.transitions, policy))
    return bool(classes[0] == period[0] == 1)


def _inside(
    arm: PricedArms, pairs: Bool[np.ndarray, "S 2"], alpha: hull.Numbers, binding: bool
) -> hull.Occupancy | None:
    """Find an occupancy that meets the budget and uses every pair of one end component, if one exists."""
    member = pairs[:, :1] | pairs[:, 1:]
    confined = copy.copy(arm)
    confined.allowed = np.where(member, pairs, arm.allowed)
    evenly = confined.allowed[..., 1] / confined.allowed.sum(-1)
    centre = arm.best_class(evenly, 0 * arm.rewards + member)
    (overspent,) = hull.rate(centre) - alpha
    if (abs(overspent) if binding else overspent) <= 100 * arm.resolution * alpha[0]:
        return centre
    side = -1 if overspent > 0 else 1
    end, _ = hull.extreme(confined, side, within=member)
    reaches = side * (hull.rate(end) - alpha)[0] > 100 * arm.resolution * alpha[0]
    return hull.mixture(centre, end, alpha) if reaches else None


def examine(
    arm: PricedArms, optimum: hull.Optimum, alpha: hull.Numbers, exact: bool
) -> tuple[hull.Occupancy, bool, int]:
    """Return the solution to use for a batch of one, whether it is unique, and its end components.

    The optimal solutions are the occupancies on the end components of the optimal actions that have
    the best gain. The bias is unique only if those actions have a single end component.
    """
    (index,) = optimum.advantage
    (bias,) = optimum.bias
    occupancy = optimum.occupancy
    every = chains.end_components(arm.transitions[0], np.stack([index <= 0, index >= 0], -1))
    best = bias > bias[occupancy[0].sum(-1).argmax()] - arm.infinite
    components = [pairs for pairs in every if best[pairs.any(-1)].all()]

    # Each further action and each further component is a degree of freedom; the budget may fix one.
    freedom = sum(pairs.all(-1).sum() + 1 for pairs in components) - 1
    binding = exact or bool(optimum.price[0] > 0)
    unique = bool(freedom <= (binding and not optimum.at_kink[0]))
    if not unique and not _meets_assumption(arm, occupancy):
        points = (_inside(arm, pairs, alpha, binding) for pairs in components)
        occupancy = next(
            (p for p in points if p is not None and _meets_assumption(arm, p)), occupancy
        )
    return occupancy, unique, len(every)
