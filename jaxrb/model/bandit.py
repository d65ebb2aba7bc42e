"""The model of identical arms: one arm's MDP and the budget that N copies of it share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrb.model import continuous, limits, sparse, toolbox, validation
from jaxrb.model.arguments import Integer, Numbers
from jaxrb.model.arrays import Host, HostOrDevice
from jaxrb.model.base import Model
from jaxrb.model.budgets import TOTAL, Budgets
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.fields import BANDIT
from jaxrb.model.objective import Objective
from jaxrb.model.spec import Padding
from jaxrb.model.validation import is_traced

BUDGETS = ("exact", "at-most")


def _checked_dense(
    moves: Any, are_rates: bool, rewards: Any, names: validation.Names, traced: bool
) -> tuple[Any, Any, Any]:
    """Return the transitions, the rates or None, and the rewards."""
    rates = None
    if are_rates:
        rates = continuous.off_diagonal(moves) if traced else continuous.checked(moves, names)
        moves = continuous.uniformised(rates)
    if not traced:
        moves, rewards = validation.checked_arms(moves, rewards, names)
    return moves, rates, rewards


def _checked_sparse(
    moves: sparse.SparseMoves, are_rates: bool, rewards: Any, names: validation.Names, traced: bool
) -> tuple[sparse.SparseMoves, sparse.SparseMoves | None, Any]:
    is_forbidden = np.zeros(moves.shape[:2], bool)
    if not traced:
        rewards = validation.checked_rewards(rewards, names)
        is_forbidden = rewards == -np.inf
    if not are_rates:
        return sparse.checked_transitions(moves, is_forbidden, names), None, rewards
    rates = sparse.checked_rates(moves, names)
    return continuous.uniformised_sparse(rates), rates, rewards


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Bandit(Model):
    """N identical arms, each a Markov decision process with two actions, under a shared budget.

    At each step a policy pulls alpha N of the arms (action 1) and rests the others (action 0). An arm
    in state s under action a earns r(s, a), and moves to s' with probability P(s, a, s'), independently
    of the other arms. The aim is the long-run average reward per arm, unless there is a horizon or a
    discount. N is not part of the model: it is given when the model is run.

    Leading axes on the arrays make a batch of instances, which can be indexed. A `Bandit` is a JAX
    pytree. Concrete values are checked, and kept as read-only float64 arrays under the arguments'
    names.

    Args:
        transitions: P[state, action, next state], of shape (S, 2, S). It may also be a scipy sparse
            array, or a sparse matrix for each action. With more than 1,000 states it must be one of
            those, and the model stays sparse: `transitions.matrices` then has each action's matrix.
        rewards: r[state, action], of shape (S, 2). A reward of -inf forbids that action in that state.
        alpha: The fraction of the arms to pull, strictly between 0 and 1. With a horizon it may be
            a list with a number from 0 to 1 for each step.
        budget: "exact" if every pull must be used, or "at-most".
        name: A name for tables and plots.
        states: A label for each state.
        actions: The labels of the two actions, the one that rests first.
        horizon: The number of steps, if the aim is their total reward.
        discount: The factor g, if the aim is the total in which step t, from 0, has the weight g^t.
        initial: The share of the arms in each state at step 0, or one state for all of them. It is
            rounded to counts. If the arms are too few for that, each run draws the start without bias.
        rates: For continuous time, the rates of the moves, in place of `transitions`, which then
            holds the uniformised chain. The diagonal is 0, or minus the row's sum. Rewards are then
            for each unit of time, and so is a discount.
        terminal: With a horizon, the reward for each state that an arm is in after the last step. With a
            discount g and H steps it has the weight g^H.

    Raises:
        InputError: If a shape is wrong or an entry is invalid. The message names the entry.

    Examples:
        >>> working = [[0.9, 0.1], [1.0, 0.0]]  # its moves when left alone, and when repaired
        >>> broken = [[0.0, 1.0], [1.0, 0.0]]
        >>> jaxrb.Bandit([working, broken], rewards=[[1, 0], [0, 0]], alpha=0.1, budget="at-most")
        Bandit(S=2, alpha=0.1, budget='at-most')
    """

    transitions: Float[np.ndarray, "*B S 2 S"]
    rewards: Float[np.ndarray, "*B S 2"]
    alpha: Float[Host, "..."]
    budget: str
    name: str | None
    states: tuple[str, ...] | None
    actions: tuple[str, ...] | None
    horizon: int | None
    discount: float | None
    initial: Float[np.ndarray, "*B S"] | None
    rates: Float[np.ndarray, "*B S 2 S"] | None
    terminal: Float[np.ndarray, "*B S"] | None

    _KIND = BANDIT

    def __init__(
        self,
        transitions: Numbers | None = None,
        rewards: Numbers | None = None,
        alpha: Numbers | None = None,
        budget: str = "exact",
        *,
        name: str | None = None,
        states: Sequence[str] | None = None,
        actions: Sequence[str] | None = None,
        horizon: Integer | None = None,
        discount: Numbers | None = None,
        initial: Numbers | None = None,
        rates: Numbers | None = None,
        terminal: Numbers | None = None,
    ) -> None:
        if budget == TOTAL:
            raise InputError(
                "A total budget needs a fleet, which Fleet.from_bandits or jaxrb fit --by makes."
            )
        known_name(budget, BUDGETS, "budget")
        validation.check_name(name)
        if (transitions is None) == (rates is None):
            raise InputError("Give either transitions or rates.")
        validation.check_given(rewards=rewards, alpha=alpha)
        objective = Objective.checked(horizon, discount, rates is not None)
        horizon = objective.horizon
        discount = objective.discount
        kind = "transitions" if rates is None else "rates"
        moves = sparse.as_moves(kind, transitions if rates is None else rates)
        is_dense = not isinstance(moves, sparse.SparseMoves)
        rewards = limits.dense(rewards)
        if traced := is_traced((moves, rewards, alpha, initial, terminal)):
            rewards, alpha = map(jnp.asarray, (rewards, alpha))
            moves = jnp.asarray(moves) if is_dense else moves
        validation.check_shapes(moves, rewards, kind, is_dense)
        *batch, count, _ = np.shape(rewards)
        states = validation.labels("states", states, count)
        actions = validation.labels("actions", actions, 2)
        names = validation.Names(states, actions)
        alpha = validation.scheduled("alpha", alpha, tuple(batch), horizon, ())
        initial = validation.initial_shares(initial, (*batch, count), names)

        check = _checked_dense if is_dense else _checked_sparse
        moves, rates, rewards = check(moves, rates is not None, rewards, names, traced)
        if not traced:
            validation.check_alpha(alpha, alpha.ndim > len(batch))
        self._keep(
            transitions=moves,
            rewards=rewards,
            alpha=alpha,
            initial=initial,
            rates=rates,
            terminal=validation.terminal_rewards(terminal, (*batch, count), horizon, names),
            budget=budget,
            name=name,
            states=states,
            actions=actions,
            horizon=horizon,
            discount=discount,
        )

    def _budgets(self) -> Budgets:
        costs = np.broadcast_to([[0.0], [1.0]], (*self.rewards.shape, 1))
        amounts, is_scheduled = self._amounts()
        return Budgets(costs, amounts, (self.budget,), (None,), is_scheduled, counts_pulls=True)

    def _types(self) -> tuple[Float[HostOrDevice, "*B T"], Padding]:
        return np.ones((*self.batch_shape, 1)), ()

    @classmethod
    def from_matrices(
        cls,
        P0: Numbers,
        P1: Numbers,
        r0: Numbers,
        r1: Numbers,
        alpha: Numbers,
        budget: str = "exact",
        **labels: Any,
    ) -> Self:
        """Build a bandit from each action's transition matrix and rewards.

        Args:
            P0: The (S, S) transition matrix of an arm that rests, dense or sparse.
            P1: The matrix of an arm that is pulled.
            r0: The (S,) rewards of an arm that rests.
            r1: The rewards of an arm that is pulled.
            alpha: The fraction of the arms to pull.
            budget: "exact" or "at-most".
            **labels: Any keyword of `Bandit`.

        Returns:
            The checked model.
        """
        r0, r1 = map(limits.dense, (r0, r1))
        if limits.stays_sparse([P0, P1]):
            if (shapes := (np.shape(r0), np.shape(r1))) != (np.shape(P0)[:1],) * 2:
                raise InputError(
                    f"r0 and r1 must have one number for each state, not the shapes {shapes}."
                )
            matrices: Any = [P0, P1]
            return cls(matrices, np.stack([r0, r1], -1), alpha, budget, **labels)
        P0, P1 = map(limits.dense, (P0, P1))
        xp: Any = jnp if is_traced((P0, P1, r0, r1)) else np
        shape = validation.shape_of("P0", P0)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise InputError(f"P0 must be a square matrix, not of shape {shape}.")
        limits.check_size(int(np.prod(shape[:-2])), shape[-1])
        for name, value, wanted in (
            ("P1", P1, shape),
            ("r0", r0, shape[:-1]),
            ("r1", r1, shape[:-1]),
        ):
            if (found := validation.shape_of(name, value)) != wanted:
                raise InputError(f"{name} must have shape {wanted} to match P0, not {found}.")
        transitions = xp.stack([xp.asarray(P0), xp.asarray(P1)], -2)
        return cls(
            transitions, xp.stack([xp.asarray(r0), xp.asarray(r1)], -1), alpha, budget, **labels
        )

    @classmethod
    def from_toolbox(
        cls, P: Numbers, R: Numbers, alpha: Numbers, budget: str = "exact", **labels: Any
    ) -> Self:
        """Build a bandit from the arrays of an MDP toolbox, in which the second action pulls.

        Args:
            P: The transitions, of shape (A, S, S) or (S, S, A), or a list of matrices.
            R: The rewards by state, by state and action, or by move.
            alpha: The fraction of the arms to pull.
            budget: "exact" or "at-most".
            **labels: Any keyword of `Bandit`.

        Returns:
            The checked model.
        """
        return cls(*toolbox.from_toolbox(P, R), alpha, budget, **labels)

    def __repr__(self) -> str:
        if not hasattr(self.rewards, "shape"):
            return self._described()
        _, is_scheduled = self._amounts()
        alpha = "alpha by step" if is_scheduled else f"alpha={self.alpha}"
        size = f"batch={self.batch_shape}" if self.batch_shape else alpha
        return self._described(f"S={self.num_states}", size, f"budget={self.budget!r}")
