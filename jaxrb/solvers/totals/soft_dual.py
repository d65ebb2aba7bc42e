"""The LP's dual for several steps, smoothed so that Newton's method can minimise it.

At prices p, each arm solves its own MDP, in which the maximum over the actions is replaced by
temperature * logsumexp(Q / temperature). The dual function is

    f(p) = sum over t of w_t p_t . b_t  +  the arms' mean value at the start,

where w_t is the step's weight and b_t its budget. It is convex, it bounds every policy's reward, and
its gradient in p_t is w_t times the unspent budget. One evaluation takes time in proportion to the steps
and to the non-zero transitions.

A discounted problem may have fewer rows of prices than steps. The last period of rows then stands
for all the steps that remain, the tail, whose budgets need only hold on their discounted average. The long
run of a model with phases is a tail alone.

In this module the actions come before the places, which is faster, and a budget's unit is its
largest cost.
"""

import copy
import functools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.model.objective import TAIL
from jaxrb.model.schedule import row_of_step
from jaxrb.model.sparse import Matrix
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms.rows import Rows
from jaxrb.solvers.totals.slopes import slopes_one_step_back
from jaxrb.solvers.totals.tails import (
    RESTARTING,
    CycleSystem,
    Factors,
    Policy,
    SmallSystems,
    Values,
    stationary_system,
)

Prices = Float[np.ndarray, "H K"]
Step = tuple[Matrix, Float[np.ndarray, "M A K"]]  # These are some places' moves and costs.
# An action that is worse than the best by this many temperatures is never taken.
_OUT_OF_REACH = 50.0
# The Hessian's terms are added so many at a time, since one product is the fastest way.
_BLOCK = 512
_ROWS_ADDED_AT_ONCE = 8  # Making room for the slopes in more prices takes a copy.
_FEW_UNDECIDED = 0.25  # This is a share of the places or of the types.
_FEW_STATES = 5
_NEGLIGIBLE_MASS = 1e-10
_MAX_POLICY_ITERATIONS = 100
_MOST_STEPS_FOLLOWED = 250_000


class Response(NamedTuple):
    """What the arms do at some prices.

    Attributes:
        shift: The prices, less those at the origin.
        temperature: The temperature of the arms' choices.
        rise: The dual function there, less its value at the origin.
        policy: The chance of each action.
        distribution: The share of each type's arms in each place.
        unspent: The budgets less the spending.
        last_values: The values at the tail's first row, less those at the origin.
        gains: In the long run, what an arm in each place earns in a period, less that at the origin.
    """

    shift: Prices
    temperature: float
    rise: float
    policy: Float[np.ndarray, "H A C"]
    distribution: Float[np.ndarray, "H C"]
    unspent: Prices
    last_values: Values
    gains: Values | float = 0.0


def _softmax(
    leads: Float[np.ndarray, "A n"], temperature: float
) -> tuple[Float[np.ndarray, "A n"], Float[np.ndarray, " n"]]:
    """Given the Q-values less the best, return their softmax, and what smoothing adds to the best."""
    odds = np.exp(np.maximum(leads / temperature, -_OUT_OF_REACH))
    odds *= leads >= -_OUT_OF_REACH * temperature
    total = odds.sum(0)
    return odds / total, temperature * np.log(total)


def _soft_choice(q_values: Policy, temperature: float) -> tuple[Policy, Values]:
    """Return the softmax of the Q-values, and their smoothed maximum."""
    best = q_values.max(0)
    is_in_reach = q_values >= best - _OUT_OF_REACH * temperature
    # At a low temperature nearly every place has one action in reach, and needs no exponential.
    if np.count_nonzero(is_in_reach) > (1 + _FEW_UNDECIDED) * len(best):
        policy, bonus = _softmax(q_values - best, temperature)
        return policy, best + bonus
    policy = is_in_reach.astype(float)
    undecided = np.flatnonzero(is_in_reach.sum(0, dtype=np.int8) > 1)
    policy[:, undecided], bonus = _softmax(q_values[:, undecided] - best[undecided], temperature)
    best[undecided] += bonus
    return policy, best


