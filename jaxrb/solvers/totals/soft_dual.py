"""The LP's dual for a horizon or a discount, smoothed so that Newton's method can minimise it.

At prices p, each arm solves its own MDP, in which the maximum over the actions is replaced by
temperature * logsumexp(Q / temperature). The dual function is

    f(p) = sum over t of w_t p_t . b_t  +  the arms' mean value at the start,

where w_t is the step's weight and b_t its budget. It is convex, it bounds every policy's reward, and
its gradient in p_t is w_t times the unspent budget. One evaluation takes time in proportion to the steps
and to the non-zero transitions.

A discounted problem may have fewer rows of prices than steps. The last row then stands for all the
steps that remain, the tail, whose budget need only hold on their discounted average.

In this module the actions come before the places, which is faster, and a budget's unit is its
largest cost.
"""

import copy
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.model.limits import MAX_STATES
from jaxrb.model.objective import TAIL
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms import sparse_systems

Prices = Float[np.ndarray, "H K"]
Policy = Float[np.ndarray, "A C"]
Values = Float[np.ndarray, " C"]
Factors = Any  # This is scipy's SuperLU, whose module is slow to import.
# An action that is worse than the best by this many temperatures is never taken.
_OUT_OF_REACH = 50.0
_BLOCK = (
    512  # The Hessian's terms are added so many at a time, since one product is the fastest way.
)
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
        last_values: The tail's values, less those at the origin.
    """

    shift: Prices
    temperature: float
    rise: float
    policy: Float[np.ndarray, "H A C"]
    distribution: Float[np.ndarray, "H C"]
    unspent: Prices
    last_values: Values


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


def _stationary_system(
    discounted_moves: "scipy.sparse.csr_array", policy: Policy, states: int
) -> Factors:
    """Factorise I - discount P for a policy that never changes, among types of so many `states`."""
    choices, places = policy.shape
    cells = (np.tile(np.arange(places), choices), np.arange(policy.size))
    chain = scipy.sparse.csr_array((policy.ravel(), cells)) @ discounted_moves
    system = scipy.sparse.eye_array(places) - chain
    if states > MAX_STATES:
        return sparse_systems.Factors(system)
    return scipy.sparse.linalg.splu(system.tocsc(), permc_spec="NATURAL", panel_size=1)


class _SmallSystems:
    """The same factors for many types of few states, by elimination on all the types at once.

    The matrices are diagonally dominant, so no pivoting is needed.
    """

    def __init__(self, discounted_moves: Float[np.ndarray, "A S S T"], policy: Policy) -> None:
        choices, size, _, types = discounted_moves.shape
        chances = policy.reshape(choices, types, size).swapaxes(1, 2).copy()
        system = np.eye(size)[..., None] - np.einsum("ast,asnt->snt", chances, discounted_moves)
        # This is Gauss and Jordan's method, which leaves the inverse in the matrix's place.
        for k in range(size):
            pivot = 1 / system[k, k]
            system[k, k] = 1
            system[k] *= pivot
            for row in set(range(size)) - {k}:
                factor = system[row, k].copy()
                system[row, k] = 0
                system[row] -= factor * system[k]
        self._inverse = system

    def solve(self, target: Values, transposed: str = "N") -> Values:
        inverse = self._inverse if transposed == "N" else self._inverse.swapaxes(0, 1)
        by_state = target.reshape(-1, len(inverse)).T.copy()
        return np.einsum("snt,nt->st", inverse, by_state).T.ravel()


class SoftDual:
    """The dual of one instance, with a given number of rows of prices.

    Prices and values are measured from an origin, which `recentre` moves. Near the solution they
    are then small, so that rounding does not blur the differences that a low temperature magnifies.

    Attributes:
        origin: The prices at the origin.
        origin_values: The tail's values there.
    """

    def __init__(self, spec: Spec, rows: int) -> None:
        objective = spec.objective
        budgets = spec.budgets.over(rows)
        self.objective = objective
        self.num_states = spec.num_states
        self._is_sparse = spec.kernel.is_sparse
        self.weights = objective.row_weights(rows)
        self.has_tail = objective.has_tail(rows)
        # Misses are averaged with these weights. A heavy tail may not hide those of the first steps,
        # which are hard to mend once the temperature has fallen.
        self.attention = np.minimum(self.weights, rows) / np.minimum(self.weights, rows).sum()
        # A step of little weight hardly shows in the dual, so it is kept warmer, and easier to solve.
        self.warmth = np.maximum(objective.discount_factor ** np.arange(rows), TAIL) ** -0.5
        self.rewards = np.ascontiguousarray(spec.rewards.T)
        self.units = budgets.units
        self.budgets = budgets
        self.costs = np.ascontiguousarray((budgets.costs / self.units).T)
        self.amounts = budgets.amounts / self.units
        self.shares = spec.place_weights
        self.start = spec.start.ravel()
        by_action = np.arange(self.rewards.size).reshape(spec.rewards.shape).T.ravel()
        self._moves = scipy.sparse.csr_array(spec.kernel.flow_matrix().T)[by_action]
        self._discounted_moves = objective.discount_factor * self._moves
        self._flow = scipy.sparse.csr_array(self._moves.T)
        self._small_moves = None
        if self.has_tail and spec.num_states <= _FEW_STATES and not self._is_sparse:
            by_state = spec.kernel.by_arm.transpose(2, 1, 3, 0)
            self._small_moves = np.ascontiguousarray(objective.discount_factor * by_state)
        self.origin = np.zeros(self.amounts.shape)
        self.origin_values = np.zeros(len(self.shares))
        self._origin_bound = 0.0
        is_closed = budgets.closed(spec.allowed).swapaxes(1, 2)
        self._origin_rewards = np.ascontiguousarray(np.where(is_closed, -np.inf, self.rewards))
        self.last_rewards = spec.last_rewards.T
        self._origin_rewards[-1] += self.last_rewards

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
        cells = (np.arange(len(self.rewards))[:, None] * len(self.shares) + places).ravel()
        part = copy.copy(self)
        for name in ("rewards", "costs", "shares", "start", "origin_values", "_origin_rewards"):
            setattr(part, name, getattr(self, name).take(places, -1))
        part._moves = self._moves[cells][:, places]
        if self._small_moves is not None:
            part._small_moves = self._small_moves.compress(is_undecided, -1)
        part._discounted_moves = self.objective.discount_factor * part._moves
        part._flow = scipy.sparse.csr_array(part._moves.T)
        mass = response.distribution[:, places] * part.shares
        spending = np.einsum("kac,hac,hc->hk", part.costs, response.policy[..., places], mass)
        part.amounts = response.unspent + spending
        return part

    def _net_rewards(self, row: int, shift: Prices) -> Policy:
        if not shift[row].any():
            return self._origin_rewards[row]
        net = self._origin_rewards[row] - shift[row, 0] * self.costs[0]
        for price, costs in zip(shift[row, 1:], self.costs[1:], strict=True):
            net -= price * costs
        return net

    def bound(self, response: Response) -> float:
        """Return the dual function's value."""
        return self._origin_bound + response.rise

    def recentre(self, response: Response) -> Response:
        """Move the origin to a response, and return that response as it is seen from there."""
        values = response.last_values
        rows = len(response.shift)
        for row in reversed(range(rows)):
            q_values = self._q_values(self._net_rewards(row, response.shift), values)
            if row < rows - self.has_tail:
                _, values = _soft_choice(q_values, response.temperature * self.warmth[row])
            self._origin_rewards[row] = q_values - values
        self._origin_bound = self.bound(response)
        self.origin = self.origin + response.shift
        self.origin_values = self.origin_values + response.last_values
        return response._replace(shift=0 * self.origin, rise=0.0, last_values=0 * values)

    def _q_values(self, net_rewards: Policy, next_values: Values) -> Policy:
        q_values = (self._discounted_moves @ next_values).reshape(net_rewards.shape)
        q_values += net_rewards
        return q_values

    def solve_tail(
        self, shift: Prices, temperature: float, values: Values
    ) -> tuple[Policy, Values, Factors]:
        """Solve the tail by policy iteration, from a guess of its values.

        Returns:
            The tail's policy, its values, and the factors of that policy's linear system.
        """
        net = self._net_rewards(-1, shift)
        last_miss = np.inf
        for _ in range(_MAX_POLICY_ITERATIONS):
            policy, improved = _soft_choice(self._q_values(net, values), temperature)
            if self._small_moves is None:
                system = _stationary_system(self._discounted_moves, policy, self.num_states)
            else:
                system = _SmallSystems(self._small_moves, policy)
            correction = system.solve(improved - values)
            values = values + correction
            # A constant added to one type's values changes none of its choices.
            miss = np.ptp(correction.reshape(-1, self.num_states).T.copy(), axis=0).max()
            is_rounding = last_miss <= miss < 1e-11 * abs(values).max()
            if miss <= 1e-9 * temperature + 4e-16 * abs(values).max() or is_rounding:
                break
            last_miss = miss
        return policy, values, system

    def respond(self, shift: Prices, temperature: float, last_values: Values) -> Response:
        """Solve the arms' MDPs backward in time, and then follow the arms forward."""
        head = len(shift) - self.has_tail
        policy = np.empty((len(shift), *self.rewards.shape))
        values = np.zeros_like(last_values)
        if self.has_tail:
            policy[-1], values, system = self.solve_tail(
                shift, temperature * self.warmth[-1], last_values
            )
        last_values = values
        for row in reversed(range(head)):
            q_values = self._q_values(self._net_rewards(row, shift), values)
            policy[row], values = _soft_choice(q_values, temperature * self.warmth[row])
        rise = (self.shares * self.start) @ values + self.weights @ (shift * self.amounts).sum(1)

        distribution = np.empty(policy[:, 0].shape)
        spending = np.empty(shift.shape)
        costs = (self.costs * self.shares).reshape(shift.shape[1], -1)
        present = self.start
        for row in range(len(shift)):
            if row == head:
                present = (1 - self.objective.discount_factor) * system.solve(present, "T")
            distribution[row] = present = np.maximum(present, 0)
            occupancy = (policy[row] * present).ravel()
            spending[row] = costs @ occupancy
            present = self._flow @ occupancy
        unspent = self.amounts - spending
        return Response(shift, temperature, rise, policy, distribution, unspent, last_values)

    def tail_values(self, response: Response) -> Values | None:
        """Return the tail's optimal values at the origin, without smoothing, if there is a tail."""
        if not self.has_tail:
            return None
        _, values, _ = self.solve_tail(
            response.shift, 1e-6 * response.temperature, response.last_values
        )
        return self.origin_values + values

    def unsettled(self, response: Response) -> float:
        """Return the weighted share of the arms that has not reached the tail's mean when it begins."""
        if not self.has_tail:
            return 0.0
        arriving = self._flow @ (response.policy[-2] * response.distribution[-2]).ravel()
        distance = abs(arriving - response.distribution[-1]) @ self.shares
        return (
            2 * distance * self.attention[0] * self.objective.discount_factor ** len(self.weights)
        )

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

    def _moves_between(
        self, places: Int[np.ndarray, " M"], targets: Int[np.ndarray, " later"]
    ) -> "scipy.sparse.csr_array":
        cells = np.arange(len(self.rewards))[:, None] * len(self.shares) + places
        return self._discounted_moves[cells.ravel()][:, targets]

    def curvature(self, response: Response) -> Float[np.ndarray, "prices prices"]:
        """Return the dual's Hessian, estimated from a sample of the types if there are many.

        It is the covariance, over each arm's choice of action, of the Q-values' slopes in the prices,
        summed over the arms and the steps, and divided by the temperature.
        """
        rows, kinds = response.shift.shape
        choices = len(self.rewards)
        hessian = np.zeros((rows * kinds, rows * kinds))
        places, shares = self._sampled_places(response, 100 + 2 * rows * kinds)
        if not len(places):
            return hessian
        later_slopes = np.zeros((len(places), 0))  # The next values' slopes, in the later prices.
        pending = np.zeros((_BLOCK + choices * len(places), len(hessian)))
        filled = 0
        moves = self._moves_between(places, places)
        for row in reversed(range(rows)):
            if self._is_sparse:  # At any one step, the arms are in few of its states.
                later = places
                places = np.flatnonzero(response.distribution[row] > _NEGLIGIBLE_MASS)
                shares = self.shares[places]
                is_tail = self.has_tail and row == rows - 1
                moves = self._moves_between(places, places if is_tail else later)
            costs = np.moveaxis(self.costs[..., places], 0, -1)
            policy = response.policy[row][:, places]
            # The parts of the Q-values' slopes are those in this row's prices and in the later ones.
            if self.has_tail and row == rows - 1:
                spending = np.einsum("ac,ack->ck", policy, costs)
                future = moves @ _stationary_system(moves, policy, self.num_states).solve(spending)
                parts = [costs + future.reshape(costs.shape)]
            else:
                parts = [costs, (moves @ later_slopes).reshape(choices, len(places), -1)]
            later_slopes = np.hstack([np.einsum("ac,acp->cp", policy, part) for part in parts])
            mass = policy * (shares * response.distribution[row, places])
            action, place = np.nonzero((mass > 1e-18) & (policy < 1))
            centred = np.hstack([part[action, place] for part in parts]) - later_slopes[place]
            centred *= np.sqrt(self.weights[row] / self.warmth[row] * mass[action, place])[:, None]
            pending[filled : filled + len(centred), row * kinds :] = centred
            filled += len(centred)
            if filled >= _BLOCK or not row:
                block = pending[:filled, row * kinds :]
                hessian[row * kinds :, row * kinds :] += block.T @ block
                filled = 0
        return hessian / response.temperature

    def reward_within_budgets(self, response: Response) -> float:
        """Follow the response through every step, mended to meet the budgets, and return its reward.

        The LP's value lies between this reward and the bound. The reward is -inf if mending fails,
        or would take minutes.
        """
        if self.objective.steps > _MOST_STEPS_FOLLOWED:
            return -np.inf
        is_allowed = self.rewards > -np.inf
        rewards = np.where(is_allowed, self.rewards, 0)
        present = self.start
        total = 0.0
        number = np.arange(len(rewards))[:, None]
        resting = number == is_allowed.argmax(0)
        pulling = number == np.where(is_allowed, self.costs[0], -1).argmax(0)
        for step, weight in enumerate(self.objective.step_weights):
            row = min(step, len(self.amounts) - 1)
            policy = response.policy[row]
            amounts = self.amounts[row]
            mass = present * self.shares
            spent = np.tensordot(self.costs, policy * mass, 2)
            (excess,) = self.budgets.nearest_valid((spent - amounts)[None])
            other = pulling if (excess < 0).any() else resting
            relief = spent - np.tensordot(self.costs, other * mass, 2)
            share = np.clip(excess / np.where(relief == 0, 1, relief), 0, 1).max()
            if self.budgets.violation((spent - share * relief - amounts)[None]).max() > 1e-12:
                return -np.inf
            occupancy = ((1 - share) * policy + share * other) * present
            total += weight * (occupancy * rewards).sum(0) @ self.shares
            present = self._flow @ occupancy.ravel()
        return total + weight * (occupancy * self.last_rewards).sum(0) @ self.shares
