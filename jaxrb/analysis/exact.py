"""Compute the true optimum of N arms, by relative value iteration or backward induction on counts."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxrb.analysis.backups import Backups, Values
from jaxrb.analysis.backups_of_bandits import OfJumps, OfPulls
from jaxrb.analysis.backups_of_fleets import OfTypes
from jaxrb.analysis.backups_of_phases import InPhases
from jaxrb.analysis.count_space import vectors
from jaxrb.engine.start import Initial, is_drawn, law_of_runs, start_at, with_start
from jaxrb.model.arguments import Numbers
from jaxrb.model.arrays import Host
from jaxrb.model.base import Model, on_host, spec_of
from jaxrb.model.display import Displayed
from jaxrb.model.errors import InputError, warn
from jaxrb.model.features import require
from jaxrb.model.labels import resource_labels
from jaxrb.model.population import with_whole_arms
from jaxrb.model.spec import Spec
from jaxrb.results.settings import arm_counts
from jaxrb.running.evaluation import Progress, share_of_progress
from jaxrb.solvers.arms.precise import depth
from jaxrb.solvers.lp import relax_or_refuse

_MAX_OPERATIONS = 3 * 10**13
_MAX_SWEEPS = 200_000
_DAMPING = 0.8  # It is below 1, so that periodic chains converge.
_TOLERANCE = 1e-9
# Gains that settle at different values are believed, unless some passage between states is rarer
# than 2 to the minus this.
_RARE_BITS = 30


@dataclasses.dataclass(frozen=True, eq=False)
class ExactOptimum(Displayed):
    """The best reward that any policy attains, for each of A numbers of arms.

    Attributes:
        arms: The values of N.
        optimal_reward: The optimum, from the first states that were asked for.
        upper_bound: The LP's bound at the largest N.
        bounds: The LP's bound at each N, as in `Result`.
        measure: What the rewards are counted in.

    Examples:
        >>> found = jaxrb.solve_exact(jaxrb.example("three-state"), arms=[5, 10])
        >>> found.optimal_reward / found.upper_bound
        array([0.893, 0.934])
    """

    arms: tuple[int, ...]
    optimal_reward: Float[np.ndarray, "*B A"]
    upper_bound: Float[Host, "*B"]
    bounds: Float[np.ndarray, "*B A"]
    measure: str


def _check_start(backups: Backups, start: Values, value: Values) -> None:
    if (stuck := start * (value == -np.inf)).any():
        if backups.spec.num_types > 1:
            names = " and ".join(map(repr, resource_labels(backups.spec)))
            raise InputError(
                f"With N={backups.arms}, the budget cannot be met: the arms may reach states in "
                f"which no allowed actions keep to {names}."
            )
        counts = vectors(backups.arms, backups.spec.num_states).take(stuck.argmax(), 0, mode="wrap")
        raise InputError(
            f"With N={backups.arms}, the budget cannot be met: from the counts {counts.tolist()}, the arms "
            "are or may end up in states whose forbidden actions leave no way to meet it."
        )


def _best_total(backups: Backups, start: Values, progress: Progress | None) -> float:
    """Run backward induction, and return the optimal total from the distribution `start`."""
    spec = backups.spec
    value = backups.last_values()
    for step in range(spec.objective.steps - 1, -1, -1):
        value = backups.improve((spec.objective.discount_factor) * value, step)
        if progress is not None:
            progress(1 - step / spec.objective.steps)
    _check_start(backups, start, value)
    return float(start[start > 0] @ value[start > 0])


def _viable(backups: Backups, start: Values) -> Values:
    """Return 0 for the counts from which the budgets can be met for ever, and minus infinity for
    the others.
    """
    spec = backups.spec
    value = np.zeros(len(start))
    may_fail = spec.forces_spending or spec.forbids
    while may_fail and ((now := backups.improve(value) == -np.inf) != (value < 0)).any():
        value[now] = -np.inf
    _check_start(backups, start, value)
    return value


def _best_discounted_flow(backups: Backups, start: Values, scale: float) -> float:
    """Run value iteration on the ticks of continuous time, until its error bounds (MacQueen's) meet."""
    rate = -np.log(backups.spec.objective.discount_factor)
    value = _viable(backups, start)
    factor = backups.clock / (backups.clock + rate)
    is_viable = value == 0
    for _ in range(_MAX_SWEEPS):
        previous = value
        value = factor * backups.improve(value)
        change = value[is_viable] - previous[is_viable]
        if np.ptp(change) < _TOLERANCE * scale:
            break
    else:
        warn(f"N={backups.arms}: the optimum is only known to within {np.ptp(change) / rate:.2g}.")
    return float(start[start > 0] @ value[start > 0] / backups.clock + change.mean() / rate)


def _best_gain(
    backups: Backups,
    start: Values,
    usual: Values,
    centre: float,
    scale: float,
    progress: Progress | None,
) -> float:
    """Run relative value iteration, and return the optimal long-run reward from `start`.

    The values are measured from the count vector that is likeliest under `usual`, the LP's
    distribution.
    """
    spec = backups.spec
    value = _viable(backups, start)

    stuck = value < 0
    gain = np.full(len(start), np.inf)
    anchor = np.where(stuck, -1, usual).argmax()
    for _ in range(
        _MAX_SWEEPS
        if spec.objective.is_continuous
        else min(_MAX_SWEEPS, _MAX_OPERATIONS // backups.operations)
    ):
        previous = gain
        gain = np.subtract(backups.improve(value), value, np.zeros(len(value)), where=~stuck)
        value += _DAMPING * (gain - gain[anchor])
        # The gains bracket the optimum. Where it depends on the start they stay apart, but settle.
        noise = 1e-13 * scale + 4e-15 * np.abs(value)
        width = (gain - noise).max() - (gain + noise).min()
        if width < _TOLERANCE * scale:
            return float(centre + gain[anchor])
        if (np.abs(gain - previous) < noise).all():
            if max(map(depth, spec.kernel.by_arm)) < _RARE_BITS:
                return float(centre + start @ gain)
            break
        if progress is not None:
            progress(float(np.clip(np.log(width / scale) / np.log(_TOLERANCE), 0, 1)))
    low = centre + gain[~stuck].min()
    high = centre + gain[~stuck].max()
    warn(
        f"N={backups.arms}: the arm mixes slowly or never, so the optimum is only known to lie between "
        f"{low:.6g} and {high:.6g}. The figure given is for the time before it has mixed."
    )
    return float(centre + start @ gain)


def backups_of(spec: Spec, arms: int, centre: float = 0.0) -> Backups:
    if spec.schedule is not None:
        return InPhases(spec, arms, centre, backups_of)
    if not spec.budgets.counts_pulls:
        return OfTypes(spec, arms, centre)
    return (OfJumps if spec.objective.is_continuous else OfPulls)(spec, arms, centre)


def solve_exact(
    bandit: Model, arms: Numbers, *, initial: Initial = None, progress: Progress | None = None
) -> ExactOptimum:
    """Find the true optimal reward by dynamic programming over the counts of arms in each state.

    The work grows like N^(S - 1), so this is for few states and arms. It shows how much of the gap
    to the LP's bound any policy could close.

    Args:
        bandit: Any dense model; one instance or a batch.
        arms: The number of arms N, or several values of it.
        initial: The first states, as in `simulate`. In the long run they matter only if the optimum
            depends on them.
        progress: A function that is called now and then with the fraction done.

    Returns:
        The optimum and the LP's bound for each N.

    Raises:
        InputError: At once, if the problem would not fit in memory or would take too long; or if
            the budget cannot be met.

    Examples:
        >>> jaxrb.solve_exact(jaxrb.example("three-state"), arms=10).optimal_reward
        array([0.116])
    """
    counts = arm_counts(arms)
    given = with_start(on_host(bandit, "solve_exact"), initial, counts)
    whole = spec_of(given)
    require(whole, "solve_exact", "fleet", "horizon", "discount", "rates", "phases")
    flat = whole.flat
    optima, bounds = np.zeros((2, len(flat), len(counts)))
    for i, column in np.ndindex(optima.shape):
        if (
            backups_of(flat[i], counts[column]).operations * (given.length or 1)
            > 10 * _MAX_OPERATIONS
        ):
            raise InputError(
                f"{given.length:,} steps with N={counts[column]:,} would take too long to solve exactly."
            )
    for column, count in enumerate(counts):
        ran = spec_of(with_whole_arms(given, count))
        lp = relax_or_refuse(ran)
        ran = ran.flat
        laws = law_of_runs(initial, whole, lp.solution.usual_states, counts)
        scales = lp.solution.reward_scale
        bounds[:, column] = lp.value
        for i, law in enumerate(laws):
            centre = float(np.nan_to_num(lp.value[i])) * (not given.objective.is_total)
            backups = backups_of(ran[i], count, centre)
            share = share_of_progress(progress, column * len(laws) + i, optima.size)
            first = start_at(law, is_drawn(initial, whole), ran.weights[i], count)
            start = backups.chances(first.law, first.placed)
            if given.length and given.objective.is_continuous:
                optima[i, column] = _best_discounted_flow(backups, start, float(scales[i]))
            elif given.length:
                optima[i, column] = _best_total(backups, start, share)
            else:
                usual = backups.chances(np.nan_to_num(lp.solution.usual_states[i]) + 1e-300)
                optima[i, column] = _best_gain(
                    backups, start, usual, centre, float(scales[i]), share
                )
    optima, bounds = (x.reshape(*given.batch_shape, -1) for x in (optima, bounds))
    return ExactOptimum(
        counts, optima, bounds[..., np.argmax(counts)][()], bounds, given.objective.measure
    )
