"""One sparse arm that is charged a price for each pull: its policies' values, and its best policy.

Write G = I - P for a policy's chain. Its gain g and its relative values h solve

    g + leak h + G h = rewards,    h(root) = 0.

The leak is (1 - discount) / discount. For the long-run average it is tiny, and only ranks the classes of a
policy that has several. Without the root's row and column, the system is one that `Factors` can solve.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxrb.model.sparse import Matrix, SparseMoves
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms.priced import SolverError
from jaxrb.solvers.arms.sparse_systems import Factors

LONG_RUN_LEAK = 1e-12
ROUNDING = 1e-13  # A Q-value is known to this share of the terms that it is made of.
_BETTER_ROOT = 1000  # The root moves to a state that is visited so many times as often.
_MAX_ITERATIONS = 300
_MOST_SWEEPS = 256
_HEAD_START = 8
Pulls = Bool[np.ndarray, " S"]


class Chain:
    """A policy's chain, factorised. Its root is a state that is visited often, which keeps the digits.

    Attributes:
        root: The state whose relative value is 0.
        law: The share of the time that is spent in each state, from the root on.
    """

    def __init__(self, generator: Matrix, leak: float, root: int) -> None:
        self._generator = generator
        self._leak = leak
        visits = self._rooted_at(root)
        for _ in range(3):
            if visits.max() > _BETTER_ROOT:
                visits = self._rooted_at(int(visits.argmax()))
        self.law = visits / visits.sum()

    def _rooted_at(self, root: int) -> Float[np.ndarray, " S"]:
        """Factorise the chain, and return the visits to each state between two visits to the root."""
        self.root = root
        self._is_root = np.arange(self._generator.shape[0]) == root
        others = scipy.sparse.diags_array(1.0 * ~self._is_root)
        diagonal = scipy.sparse.diags_array(np.where(self._is_root, 1, self._leak))
        self.factors = Factors(others @ self._generator @ others + diagonal)
        leaving = -self._generator[[root]].toarray()[0]
        return np.maximum(self.factors.solve(np.where(self._is_root, 1, leaving), "T"), 0)

    def before_the_root(
        self, rewards: Float[np.ndarray, "S *sides"]
    ) -> Float[np.ndarray, "S *sides"]:
        """Return what is earned from each state until the arm comes to the root."""
        total = self.factors.solve(rewards)
        total[self.root] = 0
        return total

    def values(self, rewards: Float[np.ndarray, "S *sides"]) -> Float[np.ndarray, "S *sides"]:
        """Return the relative values h."""
        centred = rewards - self.law @ rewards
        values = self.before_the_root(centred)
        residual = centred - self._leak * values - self._generator @ values
        return values + self.before_the_root(residual - self.law @ residual)

    def other_class(self, state: int) -> int | None:
        """Return a busy state of the class in which an arm from `state` ends, if that is not the root's."""
        visits = self.factors.solve(1.0 * (np.arange(len(self.law)) == state), "T")
        return int(visits.argmax()) if self._leak * visits.sum() > 0.01 else None

    def stationary(self) -> Float[np.ndarray, " S"]:
        """Return the law of the root's class, with the effect of a tiny leak taken out."""
        law = self.law + self.factors.solve(self._leak * self.law * ~self._is_root, "T")
        return np.maximum(law, 0) / np.maximum(law, 0).sum()


class Best(NamedTuple):
    """An optimal policy, its chain and its relative values."""

    pull: Pulls
    chain: Chain
    values: Float[np.ndarray, " S"]


