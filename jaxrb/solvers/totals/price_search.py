"""Find the prices of several steps, by Newton's method on the smoothed dual.

The temperature starts at the range of the rewards, where the dual is nearly quadratic, and falls in
stages. The best prices lie close to a straight line in the temperature, so the last two stages predict
the next, and a few Newton steps correct the prediction.
"""

import contextlib

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxrb.model.schedule import row_of_step
from jaxrb.model.spec import Spec
from jaxrb.solvers import newton, progress
from jaxrb.solvers.answers.solution import Infeasible
from jaxrb.solvers.totals.soft_dual import Prices, Response, SoftDual

# These limit the rows of prices: each has arrays of every place and action, and Newton's system is dense.
MAX_CELLS = 12_000_000
MAX_PRICES = 2000
_FIRST_ROWS = 32
_FEWEST_ROWS = 16
MOST_DISCOUNTED_CELLS = MAX_CELLS // _FEWEST_ROWS
_ACCURACY = 3e-9  # The certificate's tolerance is 1e-8.
_COLDEST = 1e-7  # This is a share of the rewards' scale.
_WARM = 0.01
_MAX_STAGES = 60
_MAX_STEPS_IN_A_STAGE = 40
_MAX_HALVINGS = 12
_LONGEST_STRIDE = 1e9
_MAX_FAILURES = 3  # The search gives up once more stages than this have not converged.
_REHEATING = 6.0
_TYPES_WORTH_A_SAMPLE = 4000
_SAMPLED_TYPES = 500
_SAMPLES_TEMPERATURE = 0.01
_PLACES_WORTH_A_SHORTCUT = 3000