class Tail(NamedTuple):
    """The solution of the steps that repeat for ever.

    Attributes:
        policy: The policy of each of its rows.
        values: The values at its first row.
        system: The factors of that policy's linear system.
        anchors: In the long run, the state of each type whose relative value is 0.
        gains: In the long run, what an arm in each place earns in a period.
    """

    policy: Float[np.ndarray, "L A C"]
    values: Values
    system: Factors
    anchors: Int[np.ndarray, " T"] | None = None
    gains: Values | float = 0.0


class SoftDual:
    """The dual of one instance, with a given number of rows of prices.

    Prices and values are measured from an origin, which `recentre` moves. Near the solution they
    are then small, so that rounding does not blur the differences that a low temperature magnifies.

    Attributes:
        origin: The prices at the origin.
        origin_values: The tail's values there.
    """

    def __init__(self, spec: Spec, count: int) -> None:
        objective = spec.objective
        rows = Rows(spec, count)
        self.objective = objective
        self.num_states = spec.num_states
        self._is_sparse = spec.kernel.is_sparse
        self.phases = rows.phases
        self.weights = rows.weights
        self.head = rows.head
        self.has_tail = rows.head < count
        # Misses are averaged with these weights. A heavy tail may not hide those of the first steps,
        # which are hard to mend once the temperature has fallen.
        self.attention = np.minimum(self.weights, count) / np.minimum(self.weights, count).sum()
        # A step of little weight hardly shows in the dual, so it is kept warmer, and easier to solve.
        self.warmth = np.maximum(objective.discount_factor ** np.arange(count), TAIL) ** -0.5
        self.budgets = rows.budgets
        self.units = rows.budgets.units
        self.amounts = rows.budgets.amounts / self.units
        # The rewards, the costs and the moves have an entry for each phase.
        self.rewards = np.array([stage.rewards.T for stage in rows.stages], order="C")
        self.costs = np.array([(x.budgets.costs / self.units).T for x in rows.stages], order="C")
        self.shares = spec.place_weights
        self.start = spec.start.ravel()
        by_action = np.arange(spec.num_cells).reshape(spec.num_places, -1).T.ravel()
        self._keep_moves([scipy.sparse.csr_array(flow.T)[by_action] for flow in rows.flows])
        self._is_cycle = self.has_tail and (objective.period > 1 or not objective.is_total)
        has_few_states = spec.num_states <= _FEW_STATES and not self._is_sparse
        self._dense_moves = None
        if self._is_cycle or (self.has_tail and has_few_states):
            by_state = [stage.kernel.by_arm.transpose(2, 1, 3, 0) for stage in rows.stages]
            self._dense_moves = objective.discount_factor * np.array(by_state, order="C")
        self.origin = np.zeros(self.amounts.shape)
        self.origin_values = np.zeros(len(self.shares))
        self._origin_bound = 0.0
        self._origin_rewards = self.rewards[self.phases]
        self._origin_rewards[rows.closed.swapaxes(1, 2)] = -np.inf
        self.last_rewards = rows.stage(-1).last_rewards.T
        self._origin_rewards[-1] += self.last_rewards

    def _keep_moves(self, moves: "list[scipy.sparse.csr_array]") -> None:
        self._moves = moves
        self._discounted_moves = [self.objective.discount_factor * own for own in moves]
        self._flows = [scipy.sparse.csr_array(own.T) for own in moves]

    def _arriving(self, row: int, occupancy: Policy) -> Values:
        return self._flows[self.phases[row]] @ occupancy.ravel()

    def visits(self, response: Response) -> Float[np.ndarray, "P A C"]:
        """Return the weighted share of all the arms that takes each action in each place and phase."""
        visits = np.zeros(self.rewards.shape)
        for phase, weight, policy, distribution in zip(
            self.phases, self.weights, response.policy, response.distribution, strict=True
        ):
            visits[phase] += policy * (weight * distribution)
        return visits * self.shares

    def of_the_undecided(self, response: Response) -> "SoftDual | None":
        """Return the dual in which the types that have made up their minds keep to the `response`.

        Only the other types are solved in it, and its budgets are what the decided ones leave. It is
        exact near the response, which must be at the origin. There is none if many types are undecided.
        """
        is_mixed = functools.reduce(np.logical_or, (row.max(0) < 1 for row in response.policy))
        is_undecided = is_mixed.reshape(-1, self.num_states).any(1)
        if not 0 < is_undecided.mean() <= _FEW_UNDECIDED:
            return None
        places = np.flatnonzero(is_undecided.repeat(self.num_states))
        part = copy.copy(self)
        for name in ("rewards", "costs", "shares", "start", "origin_values", "_origin_rewards"):
            setattr(part, name, getattr(self, name).take(places, -1))
        part._keep_moves([moves[self._cells(places)][:, places] for moves in self._moves])
        if self._dense_moves is not None:
            part._dense_moves = self._dense_moves.compress(is_undecided, -1)
        mass = response.distribution[:, places] * part.shares
        spending = np.einsum(
            "hkac,hac,hc->hk", part.costs[self.phases], response.policy[..., places], mass
        )
        part.amounts = response.unspent + spending
        return part

    def _cells(self, places: Int[np.ndarray, " M"]) -> Int[np.ndarray, " cells"]:
        return (np.arange(self.rewards.shape[1])[:, None] * len(self.shares) + places).ravel()

    def _net_rewards(self, row: int, shift: Prices) -> Policy:
        if not shift[row].any():
            return self._origin_rewards[row]
        first, *others = self.costs[self.phases[row]]
        net = self._origin_rewards[row] - shift[row, 0] * first
        for price, costs in zip(shift[row, 1:], others, strict=True):
            net -= price * costs
        return net

    def bound(self, response: Response) -> float:
        """Return the dual function's value."""
        return self._origin_bound + response.rise

    def recentre(self, response: Response) -> Response:
        """Move the origin to a response, and return that response as it is seen from there."""
        values = self._after_the_last_row(response.last_values)
        for row in reversed(range(len(response.shift))):
            q_values = self._q_values(row, response.shift, values)
            if row == self.head:
                values = response.last_values + response.gains
            else:
                _, values = _soft_choice(q_values, response.temperature * self.warmth[row])
            self._origin_rewards[row] = q_values - values
        self._origin_bound = self.bound(response)
        self.origin = self.origin + response.shift
        self.origin_values = self.origin_values + response.last_values
        return response._replace(shift=0 * self.origin, rise=0.0, last_values=0 * values, gains=0.0)

    def _q_values(self, row: int, shift: Prices, next_values: Values) -> Policy:
        q_values = (self._discounted_moves[self.phases[row]] @ next_values).reshape(
            -1, len(next_values)
        )
        q_values += self._net_rewards(row, shift)
        return q_values

    def _after_the_last_row(self, values: Values) -> Values:
        return values if self.objective.is_total else (1 - RESTARTING) * values

    def _back_up(
        self, rows: range, shift: Prices, temperature: float, values: Values, policy: np.ndarray
    ) -> Values:
        """Go backward through some rows, and fill in their `policy`. Return the values of the first."""
        for row in reversed(rows):
            q_values = self._q_values(row, shift, values)
            policy[row - rows.start], values = _soft_choice(
                q_values, temperature * self.warmth[row]
            )
        return values

    def _tail_system(
        self,
        policy: Float[np.ndarray, "L A C"],
        anchors: Int[np.ndarray, " T"] | None,
        types: Int[np.ndarray, " some"] | slice = slice(None),
    ) -> Factors:
        """Factorise the system of the tail's policies, for all the types or for some."""
        phases = self.phases[self.head :]
        if self._dense_moves is None:
            return stationary_system(self._discounted_moves[phases[0]], policy[0], self.num_states)
        moves = self._dense_moves[..., types]
        if not self._is_cycle:
            return SmallSystems(moves[phases[0]], policy[0])
        chances = policy.reshape(*policy.shape[:2], -1, self.num_states).swapaxes(2, 3)
        chains = (
            np.einsum("ast,asnt->tsn", x, moves[p]) for p, x in zip(phases, chances, strict=True)
        )
        return CycleSystem(functools.reduce(np.matmul, chains), anchors)

    def _by_type(self, values: Values) -> Float[np.ndarray, "T S"]:
        return values.reshape(-1, self.num_states)

    def _anchors(self, values: Values) -> Int[np.ndarray, " T"] | None:
        """In the long run, return each type's best state. The LP may put the arms in any class."""
        if self.objective.is_total:
            return None
        return self._by_type(self.origin_values + values).argmax(1)

    def _at_anchors(self, values: Values, anchors: Int[np.ndarray, " T"] | None) -> Values | float:
        if anchors is None:
            return 0.0
        return np.take_along_axis(self._by_type(values), anchors[:, None], 1).repeat(
            self.num_states
        )

    def solve_tail(self, shift: Prices, temperature: float, values: Values) -> Tail:
        """Solve the tail by policy iteration, from a guess of its values."""
        rows = range(self.head, len(shift))
        policy = np.empty((len(rows), *self.rewards.shape[1:]))
        tolerance = 1e-9 * temperature * self.warmth[-1]
        last_miss = np.inf
        for _ in range(_MAX_POLICY_ITERATIONS):
            anchors = self._anchors(values)
            values = values - self._at_anchors(values, anchors)
            later = self._after_the_last_row(values)
            improved = self._back_up(rows, shift, temperature, later, policy)
            system = self._tail_system(policy, anchors)
            correction = system.solve(improved - values)
            constants = self._at_anchors(correction, anchors)
            gains = (1 + RESTARTING) * constants
            if (
                anchors is None
            ):  # A constant added to one type's values changes none of its choices.
                miss = np.ptp(self._by_type(correction).T.copy(), axis=0).max()
                size = abs(values + correction).max()
            else:  # A state that cannot reach the best class has a huge value, with errors to match.
                miss = (abs(improved - values - gains) - 1e-14 * abs(values)).max()
                size = np.abs(gains).max() + np.median(abs(values))
            values = values + correction - constants
            is_rounding = last_miss <= miss < 1e-11 * size
            if miss <= tolerance + 4e-16 * size or is_rounding:
                break
            last_miss = miss
        return Tail(policy, values, system, anchors, gains)

    def _first_of_the_tail(self, tail: Tail, arriving: Values) -> Values:
        """Return the mean distribution at the tail's first row, over all the times that it comes."""
        if tail.anchors is not None:
            restarts = np.eye(self.num_states)[tail.anchors].ravel()
            return (1 + RESTARTING) * tail.system.solve(restarts, "T")
        shrinkage = 1 - self.objective.discount_factor**self.objective.period
        return shrinkage * tail.system.solve(arriving, "T")

    def respond(self, shift: Prices, temperature: float, last_values: Values) -> Response:
        """Solve the arms' MDPs backward in time, and then follow the arms forward."""
        policy = np.empty((len(shift), *self.rewards.shape[1:]))
        tail = Tail(policy[self.head :], np.zeros_like(last_values), None)
        if self.has_tail:
            tail = self.solve_tail(shift, temperature, last_values)
            policy[self.head :] = tail.policy
        values = self._back_up(range(self.head), shift, temperature, tail.values, policy)
        if not self.objective.is_total:
            values = self.weights[0] * tail.gains
        rise = (self.shares * self.start) @ values + self.weights @ (shift * self.amounts).sum(1)

        distribution = np.empty(policy[:, 0].shape)
        spending = np.empty(shift.shape)
        costs = (self.costs * self.shares).reshape(*self.costs.shape[:2], -1)
        present = self.start
        for row, phase in enumerate(self.phases):
            if row == self.head:
                present = self._first_of_the_tail(tail, present)
            distribution[row] = present = np.maximum(present, 0)
            occupancy = policy[row] * present
            spending[row] = costs[phase] @ occupancy.ravel()
            present = self._arriving(row, occupancy)
        unspent = self.amounts - spending
        return Response(
            shift, temperature, rise, policy, distribution, unspent, tail.values, tail.gains
        )

    def tail_values(self, response: Response) -> Values | None:
        """Return the tail's optimal values at the origin, without smoothing, if there is a tail."""
        if not self.has_tail:
            return None
        coldest = 1e-6 * response.temperature / self.warmth[-1]
        return (
            self.origin_values
            + self.solve_tail(response.shift, coldest, response.last_values).values
        )

    def unsettled(self, response: Response) -> float:
        """Return the weighted share of the arms that has not reached the tail's mean when it begins."""
        if not self.has_tail or not self.head:
            return 0.0
        last = self.head - 1
        arriving = self._arriving(last, response.policy[last] * response.distribution[last])
        distance = abs(arriving - response.distribution[self.head]) @ self.shares
        return 2 * distance * self.attention[0] * self.objective.discount_factor ** (self.head + 1)

    def _sampled_places(
        self, response: Response, wanted: int
    ) -> tuple[Int[np.ndarray, " M"], Float[np.ndarray, " M"]]:
        """Sample types by how undecided their arms are, and return their places and weighted shares.

        At a low temperature few types are undecided, and then all of those are taken.
        """
        importance = np.zeros(len(self.shares) // self.num_states)
        for policy, distribution in zip(response.policy, response.distribution, strict=True):
            undecided = distribution * self.shares * (1 - policy.max(0))
            undecided = undecided.reshape(len(importance), -1).sum(1)
            importance += undecided / (undecided.sum() + 1e-300)
        chances = np.minimum(wanted * importance / (importance.sum() + 1e-300), 1)
        for _ in range(5):
            chances = np.minimum(chances * min(wanted / (chances.sum() + 1e-300), 10), 1)
        (types,) = np.nonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0) > 0)
        places = (types[:, None] * self.num_states + np.arange(self.num_states)).ravel()
        return places, self.shares[places] / np.repeat(chances[types], self.num_states)

    def _slopes_of_the_tail(
        self, response: Response, places: Int[np.ndarray, " M"], steps: dict[int, Step]
    ) -> Float[np.ndarray, "M prices"]:
        """Return the slopes of the values at the tail's first row, in the tail's prices."""
        policy = response.policy[self.head :, :, places]
        kinds = response.shift.shape[1]
        slopes = np.zeros((len(places), len(policy) * kinds))
        for row in reversed(range(len(policy))):
            step = steps[self.phases[self.head + row]]
            slopes, _ = slopes_one_step_back(
                *step, policy[row].T, np.arange(0), slopes, row * kinds
            )
        if not self._is_cycle:
            moves = self._discounted_moves[self.phases[-1]][self._cells(places)][:, places]
            return stationary_system(moves, policy[0], self.num_states).solve(slopes)
        types = places[:: self.num_states] // self.num_states
        anchors = self._anchors(response.last_values)
        system = self._tail_system(policy, None if anchors is None else anchors[types], types)
        return system.solve(slopes)

    def _steps_between(
        self, places: Int[np.ndarray, " M"], targets: Int[np.ndarray, " later"]
    ) -> dict[int, Step]:
        """Return each phase's step from some places to the `targets`."""
        cells = self._cells(places).reshape(-1, len(places)).T.ravel()
        return {
            phase: (self._discounted_moves[phase][cells][:, targets], self.costs[phase].T[places])
            for phase in set(self.phases.tolist())
        }

    def curvature(self, response: Response) -> Float[np.ndarray, "prices prices"]:
        """Return the dual's Hessian, estimated from a sample of the types if there are many.

        It is the covariance, over each arm's choice of action, of the Q-values' slopes in the prices,
        summed over the arms and the steps, and divided by the temperature.
        """
        rows, kinds = response.shift.shape
        hessian = np.zeros((rows * kinds, rows * kinds))
        places, shares = self._sampled_places(response, 100 + 2 * rows * kinds)
        if not len(places):
            return hessian
        pending = np.zeros((_BLOCK + self.rewards.shape[1] * len(places), len(hessian)))
        filled = 0
        if self._is_sparse:  # At any one step, the arms are in few of its states.
            places = np.flatnonzero(response.distribution[-1] > _NEGLIGIBLE_MASS)
        steps = self._steps_between(places, places)
        # These are the next values' slopes, in the prices from the `first` on.
        later_slopes = np.zeros((len(places), 0))
        first = self.head * kinds
        if self.has_tail:
            later_slopes = self._slopes_of_the_tail(response, places, steps)
        for row in reversed(range(rows)):
            if self._is_sparse:
                later = places
                places = np.flatnonzero(response.distribution[row] > _NEGLIGIBLE_MASS)
                shares = self.shares[places]
                steps = self._steps_between(places, later)
            if row * kinds < first:
                added = min(_ROWS_ADDED_AT_ONCE * kinds, first)
                later_slopes = np.hstack([np.zeros((len(later_slopes), added)), later_slopes])
                first -= added
            step = steps[self.phases[row]]
            column = row * kinds - first
            policy = response.policy[row].T[places]
            mass = policy * (shares * response.distribution[row, places])[:, None]
            cells = np.flatnonzero((mass > 1e-18) & (policy < 1))
            later_slopes, centred = slopes_one_step_back(*step, policy, cells, later_slopes, column)
            centred -= later_slopes[cells // policy.shape[1]]
            centred *= np.sqrt(self.weights[row] / self.warmth[row] * mass.ravel()[cells])[:, None]
            pending[filled : filled + len(centred), first:] = centred
            filled += len(centred)
            if filled >= _BLOCK or not row:
                block = pending[:filled, first:]
                hessian[first:, first:] += block.T @ block
                filled = 0
        return hessian / response.temperature

    def reward_within_budgets(self, response: Response) -> float:
        """Follow the response through every step, mended to meet the budgets, and return its reward.

        The LP's value lies between this reward and the bound. The reward is -inf if mending fails,
        or would take minutes, or if the steps never end.
        """
        if self.objective.steps > _MOST_STEPS_FOLLOWED or not self.objective.is_total:
            return -np.inf
        is_allowed = self.rewards > -np.inf
        rewards = np.where(is_allowed, self.rewards, 0)
        present = self.start
        total = 0.0
        number = np.arange(rewards.shape[1])[:, None]
        resting = number == is_allowed.argmax(1, keepdims=True)
        pulling = number == np.where(is_allowed, self.costs[:, 0], -1).argmax(1, keepdims=True)
        rows = row_of_step(
            np.arange(self.objective.steps), len(self.amounts), self.objective.period
        )
        for row, weight in zip(rows, self.objective.step_weights, strict=True):
            phase = self.phases[row]
            policy = response.policy[row]
            amounts = self.amounts[row]
            mass = present * self.shares
            spent = np.tensordot(self.costs[phase], policy * mass, 2)
            (excess,) = self.budgets.nearest_valid((spent - amounts)[None])
            other = pulling[phase] if (excess < 0).any() else resting[phase]
            relief = spent - np.tensordot(self.costs[phase], other * mass, 2)
            share = np.clip(excess / np.where(relief == 0, 1, relief), 0, 1).max()
            if self.budgets.violation((spent - share * relief - amounts)[None]).max() > 1e-12:
                return -np.inf
            occupancy = ((1 - share) * policy + share * other) * present
            total += weight * (occupancy * rewards[phase]).sum(0) @ self.shares
            present = self._arriving(row, occupancy)
        return total + weight * (occupancy * self.last_rewards).sum(0) @ self.shares