class SparseArm:
    """One instance's arm. It remembers its last root, which usually suits the next policy too."""

    def __init__(
        self, exits: SparseMoves, allowed: Bool[np.ndarray, "S 2"], leak: float, root: int
    ) -> None:
        self.exits = exits
        # The diagonal is summed from the exits, since 1 - P(s, s) would lose digits.
        self.generator = -exits.with_staying(-exits.sums).rows
        self._sizes = abs(self.generator)
        self.allowed = allowed
        self.leak = leak
        self._states = np.arange(len(allowed))
        self._root = root

    @classmethod
    def of(cls, spec: Spec, discount: float = 1.0) -> Self:
        exits = SparseMoves.listing(*spec.kernel.exits(), spec.num_states)
        leak = max((1 - discount) / discount, LONG_RUN_LEAK)
        return cls(exits, spec.allowed, leak, int(spec.start.argmax()))

    def taken(self, by_action: Float[np.ndarray, "S 2"], pull: Pulls) -> Float[np.ndarray, " S"]:
        return np.where(pull, by_action[:, 1], by_action[:, 0])

    def chain(self, pull: Pulls) -> Chain:
        chain = Chain(self.generator[2 * self._states + pull], self.leak, self._root)
        self._root = chain.root
        return chain

    def q_values(
        self, rewards: Float[np.ndarray, "S 2"], values: Float[np.ndarray, " S"]
    ) -> Float[np.ndarray, "S 2"]:
        """Return each action's reward, plus the change in the relative value that it leads to."""
        return rewards - (self.generator @ values).reshape(-1, 2)

    def noise(
        self, rewards: Float[np.ndarray, "S 2"], values: Float[np.ndarray, " S"]
    ) -> Float[np.ndarray, " S"]:
        """Return how much the two Q-values of each state may differ by rounding alone."""
        sizes = (self._sizes @ abs(values)).reshape(-1, 2) + np.where(self.allowed, abs(rewards), 0)
        return ROUNDING * (sizes[:, 0] + sizes[:, 1])

    def _evaluated(self, rewards: Float[np.ndarray, "S 2"], pull: Pulls) -> Best:
        """Evaluate a policy, from a root in its best class."""
        earned = self.taken(rewards, pull)
        chain = self.chain(pull)
        values = chain.values(earned)
        # A better class has values of the order of 1 / leak.
        may_be_better = self.leak * values.max() > 1e-10 * (chain.law @ abs(earned))
        if self.leak == LONG_RUN_LEAK and may_be_better:
            root = chain.other_class(int(values.argmax()))
            if root is not None:
                self._root = root
                chain = self.chain(pull)
                values = chain.values(earned)
        return Best(pull, chain, values)

    def _improving(self, rewards: Float[np.ndarray, "S 2"], pull: Pulls) -> Iterator[Best | None]:
        """Run policy iteration. Yield nothing for each policy that is beaten, and then the best one."""
        for turn in range(_MAX_ITERATIONS):
            found = self._evaluated(rewards, pull)
            noise = self.noise(rewards, found.values)
            gain = found.chain.law @ self.taken(rewards, pull)
            values = found.values
            # Policy iteration may move a threshold by only one state. Each sweep moves it by one more.
            for sweep in range(min(2 ** max(turn - 2, 0), _MOST_SWEEPS)):
                q_values = self.q_values(rewards, values)
                is_beaten = self.taken(q_values, ~pull) > self.taken(q_values, pull) + noise
                if not sweep and not is_beaten.any():
                    yield found
                pull = pull ^ is_beaten
                values = (values + self.taken(q_values, pull) - gain) / (1 + self.leak)
            yield None

    def best(self, rewards: Float[np.ndarray, "S 2"], pull: Pulls | None = None) -> Best:
        """Find an optimal policy, by default from the one that pulls wherever it may.

        If that is slow, a threshold is creeping through the states. A second search then joins in, which
        starts from the other end.

        Raises:
            SolverError: If the policy does not settle.
        """
        pull = self.allowed[:, 1] if pull is None else pull
        opposite = ~self.allowed[:, 0] if pull.mean() > 0.5 else self.allowed[:, 1]
        first = self._improving(rewards, pull)
        in_turns = zip(first, self._improving(rewards, opposite), strict=False)
        turns = itertools.chain(
            itertools.islice(first, _HEAD_START), itertools.chain.from_iterable(in_turns)
        )
        if found := next(filter(None, turns), None):
            return found
        raise SolverError("its policy did not settle")
