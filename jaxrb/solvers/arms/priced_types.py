"""At given prices a fleet's types are separate MDPs. Solve them as a batch, by policy iteration."""

import math
from typing import NamedTuple

import gmpy2
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.model.spec import Spec
from jaxrb.solvers.arms import chains
from jaxrb.solvers.arms.elimination import Elimination, sparse_order
from jaxrb.solvers.arms.precise import MAX_WORK, depth, exits_of
from jaxrb.solvers.arms.priced import SolverError, invert_each

# A policy with several classes is valued with this discount rate, which ranks them by their gains.
_LEAK = 1e-12
# The types are evaluated in groups that have about so many probabilities.
_ENTRIES_AT_ONCE = 500_000
_ROUNDING = 4 * np.finfo(float).eps


class TypeValues(NamedTuple):
    """The types' values at some prices. No policy's gain exceeds the type's own by more than `excess`."""

    reduced_costs: Float[np.ndarray, "*T S A"]
    bias: Float[np.ndarray, "*T S"]
    excess: Float[np.ndarray, "*T"]


class _PreciseType:
    """One type in as many digits as its rarest passage needs, with a discount very near 1."""

    def __init__(self, transitions: Float[np.ndarray, "S A S"], spread: float) -> None:
        self.patience = depth(transitions) + math.ceil(math.log2(spread)) + 128
        self.bits = 2 * self.patience + 256
        self.order, products = sparse_order(transitions.sum(1) > 0)
        self.cost = products * max(self.bits / 1000, 0.5) ** 1.5
        self.work = 0.0
        with gmpy2.context(precision=self.bits):
            self.exits = exits_of(transitions)

    def _eliminated(self, policy: Int[np.ndarray, " S"], leak: object) -> Elimination:
        self.work += self.cost
        if max(self.work, 20 * self.cost) > MAX_WORK:
            raise SolverError(
                f"float64 is not enough, and a type is too large and dense for {self.bits:,} bits"
            )
        return Elimination(
            [row[a] for row, a in zip(self.exits, policy, strict=True)], self.order, leak
        )

    def solve(
        self, net_rewards: Float[np.ndarray, "S A"], policy: Int[np.ndarray, " S"]
    ) -> tuple[Int[np.ndarray, " S"], Float[np.ndarray, " S"], TypeValues]:
        """Run policy iteration. Return the policy, the law of its best class, and its values."""
        with gmpy2.context(precision=self.bits):
            leak = gmpy2.exp2(-self.patience)
            states = np.arange(len(policy))
            net_rewards = np.vectorize(gmpy2.mpfr, otypes=[object])(net_rewards)
            noise = gmpy2.exp2(-self.patience - 64)
            while True:
                earned = net_rewards[states, policy]
                v = self._eliminated(policy, leak).values(earned.tolist())
                drift = [
                    [sum(p * (v[t] - v[s]) for t, p in row.items()) for row in rows]
                    for s, rows in enumerate(self.exits)
                ]
                values = net_rewards + np.array(drift, object)
                beaten = values.max(1) > values[states, policy] + noise * abs(earned).max()
                if not beaten.any():
                    break
                policy = np.where(beaten, values.argmax(1), policy)
            laws = [
                np.array([law.get(s, 0) for s in range(len(states))], dtype=np.dtype(object))
                / gmpy2.mpfr(sum(law.values()))
                for law in self._eliminated(policy, 0).classes()
            ]
            law = max(laws, key=lambda law: law @ earned)
            self.bias = np.array(v) - law @ v
            found = (
                values.max(1, keepdims=True) - values,
                self.bias,
                np.array(values.max() - law @ earned),
            )
            return policy, law.astype(float), TypeValues(*(x.astype(float) for x in found))


