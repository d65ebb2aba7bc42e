"""One step of dynamic programming over all the count vectors of N arms.

A value function has a number for each count vector, which is minus infinity where the budget cannot
be met.
"""

import abc
import functools
import math

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrb.analysis.count_space import how_many, number_of_sum, vectors
from jaxrb.engine.quota import quota_for
from jaxrb.model.errors import InputError
from jaxrb.model.population import apportion
from jaxrb.model.spec import Spec

MAX_BYTES = 6 * 2**30
MAX_OPERATIONS_PER_SWEEP = 3 * 10**11
# An operation of plain NumPy takes about as long as this many in a matrix product.
ELEMENTWISE = 100

Values = Float[np.ndarray, " X"]


def _about(number: int) -> str:
    return f"{number:,}" if number < 10**9 else f"about 10^{math.log10(number):.0f}"


def earned_by(
    counts: Int[np.ndarray, "I S"], rewards: Float[np.ndarray, "... S"]
) -> Float[np.ndarray, " I"]:
    return (counts * np.where(counts > 0, rewards, 0)).sum(1)


def after_a_jump(arms: int, size: int) -> Int[np.ndarray, "X S S"]:
    """Return the number of each count vector once an arm has jumped from one state to another."""
    grown = number_of_sum(vectors(arms - 1, size), np.eye(size, dtype=int))
    after = np.tile(np.arange(how_many(arms, size))[:, None, None], (1, size, size))
    after[grown, np.arange(size)] = grown[:, None]
    return after


class Backups(abc.ABC):
    """The Bellman operator of N arms. Making one is quick, and refuses a size that would not fit."""

    operations: int

    def __init__(self, spec: Spec, arms: int, centre: float) -> None:
        """Measure the rewards from `centre`, so that a large constant in them costs no digits."""
        self.spec = spec
        self.arms = arms
        self.rewards = (spec.rewards.reshape(spec.cell_shape) - centre) / arms
        self.quota = quota_for(spec.budgets, arms, spec.forces_spending)
        self.members = apportion(spec.weights, arms).tolist()
        # With rates, a backup is one tick of a clock that is as fast as all the arms could be.
        fastest = spec.kernel.fastest
        self.clock = 1.0 if fastest is None else arms * (float(fastest) or 1)
        memory, self.operations = self._needs()
        if memory > MAX_BYTES or self.operations > MAX_OPERATIONS_PER_SWEEP:
            count = math.prod(how_many(n, spec.num_states) for n in self.members)
            raise InputError(
                f"S={spec.num_states} and N={arms:,} is too large to solve exactly: {_about(count)} count "
                f"vectors, {_about(memory >> 20)} MiB (limit {MAX_BYTES >> 20:,}) and "
                f"{_about(self.operations)} operations a sweep (limit "
                f"{MAX_OPERATIONS_PER_SWEEP:.0e}). Use fewer arms."
            )

    @abc.abstractmethod
    def _needs(self) -> tuple[int, int]:
        """Estimate the bytes of memory, and the operations in one sweep."""

    @abc.abstractmethod
    def improve(self, value: Values, step: int = 0) -> Values:
        """Return the best reward now plus the expected `value` of the next counts."""

    def last_values(self) -> Values:
        """Return the terminal reward per arm of each count vector."""
        size = self.spec.num_states
        terminal = (
            np.zeros(size * len(self.members)) if self.spec.terminal is None else self.spec.terminal
        )
        by_type = (
            vectors(n, size) @ row
            for n, row in zip(self.members, terminal.reshape(-1, size), strict=True)
        )
        return functools.reduce(np.add.outer, by_type).ravel() / self.arms

    def chances(self, law: np.ndarray | None, placed: np.ndarray | None = None) -> Values:
        """Return the chance of each count vector, if each type's arms draw from its row of `law`.

        The arms that are `placed` in each type's states do not draw.
        """
        shape = (len(self.members), self.spec.num_states)
        law = np.ones(shape) if law is None else law.reshape(shape)
        placed = np.zeros(shape, int) if placed is None else placed

        def of_type(row: np.ndarray, fixed: np.ndarray, arms: int) -> np.ndarray:
            drawn = vectors(arms, len(row)) - fixed
            is_possible = (drawn >= 0).all(1)
            drawn = np.maximum(drawn, 0)
            logs = (special.xlogy(drawn, row) - special.gammaln(drawn + 1)).sum(1)
            return special.softmax(np.where(is_possible, logs, -np.inf))

        return functools.reduce(np.kron, map(of_type, law, placed, self.members))
