"""The true optimum with N arms, by relative value iteration on count vectors.

The pulled and the resting arms move independently, so one backup is A V B', where A and B hold each
side's next-count law and V[i, j] is the value of their sum.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrb.analysis.count_space import how_many, next_count_laws, number_of_sum, vectors
from jaxrb.model.arrays import Host
from jaxrb.model.bandit import Bandit, allowed_actions, flattened, on_host
from jaxrb.model.display import Displayed
from jaxrb.model.errors import InputError, warn
from jaxrb.model.form import form_of
from jaxrb.relaxation.costs import usual_cost
from jaxrb.relaxation.lp import Relaxation, relax_or_refuse
from jaxrb.relaxation.precise import depth
from jaxrb.simulation.allowance import allowance
from jaxrb.simulation.evaluation import Progress, part_of
from jaxrb.simulation.settings import Initial, arm_counts, initial_law

MAX_BYTES = 6 * 2**30
MAX_OPERATIONS_PER_SWEEP = 3 * 10**11
_MAX_OPERATIONS, _MAX_SWEEPS = 3 * 10**13, 200_000
_DAMPING = 0.8  # below 1, so that periodic chains converge
_TOLERANCE = 1e-9
# Gains that settle apart are taken at their word unless some passage is rarer than 2^-this.
_RARE_BITS = 30


@dataclasses.dataclass(frozen=True, eq=False)
class ExactOptimum(Displayed):
    """The best long-run reward per arm and step that any policy attains, for each of A arm counts.

    Attributes:
        arms: the values of N.
        optimal_reward: from the initial states asked for.
        upper_bound: the LP's value.
    """

    arms: tuple[int, ...]
    optimal_reward: Float[np.ndarray, "*B A"]
    upper_bound: Float[Host, "*B"]


class _Split(NamedTuple):
    """All the ways to pull one number of arms. A forbidden way earns minus infinity."""

    pulled: Float[np.ndarray, "I I"]
    resting: Float[np.ndarray, "J J"]
    number: Int[np.ndarray, "I J"]
    pulled_reward: Float[np.ndarray, "I 1"]
    resting_reward: Float[np.ndarray, " J"]

    def expected(self, value: Float[np.ndarray, " X"]) -> Float[np.ndarray, "I J"]:
        return self.pulled @ value[self.number] @ self.resting.T

    def backup(
        self, value: Float[np.ndarray, " X"], risk: Float[np.ndarray, "I J"] | float
    ) -> Float[np.ndarray, " X"]:
        worth = self.expected(value) + self.pulled_reward + (self.resting_reward + risk)
        best = np.full(len(value), -np.inf)
        np.maximum.at(best, self.number.ravel(), worth.ravel())
        return best


def _pull_counts(bandit: Bandit, arms: int) -> range:
    whole, fraction, *_ = allowance(form_of(bandit), arms)
    return range(int(whole) if bandit.budget == "exact" else 0, int(whole) + 1 + int(fraction > 0))


def _check_size(bandit: Bandit, arms: int) -> float:
    """The operations in one sweep, if the problem fits."""
    size, options = bandit.num_states, _pull_counts(bandit, arms)
    sampled = options[:: max(len(options) // 200, 1)]
    sides = [(how_many(k, size), how_many(arms - k, size)) for k in sampled]
    weight = -(-len(options) // len(sampled))
    memory = (
        weight * sum(8 * (i * i + j * j) + 4 * i * j for i, j in sides)
        + 32 * max(map(max, sides)) ** 2
    )
    # Building the laws passes through every smaller number of arms.
    building = 20 * arms * max(map(max, sides)) ** 2 + 10**6 * arms
    operations = weight * sum(2 * i * j * (i + j) for i, j in sides)
    if memory > MAX_BYTES or max(operations, building // 10) > MAX_OPERATIONS_PER_SWEEP:

        def about(number: int) -> str:
            return f"{number:,}" if number < 10**9 else f"about 10^{math.log10(number):.0f}"

        raise InputError(
            f"S={size} and N={arms:,} is too large to solve exactly: {about(how_many(arms, size))} count "
            f"vectors, {about(memory >> 20)} MiB (limit {MAX_BYTES >> 20:,}) and "
            f"{about(max(operations, building // 10))} operations a sweep "
            f"(limit {MAX_OPERATIONS_PER_SWEEP:.0e}). Use fewer arms."
        )
    return operations


def _earned(
    counts: Int[np.ndarray, "I S"], rewards: Float[np.ndarray, " S"]
) -> Float[np.ndarray, " I"]:
    return (counts * np.where(counts > 0, rewards, 0)).sum(1)


def _splits(
    transitions: Float[np.ndarray, "S 2 S"],
    rewards: Float[np.ndarray, "S 2"],
    arms: int,
    options: range,
) -> list[_Split]:
    size = len(rewards)
    pulled = {
        k: law
        for k, law in enumerate(next_count_laws(transitions[:, 1], options[-1]))
        if k in options
    }
    resting = next_count_laws(transitions[:, 0], arms - options[0])
    splits = []
    for k, law in zip(range(arms, -1, -1), resting, strict=False):
        if k in options:
            active, passive = vectors(k, size), vectors(arms - k, size)
            earned = (
                _earned(active, rewards[:, 1])[:, None] / arms,
                _earned(passive, rewards[:, 0]) / arms,
            )
            splits.append(_Split(pulled[k], law, number_of_sum(active, passive), *earned))
    return splits[::-1]


def _start(law: np.ndarray, arms: int) -> Float[np.ndarray, " X"]:
    counts = vectors(arms, len(law))
    if law.dtype.kind == "i":
        return (counts == law).all(1).astype(float)
    logs = (special.xlogy(counts, law) - special.gammaln(counts + 1)).sum(1)
    return special.softmax(logs)


def _optimum(
    bandit: Bandit, lp: Relaxation, arms: int, law: np.ndarray, progress: Progress | None
) -> float:
    # Rewards and values are measured from the LP's, so that a far-off penalty costs no digits.
    centre, scale = np.nan_to_num(lp.value), np.nan_to_num(usual_cost(bandit, lp), nan=1)
    splits = _splits(bandit.transitions, bandit.rewards - centre, arms, _pull_counts(bandit, arms))
    fraction = float(allowance(form_of(bandit), arms).fraction)
    start, counts = _start(law, arms), vectors(arms, bandit.num_states)
    risks: list[Any] = [0.0] * len(splits)

    def improve(value: Float[np.ndarray, " X"]) -> Float[np.ndarray, " X"]:
        best = [split.backup(value, risk) for split, risk in zip(splits, risks, strict=True)]
        if bandit.budget == "exact" and fraction:
            # The policy sees how a fractional budget was rounded before it acts.
            return (1 - fraction) * best[0] + fraction * best[1]
        return np.max(best, 0)

    value, stuck = np.zeros(len(start)), np.zeros(len(start), bool)
    while not allowed_actions(bandit).all() and ((now := improve(value) == -np.inf) != stuck).any():
        stuck = now
        risks = [np.where(split.expected(1.0 * stuck) > 0, -np.inf, 0) for split in splits]
    if start[stuck].any():
        raise InputError(
            f"With N={arms}, the budget cannot be met: from the counts "
            f"{counts[(start * stuck).argmax()].tolist()}, the arms are or may end up in states whose "
            "forbidden actions leave no way to meet it."
        )

    usual = np.where(
        stuck, np.inf, np.abs(counts - arms * np.nan_to_num(lp.stationary)).sum(1)
    ).argmin()
    gain = np.full(len(start), np.inf)
    for _ in range(min(_MAX_SWEEPS, int(_MAX_OPERATIONS / _check_size(bandit, arms)))):
        gain, previous = np.where(stuck, 0, improve(value) - value), gain
        value += _DAMPING * (gain - gain[usual]) * ~stuck
        # The gains bracket the optimum. Where it depends on the start they stay apart, but settle.
        noise = np.where(stuck, np.inf, 1e-13 * scale + 4e-15 * np.abs(value))
        width = (gain - noise).max() - (gain + noise).min()
        if width < _TOLERANCE * scale:
            return float(centre + gain[usual])
        if (np.abs(gain - previous) < noise).all():
            if depth(bandit.transitions) < _RARE_BITS:
                return float(centre + start @ gain)
            break
        if progress is not None:
            progress(float(np.clip(np.log(width / scale) / np.log(_TOLERANCE), 0, 1)))
    low, high = centre + gain[~stuck].min(), centre + gain[~stuck].max()
    warn(
        f"N={arms}: the arm mixes slowly or never, so the optimum is only known to lie between "
        f"{low:.6g} and {high:.6g}. The figure given is for the time before it has mixed."
    )
    return float(centre + start @ gain)


def solve_exact(
    bandit: Bandit, arms: Any, *, initial: Initial = "uniform", progress: Progress | None = None
) -> ExactOptimum:
    """The optimal reward for small S and N. A size that would not fit is refused at once.

    `initial`, as in `simulate`, matters only when the optimum depends on the start.
    """
    given, counts = on_host(bandit, "solve_exact"), arm_counts(arms)
    bandit = flattened(given)
    cases = [(i, count) for i in range(len(bandit.alpha)) for count in counts]
    for i, count in cases:
        _check_size(bandit[i], count)
    lp = relax_or_refuse(given)
    laws = initial_law(initial, given, lp.stationary, counts)
    optima = [
        _optimum(bandit[i], lp[i], count, laws[i], part_of(progress, done, len(cases)))
        for done, (i, count) in enumerate(cases)
    ]
    shape = given.batch_shape
    return ExactOptimum(counts, np.reshape(optima, (*shape, -1)), lp.value.reshape(shape)[()])
