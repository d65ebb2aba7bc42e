"""Families of random instances, and the paper's recipe for hard ones."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxrb.model.arguments import Seed
from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError, known_name, seed_number, whole_number
from jaxrb.model.fleet import Fleet
from jaxrb.model.limits import MAX_ACTIONS, MAX_BUDGETS, MAX_STATES, check_size
from jaxrb.model.validation import as_floats

_NEGLIGIBLE = 1e-7


def _check_concentration(concentration: float) -> None:
    value = as_floats("concentration", concentration)
    if value.ndim or not 0 < value < np.inf:
        raise InputError(f"concentration must be one positive number, not {concentration!r:.60}.")


def random_bandits(
    count: int,
    states: int = 10,
    concentration: float = 0.05,
    rewards: str = "dirichlet",
    seed: Seed = 0,
    *,
    start: int = 0,
) -> Bandit:
    """Draw instances from the random family of Hong, Xie, Chen and Wang.

    Each row of transitions is Dirichlet(`concentration`), with the entries under 1e-7 set to zero.
    Alpha is uniform on 0.10, 0.11, ..., 0.89. Instance i depends only on the seed and on i.

    Args:
        count: The number of instances.
        states: Their number of states.
        concentration: The Dirichlet parameter. Small values make nearly deterministic moves.
        rewards: "dirichlet" to draw each action's rewards like a row, or "uniform" for uniform on
            [0, 1].
        seed: A whole number or a JAX key.
        start: The number of the first instance, for drawing a family in parts.

    Returns:
        One batch of instances, with exact budgets.

    Raises:
        InputError: If an argument is out of range, or the batch would be too large.

    Examples:
        >>> jaxrb.random_bandits(100, states=4).transitions.shape
        (100, 4, 2, 4)
    """
    count = whole_number("count", count, 1, 10**9)
    states = whole_number("states", states, 1, MAX_STATES)
    seed = seed_number(seed)
    start = whole_number("start", start, 0, 10**12)
    known_name(rewards, ("dirichlet", "uniform"), "kind of rewards")
    _check_concentration(concentration)
    check_size(count, states)

    def sparse_rows(rng: np.random.Generator, *shape: int) -> Float[np.ndarray, "... S"]:
        rows = rng.dirichlet(np.full(states, concentration), shape)
        return np.where(rows < _NEGLIGIBLE, 0, rows)

    transitions = np.empty((count, states, 2, states))
    reward = np.empty((count, states, 2))
    alpha = np.empty(count)
    for i in range(count):
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(start + i,)))
        alpha[i] = rng.integers(10, 90) / 100
        transitions[i] = sparse_rows(rng, states, 2)
        reward[i] = sparse_rows(rng, 2).T if rewards == "dirichlet" else rng.random((states, 2))
    transitions /= transitions.sum(-1, keepdims=True)
    return Bandit(transitions, reward, alpha)


def random_fleets(
    count: int | None = None,
    types: int = 100,
    states: int = 3,
    actions: int = 3,
    budgets: int = 2,
    concentration: float = 1.0,
    seed: Seed = 0,
) -> Fleet:
    """Draw fleets whose types have equal shares and random models.

    Each row of transitions is Dirichlet(`concentration`). The rewards, and the costs of every action
    but 0, are uniform on [0, 1], and each budget is uniform on [0.1, 0.2]. Fleet i depends only on the
    seed and on i, and its first types do not depend on how many follow.

    Args:
        count: The number of fleets, or None for a single one.
        types: The number of types.
        states: The number of states.
        actions: The number of actions.
        budgets: The number of budgets.
        concentration: The Dirichlet parameter.
        seed: A whole number or a JAX key.

    Returns:
        One fleet, or a batch of them.

    Raises:
        InputError: If an argument is out of range, or the batch would be too large.

    Examples:
        >>> jaxrb.random_fleets(types=1000)
        Fleet(T=1000, S=3, A=3, K=2)
    """
    seed = seed_number(seed)
    number = 1 if count is None else whole_number("count", count, 1, 10**9)
    types = whole_number("types", types, 1, 10**8)
    states = whole_number("states", states, 1, MAX_STATES)
    actions = whole_number("actions", actions, 2, MAX_ACTIONS)
    budgets = whole_number("budgets", budgets, 1, MAX_BUDGETS)
    _check_concentration(concentration)
    check_size(number * types, states, actions)

    def draw(i: int) -> tuple[np.ndarray, ...]:
        moves, rewards, costs, limits = np.random.default_rng(
            np.random.SeedSequence(seed, spawn_key=(i,))
        ).spawn(4)
        shape = (types, states, actions)
        return (
            moves.dirichlet(np.full(states, concentration), shape),
            rewards.random(shape),
            costs.random((*shape, budgets)) * (np.arange(actions) > 0)[:, None],
            limits.uniform(0.1, 0.2, budgets),
        )

    fleets = Fleet(*map(np.stack, zip(*map(draw, range(number)), strict=True)))
    return fleets[0] if count is None else fleets


def non_sa_bandit(
    required: Sequence[int],
    first_recurrent: int,
    successors: Mapping[int, Sequence[int]] | None = None,
) -> Bandit:
    """Build an instance by the paper's recipe against the Synchronization Assumption.

    Each state has one required action, which leads onward, while the other leads back to state 0.
    Required actions earn 1 in the recurrent states, and alpha is the rate at which an arm that always
    takes them is pulled. The assumption fails if the recurrent states never repeat the sequence of
    actions that leads to them from state 0; `analyze` tells whether it does.

    Args:
        required: Each state's required action. From state s it leads to s + 1.
        first_recurrent: The first recurrent state, to which the last state leads.
        successors: For the states that do not lead to s + 1, the states that they lead to with
            equal chances.

    Returns:
        The instance, with an exact budget.

    Raises:
        InputError: If the recurrent states are not one class that requires both actions.

    Examples:
        >>> bandit = jaxrb.non_sa_bandit([1, 1, 1, 0], first_recurrent=2)
        >>> float(bandit.alpha), bool(jaxrb.analyze(bandit).synchronizes)
        (0.5, False)
    """
    size = whole_number("the number of required actions", len(required), 2, MAX_STATES)
    actions = [whole_number("a required action", action, 0, 1) for action in required]
    first = whole_number("first_recurrent", first_recurrent, 1, size - 1)
    targets = {state: [state + 1] for state in range(size - 1)} | {size - 1: [first]}
    for state, listed in (successors or {}).items():
        state = whole_number("a state in successors", state, 0, size - 1)
        lowest = first if state >= first else 0
        targets[state] = [
            whole_number(f"a successor of {state}", s, lowest, size - 1) for s in listed
        ]
        if not targets[state]:
            raise InputError(f"successors[{state}] is empty.")

    transitions = np.zeros((size, 2, size))
    rewards = np.zeros((size, 2))
    for state, action in enumerate(actions):
        np.add.at(transitions[state, action], targets[state], 1 / len(targets[state]))
        transitions[state, 1 - action, 0] = 1
        rewards[state, action] = state >= first

    obedient = transitions[np.arange(size), actions][first:, first:]
    balance = np.vstack([obedient.T - np.eye(len(obedient)), np.ones(len(obedient))])
    stationary, _, rank, _ = np.linalg.lstsq(balance, np.eye(len(balance))[-1])
    alpha = round(float(stationary @ actions[first:]), 12)
    if rank < len(obedient) or not 0 < alpha < 1:
        raise InputError("The recurrent states must form one class, which requires both actions.")
    return Bandit(transitions, rewards, alpha)