class PricedTypes:
    """Each type's best policy and the law of its best class, kept from one price to the next.

    A policy's values are linear in the prices, so only the types whose policy is beaten are solved again.
    """

    def __init__(self, spec: Spec) -> None:
        self._kernel = spec.kernel.types_apart()
        self._allowed = spec.by_type(spec.allowed)
        parts = np.concatenate([spec.finite_rewards[..., None], spec.budgets.costs], -1)
        self._parts = spec.by_type(parts)
        count, size, _, parts = self._parts.shape
        self.policy = np.zeros((count, size), np.int8)
        self.law = np.zeros((count, size))
        # Each type's long-run reward, and then its spending.
        self.totals = np.zeros((count, parts))
        self._q_coefficients, self._sizes = np.zeros((2, *self._parts.shape))
        self._bias = np.zeros((count, size, parts))
        self._several = np.ones(count, bool)
        self._precise: dict[int, _PreciseType] = {}
        self._precise_values: dict[int, TypeValues] = {}

    @property
    def precise_bias(self) -> dict[int, np.ndarray]:
        """The values of the types that are solved in more digits, in those digits."""
        return {t: kind.bias for t, kind in self._precise.items()}

    def _taken(self, array: np.ndarray, rows: Int[np.ndarray, " R"]) -> np.ndarray:
        """Select the entries of the actions that the policies of these types take."""
        return array[rows[:, None], np.arange(array.shape[1]), self.policy[rows]]

    def _evaluate(
        self, rows: Int[np.ndarray, " R"], coefficients: Float[np.ndarray, " parts"]
    ) -> None:
        """Evaluate these types' policies, separately for the reward and for each kind of cost."""
        together = max(_ENTRIES_AT_ONCE // self._allowed[0].size // self.law.shape[1], 1)
        for first in range(0, len(rows), together):
            self._evaluate_together(rows[first : first + together], coefficients)

    def _evaluate_together(
        self, rows: Int[np.ndarray, " R"], coefficients: Float[np.ndarray, " parts"]
    ) -> None:
        each = np.arange(len(rows))
        states = np.arange(self.law.shape[1])
        # Indexing has copied the moves. Their diagonal is summed from the exits, which loses no digits.
        drift = self._kernel[rows].by_arm
        chain = drift[each[:, None], states, self.policy[rows]]
        drift[:, states, :, states] = 0
        drift[:, states, :, states] = -(drift @ np.ones(len(states))).swapaxes(0, 1)
        earned = self._taken(self._parts, rows)
        leaders = chains.class_leaders(chain)
        several = chains.count_classes(leaders) > 1
        root = leaders.max(-1)
        rates = several[:, None, None] * _LEAK * np.eye(len(states))
        rates -= drift[each[:, None], states, self.policy[rows]]

        def bias_from(root: np.ndarray) -> np.ndarray:
            system = rates.copy()
            system[each, :, root] = 1  # The bias is 0 at the root, and the gain takes its place.
            inverse = invert_each(system)
            bias = inverse @ earned
            bias += inverse @ (earned - system @ bias)
            bias[each, root] = 0
            return bias

        bias = bias_from(root)
        if several.any():
            root = np.where(leaders >= 0, np.nan_to_num(bias @ coefficients), -np.inf).argmax(-1)
            bias = bias_from(root)
        shape = (len(rows), *self._parts.shape[1:])
        drift = drift.reshape(len(rows), -1, len(states))
        self._q_coefficients[rows] = self._parts[rows] + (drift @ bias).reshape(shape)
        self._sizes[rows] = abs(self._parts[rows]) + (abs(drift) @ abs(bias)).reshape(shape)
        self._bias[rows] = bias
        self._several[rows] = several
        self.law[rows] = chains.stationary(chain, root)
        self.totals[rows] = (self.law[rows, None] @ earned)[:, 0]

    def _at(
        self, rows: np.ndarray | slice, coefficients: Float[np.ndarray, " parts"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Q-values at the prices in `coefficients`, and a bound on their rounding."""
        lines = self._q_coefficients[rows]
        sizes = self._sizes[rows]
        values, noise = (
            x.reshape(-1, len(coefficients)) @ by
            for x, by in ((lines, coefficients), (sizes, _ROUNDING * abs(coefficients)))
        )
        return np.where(
            self._allowed[rows], values.reshape(lines.shape[:-1]), -np.inf
        ), noise.reshape(lines.shape[:-1])

    def rest(self) -> None:
        """Set every type's policy to the first action that each state allows."""
        self.policy[:] = self._allowed.argmax(-1)
        self._evaluate(np.arange(len(self.law)), np.eye(self.totals.shape[1])[0])

    def charge(self, prices: Float[np.ndarray, " K"]) -> None:
        """Make every type's policy optimal at these prices."""
        coefficients = np.r_[1, -prices]
        floats = np.ones(len(self.law), bool)
        floats[list(self._precise)] = False
        rows = np.flatnonzero(floats)
        stale = np.flatnonzero(floats & self._several)
        for _ in range(4 * self.law.shape[1] + 30):
            if len(stale):
                self._evaluate(stale, coefficients)
            values, noise = self._at(
                slice(None) if len(rows) == len(floats) else rows, coefficients
            )
            present = self.policy[rows, :, None]
            gains = values - 16 * noise - np.take_along_axis(values + 16 * noise, present, -1)
            beaten = (gains > 0).reshape(len(rows), self._allowed[0].size).any(-1)
            if not len(rows := rows[beaten]):
                break
            gains = gains[beaten]
            stale = rows
            self.policy[rows] = np.where(gains.max(-1) > 0, gains.argmax(-1), self.policy[rows])
        else:
            self._evaluate(stale, coefficients)
        for t, kind in self._precise.items():
            net_rewards = np.where(self._allowed[t], self._parts[t] @ coefficients, -np.inf)
            self.policy[t], self.law[t], self._precise_values[t] = kind.solve(
                net_rewards, self.policy[t]
            )
            self.totals[t] = self.law[t] @ self._taken(self._parts, np.array([t]))[0]

    def values(self, prices: Float[np.ndarray, " K"]) -> TypeValues:
        """Return the types' values at the prices that were last charged."""
        coefficients = np.r_[1, -prices]
        values, noise = self._at(slice(None), coefficients)
        bias = self._bias @ coefficients
        excess = (values + noise).max((1, 2)) - self.totals @ coefficients
        found = TypeValues(
            values.max(-1, keepdims=True) - values,
            bias - (self.law * bias).sum(-1, keepdims=True),
            excess,
        )
        for t, own in self._precise_values.items():
            for field, new in zip(found, own, strict=True):
                field[t] = new
        return found

    def solve_in_more_digits(self, doubtful: Bool[np.ndarray, " T"]) -> bool:
        """Solve these types in more digits from now on, and say whether any of them is new to that."""
        new = set(np.flatnonzero(doubtful).tolist()) - set(self._precise)
        for t in sorted(new):
            sizes = abs(self._parts[t, ..., 0])
            spread = sizes.max() / sizes[sizes > 0].min() if sizes.any() else 1.0
            self._precise[t] = _PreciseType(self._kernel[t].dense, spread)
        return bool(new)
