"""Compute Whittle indices, as the limit of the discounted ones, and order states by an index."""

import contextlib
import dataclasses
import functools

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.arguments import Numbers
from jaxrb.model.arrays import HostOrDevice, Status
from jaxrb.model.records import Record, joined, overwrite, unflatten
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms import chains, sparse_indices
from jaxrb.solvers.arms.precise import solve_in_more_digits
from jaxrb.solvers.arms.priced import ACCURACY, FloatPricedArms, PricedArms, SolverError, in_parts
from jaxrb.solvers.blas import one_blas_thread

INDEXABLE = "indexable"
NON_INDEXABLE = "non-indexable"
MULTICHAIN = "multichain"
UNCERTIFIED = "uncertified"
FREE = "free to pull in some state"
_SAME_INDEX = 1e-10


@dataclasses.dataclass(frozen=True)
class Whittle(Record):
    """Each state's index (NaN unless the arm is indexable), a proven bound on its error, and the status."""

    index: Float[np.ndarray, "*B S"]
    error: Float[np.ndarray, "*B S"]
    status: Status


def _raise_the_price(arms: PricedArms) -> Whittle:
    """Follow the optimal policy as the price rises from minus infinity.

    After Gast, Gaujal and Khun, "Testing indexability and computing Whittle and Gittins index in
    subcubic time". The price jumps from just past one crossing to just past the next, and a policy
    counts only once every state's advantage there has the right sign by more than its error. So a
    state that turns passive has its index in the window between the crossing and that price.
    """
    pull = arms.permitted(True)
    count, size = pull.shape
    index = np.where(pull, np.inf, -np.inf).astype(arms.reward_resolution.dtype)
    errors = np.zeros_like(index)
    status = np.full(count, UNCERTIFIED, object)
    settled = pull.copy()
    begun = np.zeros(count, bool)
    crossing_price = 0 * arms.reward_resolution
    window = 0 * arms.reward_resolution
    live = np.arange(count)
    some = arms
    for _ in range(20 * size + 100):
        policy_values = some.evaluate(pull[live])
        sign = np.where(pull[live], 1, -1)

        def margins() -> tuple[np.ndarray, np.ndarray]:
            price = np.where(begun[live], crossing_price[live] + window[live], -1)  # noqa: B023
            advantage, error = policy_values.at(price, 0, begun[live].astype(int))  # noqa: B023
            return some.free & (sign * advantage < -error), ~some.free | (sign * advantage > error)  # noqa: B023

        (intercept, slope), (intercept_error, slope_error) = (
            np.moveaxis(x, -1, 0) for x in policy_values[1:]
        )
        approaching = some.free & (sign * slope > slope_error)
        crossing = np.where(approaching, intercept / np.where(approaching, slope, 1), np.inf)

        beaten, sure = margins()
        proven = sure.all(-1)
        done = live[proven]
        status[done[(pull[done] & ~settled[done] & begun[done, None]).any(-1)]] = NON_INDEXABLE
        errors[done] = np.where(settled[done] & ~pull[done], window[done, None], errors[done])
        settled[done] = pull[done]
        # In float64, a slope within its error may hide one more crossing.
        ended = proven & ~approaching.any(-1)
        clear = (~some.free | (sign * slope < -slope_error)).all(-1)
        status[live[ended & clear & (status[live] == UNCERTIFIED)]] = INDEXABLE

        if len(onward := np.flatnonzero(proven & ~ended)):
            rows = live[onward]
            first = (onward, crossing[onward].argmin(-1))
            error = (intercept_error[first] + abs(crossing[first]) * slope_error[first]) / abs(
                slope[first]
            )
            floor = 4 * error + some.resolution * arms.reward_resolution[rows]
            crossing_price[rows] = crossing[first]
            begun[rows] = True
            window[rows] = floor + some.resolution * abs(crossing_price[rows])
        window[live[~proven & ~beaten.any(-1)]] *= 16
        beaten, _ = margins()

        lowest = crossing_price[live, None]
        highest = (crossing_price + window)[live, None]
        own = np.where(
            begun[live, None], np.minimum(np.maximum(crossing, lowest), highest), -np.inf
        )
        index[live] = np.where(
            beaten & settled[live], np.where(pull[live], own, np.inf), index[live]
        )
        pull[live] ^= beaten
        narrow = window[live] <= ACCURACY * (abs(crossing_price[live]) + some.reward_resolution)
        going = ~ended & (status[live] == UNCERTIFIED) & narrow & (begun[live] | beaten.any(-1))
        if not going.any():
            break
        live = live[going]
        some = some[np.flatnonzero(going)]

    index, certain = arms.in_the_limit(np.where(abs(index) <= errors, 0, index))
    status[~certain & (status == INDEXABLE)] = UNCERTIFIED
    index = index.astype(float)
    errors = errors.astype(float)
    return Whittle(
        index, errors + np.spacing(np.abs(np.nan_to_num(index, posinf=0, neginf=0))), status
    )