def most_rows(spec: Spec) -> int:
    """Return the most rows of prices that a search may use, or 0 if the model is too large."""
    objective = spec.objective
    rows = min(MAX_CELLS // spec.num_cells, MAX_PRICES // spec.num_budgets, objective.steps)
    is_enough = rows == objective.steps or (
        objective.truncated_weight and rows + 1 >= _FEWEST_ROWS + objective.period
    )
    return rows if is_enough else 0


def _movable(dual: SoftDual, at: Response) -> Bool[np.ndarray, "H K"]:
    """Mark the prices that may change. A price of 0 stays there while its budget is slack."""
    is_pressed = dual.budgets.violation(-at.unspent) > 0
    return (dual.budgets.amounts > 0) & (
        dual.budgets.is_exact | (at.shift != -dual.origin) | is_pressed
    )


def _valid(dual: SoftDual, shift: Prices) -> Prices:
    lowest, highest = dual.budgets.price_range
    return np.clip(shift, lowest - dual.origin, highest - dual.origin)


def _miss(dual: SoftDual, at: Response) -> float:
    """Return the weighted mean by which the spending misses the budgets that have a price."""
    return dual.attention @ abs(at.unspent * _movable(dual, at)).max(1)


def _solve_symmetric(
    system: Float[np.ndarray, "n n"], target: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Solve by Cholesky's method, after scaling, since the steps' weights span many orders."""
    scale = 1 / np.sqrt(system.diagonal())
    scaled = scale[:, None] * system * scale + 1e-12 * np.eye(len(scale))
    return scale * scipy.linalg.cho_solve(scipy.linalg.cho_factor(scaled), scale * target)


def _newton_step(dual: SoftDual, at: Response, stride: float) -> Prices:
    """Return Newton's step, damped so that a price moves by at most about `stride` temperatures."""
    weights = np.maximum(dual.weights, 1e-200)[:, None]
    damping = weights * (abs(at.unspent) + 1e-12) / (stride * at.temperature * dual.warmth[:, None])
    return newton.newton_step(
        dual.curvature(at), weights * at.unspent, _movable(dual, at), damping, _solve_symmetric
    )


def _minimised(dual: SoftDual, at: Response, tolerance: float) -> tuple[Response, int]:
    """Take Newton steps at one temperature until the budgets are met. Also count the steps."""
    stride = newton.FIRST_STRIDE
    weights = dual.weights[:, None]
    for count in range(_MAX_STEPS_IN_A_STAGE):
        if _miss(dual, at) <= tolerance:
            return at, count
        step = _newton_step(dual, at, stride)
        for _ in range(_MAX_HALVINGS):
            new = dual.respond(_valid(dual, at.shift + step), at.temperature, at.last_values)
            moved = weights * (new.shift - at.shift)
            slope_before = (moved * at.unspent).sum()
            slope_after = (moved * new.unspent).sum()
            # At the very end the fall of the dual is lost in rounding, but its slopes are not.
            is_accepted = new.rise < at.rise or slope_after <= -0.5 * slope_before
            stride = float(
                newton.next_stride(stride, slope_before, slope_after, is_accepted, _LONGEST_STRIDE)
            )
            if is_accepted:
                break
            step = newton.RETREAT * step
        else:
            break
        at = new
    return at, _MAX_STEPS_IN_A_STAGE


def _scales(dual: SoftDual, at: Response) -> tuple[float, float]:
    """Return the size of what a choice can change in one step, and the relative duality gap."""
    visits = dual.visits(at)
    rewards = np.where(visits > 0, dual.rewards, 0)
    total = dual.weights.sum()
    earned = (visits * rewards).sum()
    size = (visits * abs(rewards)).sum()
    spread = (visits * abs(rewards - earned / total)).sum() + dual.weights @ abs(dual.origin).sum(1)
    at_the_end = (
        dual.weights[-1] * at.policy[-1] * at.distribution[-1] * dual.shares * dual.last_rewards
    )
    earned = earned + at_the_end.sum()
    size = size + abs(at_the_end).sum()
    gap = abs(dual.bound(at) - earned) / max(size, 1e-300)
    return (spread + abs(at_the_end).sum()) / total, gap


def _cooling(failures: int, effort: int) -> float:
    """Return the factor by which the temperature falls. It falls fastest after a stage of few steps."""
    if failures or effort > 12:
        return 0.3
    return 0.1 if effort > 3 else 0.03


def _tolerance(temperature: float, scale: float) -> float:
    return float(np.clip(0.03 * temperature / scale, _ACCURACY, 1e-3))


def _cooled(
    dual: SoftDual, at: Response, guess: Prices, temperature: float, scale: float
) -> tuple[Response, int]:
    """Respond at a lower temperature. If few types are undecided, they first correct the `guess` alone."""
    steps = 0
    is_large = len(dual.shares) >= _PLACES_WORTH_A_SHORTCUT
    if is_large and (part := dual.of_the_undecided(at)):
        begun = part.respond(guess, temperature, 0 * part.origin_values)
        found, steps = _minimised(part, begun, _tolerance(temperature, scale) / 2)
        guess = found.shift if steps < _MAX_STEPS_IN_A_STAGE else guess
    return dual.respond(guess, temperature, at.last_values), steps


def _first_guess(spec: Spec, rows: int, hottest: float) -> tuple[Prices, float]:
    """Return the prices and the temperature to begin at. For a large fleet, a sample does the warm stages."""
    if spec.num_types >= _TYPES_WORTH_A_SAMPLE:
        with contextlib.suppress(Infeasible):
            sample = spec.sample_of_types(_SAMPLED_TYPES)
            dual, at = search(sample, most_rows(sample), coldest=_SAMPLES_TEMPERATURE)
            return _with_rows(spec, dual.origin / dual.units, rows), at.temperature
    return np.zeros((rows, spec.num_budgets)), hottest


def _with_rows(spec: Spec, prices: Prices, rows: int) -> Float[np.ndarray, "rows K"]:
    return prices[row_of_step(np.arange(rows), len(prices), spec.objective.period)]


def search(spec: Spec, limit: int, coldest: float = 0.0) -> tuple[SoftDual, Response]:
    """Return the arms' response to the best prices that could be found for one instance.

    There are at most `limit` rows of prices. The search stops early once the temperature is below
    `coldest`, as a share of the rewards' scale.

    Raises:
        Infeasible: If the dual falls below the least reward that any policy could earn.
    """
    rows = limit
    if spec.objective.truncated_weight:
        rows = min(_FIRST_ROWS + spec.objective.period - 1, limit)
    dual = SoftDual(spec, rows)
    rewards = dual.rewards[dual.rewards > -np.inf]
    hottest = float(np.ptp(rewards) + np.ptp(dual.last_rewards)) or 1.0
    prices, temperature = _first_guess(spec, rows, hottest)
    scale = hottest
    scale_of_origin = hottest
    least_reward = rewards.min() + min(dual.last_rewards.min(), 0) - 1e-3 * hottest
    at = dual.respond(_valid(dual, prices * dual.units), temperature, dual.origin_values)
    slopes = 0 * dual.origin
    last = None
    failures = 0
    effort = 0
    for _ in range(_MAX_STAGES):
        tolerance = _tolerance(temperature, scale)
        at, steps = _minimised(dual, at, tolerance)
        at = dual.recentre(at)
        effort = effort + steps
        failures += steps == _MAX_STEPS_IN_A_STAGE
        if dual.bound(at) < least_reward * dual.weights.sum():
            raise Infeasible
        spread, gap = _scales(dual, at)
        scale = max(spread, 1e-6 * temperature)
        progress.report(float(np.clip(np.log(temperature / scale) / np.log(_COLDEST / 10), 0, 1)))
        if steps == _MAX_STEPS_IN_A_STAGE and failures <= _MAX_FAILURES:
            # The prices have too far to go at this temperature, and move faster at a higher one.
            temperature = _REHEATING * temperature
            last = None
            effort = steps
            at = dual.respond(at.shift, temperature, at.last_values)
            continue
        if last is not None:
            slopes = (last[0] - dual.origin) / (last[1] - temperature)
        is_too_short = dual.unsettled(at) > tolerance and rows < limit
        if spec.kernel.is_sparse and temperature > _WARM * scale:
            is_too_short = False  # Warm arms stray into many states, which makes each row dear.
        # The origin keeps the rounding errors of the scale at which it was made.
        if is_too_short or scale < 1e-3 * scale_of_origin:
            rows = min(rows * 3 // 2, limit) if is_too_short else rows
            scale_of_origin = scale
            prices = _with_rows(spec, dual.origin, rows)
            values = dual.origin_values
            slopes = _with_rows(spec, slopes, rows)
            dual = SoftDual(spec, rows)
            last = None
            at = dual.recentre(dual.respond(prices, temperature, values))
            at = dual.respond(at.shift, temperature, at.last_values)
            continue
        is_done = temperature <= _COLDEST * scale and gap < _ACCURACY
        # A plan that has run out of rows is off by more than any further cooling could mend.
        is_done |= rows == limit and max(gap, _ACCURACY) < 0.02 * dual.unsettled(at)
        is_done |= temperature <= coldest * scale
        if is_done or temperature <= 1e-2 * _COLDEST * scale or failures > _MAX_FAILURES:
            break
        last = (dual.origin, temperature)
        temperature *= _cooling(failures, effort)
        guess = _valid(dual, slopes * (temperature - last[1]))
        at, effort = _cooled(dual, at, guess, temperature, scale)
    return dual, dual.recentre(at) if at.shift.any() or at.rise else at