def _certified(arms: PricedArms) -> Whittle:
    found = _raise_the_price(arms)
    if found.status[0] == UNCERTIFIED:
        raise SolverError("an index is lost in rounding")
    return found


def _has_several_classes(spec: Spec, index: Float[np.ndarray, " S"]) -> bool:
    """Say whether the optimal policy at some finite price has several recurrent classes."""
    prices = [-np.inf, *np.unique(index[np.isfinite(index)])]
    return bool(((index == -np.inf) & spec.allowed.all(-1)).any()) or any(
        chains.structure(chains.under_policy(spec.kernel.dense, index > price)[None])[0] > 1
        for price in prices
    )


def _whittle_part(
    spec: Spec, discount: Float[np.ndarray, " B"], charges: Float[np.ndarray, "B S"]
) -> Whittle:
    """Compute indices in float64, and again in more digits where they cannot be certified."""
    with np.errstate(all="ignore"):
        found = _raise_the_price(FloatPricedArms(spec, discount, charges))
    for i in np.flatnonzero(found.status == UNCERTIFIED):
        solve = functools.partial(
            solve_in_more_digits,
            spec[i : i + 1],
            _certified,
            discount[i],
            floats=False,
            charges=charges[i],
        )
        try:
            overwrite(found, [i], solve())
        except SolverError as error:
            found.status[i] = f"{UNCERTIFIED} ({error})"
    diverges = (np.isinf(found.index) & spec.allowed.all(-1)).any(-1)
    for i in np.flatnonzero(diverges & (found.status == INDEXABLE)):
        if _has_several_classes(spec[i], found.index[i]):
            found.status[i] = MULTICHAIN
    found.index[found.status != INDEXABLE] = found.error[found.status != INDEXABLE] = np.nan
    return found


def _of_sparse_arms(spec: Spec, discounts: Float[np.ndarray, " B"]) -> Whittle:
    """Compute indices that have been checked to about eight digits, but have no proven error bound."""
    index, error = np.full((2, len(spec), spec.num_states), np.nan)
    status = np.full(len(spec), INDEXABLE, object)
    for i, discount in enumerate(discounts.tolist()):
        try:
            with one_blas_thread():
                index[i] = sparse_indices.indices_of(spec[i], discount)
        except sparse_indices.NotIndexable:
            status[i] = NON_INDEXABLE
        except SolverError as reason:
            status[i] = f"{UNCERTIFIED} ({reason})"
    return Whittle(index, error, status)


def whittle(spec: Spec, discount: Numbers | None = None, charges: HostOrDevice = 1.0) -> Whittle:
    """Compute the indices of a flat batch, by default under its own discount."""
    shape = spec.rewards.shape
    discounts = np.broadcast_to(
        spec.discount_per_tick() if discount is None else discount, shape[0]
    )
    if spec.kernel.is_sparse:
        return _of_sparse_arms(spec, discounts)
    parts = list(in_parts(spec))
    cuts = np.cumsum([len(part.rewards) for part in parts])[:-1]
    by_part = np.split(discounts, cuts), np.split(np.broadcast_to(charges, shape[:2]), cuts)
    return joined(list(map(_whittle_part, parts, *by_part)))


def whittle_of_types(spec: Spec) -> Whittle:
    """Compute each type's indices for a unit of cost, for flat fleets with two actions and one budget."""
    arms = spec.types_apart()
    charges = arms.budgets.costs[..., 1, 0]
    free = ((charges == 0) & arms.allowed[..., 1]).any(-1)
    discount = spec.discount_per_tick().repeat(spec.num_types)
    found = whittle(arms, discount, np.where(charges > 0, charges, 1))
    found.status[free] = FREE
    found.index[free] = np.nan
    found.error[free] = np.nan
    return unflatten(found, (len(spec), spec.num_types))


def _sensitivity(index: Float[np.ndarray, " S"], arm: PricedArms) -> tuple[np.ndarray, ...]:
    size = len(index)
    place = ranks(index)
    weights = np.zeros((size, size, 2))
    values = np.zeros((size, size))
    for state in np.argsort(-place).tolist():
        if np.isinf(index[state]):
            continue
        pull = (place <= place[state])[None]
        policy_values = arm.evaluate(pull)
        intercept, slope = policy_values.advantage[0, state]
        intercept_error, slope_error = policy_values.error[0, state]
        price = intercept / slope
        error_bound = abs(price - index[state]) + (
            intercept_error + abs(price) * slope_error
        ) / abs(slope)
        bias = policy_values.bias[0] @ np.array([1, -price])
        values[state] = bias - bias[state]
        weights[state, np.arange(size), pull[0].astype(int)] = arm.influence(pull, state)[0] / slope
        weights[state, state] += np.array([-1 / slope, 1 / slope], float)
        largest = max(np.abs(weights[state]).max(), np.abs(values[state]).max())
        if not (
            error_bound <= 10 * ACCURACY * (abs(price) + arm.reward_resolution[0])
            and largest < 1e30
        ):
            if isinstance(arm, FloatPricedArms):
                raise SolverError("a derivative is lost in rounding")
            weights[state] = values[state] = np.nan
    return weights, values


def sensitivities(
    spec: Spec, discount: Float[np.ndarray, " B"], index: Float[np.ndarray, "B S"]
) -> tuple[Float[np.ndarray, "B S S 2"], Float[np.ndarray, "B S S"]]:
    """Return w and h such that index[s] changes by the sum of w[s] (dr + d(discount P) h[s]).

    They are NaN where the derivative is lost in rounding.
    """
    count, size = index.shape
    weights = np.full((count, size, size, 2), np.nan)
    values = np.full((count, size, size), np.nan)
    for i in np.flatnonzero(~np.isnan(index).any(-1)):
        with contextlib.suppress(SolverError):
            solve = functools.partial(_sensitivity, index[i])
            weights[i], values[i] = solve_in_more_digits(spec[i : i + 1], solve, discount[i])
    return weights, values


def ranks(
    index: Float[np.ndarray, "*B S"], tie_break: Float[np.ndarray, "*B S"] | None = None
) -> Int[np.ndarray, "*B S"]:
    """Rank the states by falling index. Indices that agree to ten digits tie.

    A tie goes to the higher `tie_break`, and then to the lower state.
    """
    order = np.argsort(-index, axis=-1, kind="stable")
    falling = np.take_along_axis(index, order, -1)
    before = np.concatenate([falling[..., :1], falling[..., :-1]], -1)
    level = np.cumsum(~np.isclose(falling, before, rtol=_SAME_INDEX, atol=0), -1)
    keys = [order, level]
    if tie_break is not None:
        keys.insert(1, -np.take_along_axis(tie_break, order, -1))
    return np.argsort(np.take_along_axis(order, np.lexsort(keys), -1), axis=-1)
