"""Finite Markov chains: their classes and periods, from their graphs, and their long-run behaviour."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrb.model.kernel import Exits
from jaxrb.model.sparse import Matrix
from jaxrb.model.spec import Spec

_LARGEST_WEIGHT = 1e13
Chains = Any  # They have the shape (B, S, S), or are the same rows as one sparse matrix.


def under_policy(
    transitions: Float[np.ndarray, "*B S 2 S"], pull: np.ndarray
) -> Float[np.ndarray, "*B S S"]:
    """Return the chain of an arm that is pulled with probability `pull[..., s]` in state s."""
    pull = np.asarray(pull, float)[..., None]
    return (1 - pull) * transitions[..., 0, :] + pull * transitions[..., 1, :]


def _graph(chains: Chains) -> Matrix:
    """Lay the chains' graphs side by side, so that one call to scipy serves the whole batch."""
    size = chains.shape[-1]
    rows = chains.reshape(-1, size)
    source, target = rows.nonzero()
    edges = (source.astype(np.int32), (source // size * size + target).astype(np.int32))
    return scipy.sparse.csr_array((np.ones(len(source)), edges), shape=(rows.shape[0],) * 2)


def class_leaders(chains: Chains) -> Int[np.ndarray, "B S"]:
    """Return the lowest state of each state's recurrent class, or -1 for a transient state."""
    graph = _graph(chains)
    _, component = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    source, target = (component[end] for end in graph.nonzero())
    leader = np.unique(component, return_index=True)[1] % chains.shape[-1]
    leader[source[source != target]] = -1
    return leader[component].reshape(-1, chains.shape[-1])


def count_classes(leaders: Int[np.ndarray, "B S"]) -> Int[np.ndarray, " B"]:
    return (leaders == np.arange(leaders.shape[-1])).sum(-1)


def structure(chains: Chains) -> tuple[Int[np.ndarray, " B"], Int[np.ndarray, " B"]]:
    """Return each chain's number of recurrent classes, and the least common multiple of their periods."""
    leaders = class_leaders(chains)
    count, size = leaders.shape
    root = (leaders + size * np.arange(count)[:, None]).ravel()
    recurrent = leaders.ravel() >= 0
    roots = np.unique(root[recurrent])
    graph = _graph(chains)
    depth = scipy.sparse.csgraph.dijkstra(graph, indices=roots, min_only=True)
    source, target = graph.nonzero()
    target = target[recurrent[source]]
    source = source[recurrent[source]]
    periods = np.zeros(count * size, int)
    period = np.ones(count, int)
    np.gcd.at(periods, root[source], (depth[source] + 1 - depth[target]).astype(int))
    np.lcm.at(period, roots // size, periods[roots])
    return count_classes(leaders), period


def stationary(
    chains: Float[np.ndarray, "B S S"], root: Int[np.ndarray, " B"]
) -> Float[np.ndarray, "B S"]:
    """Return the stationary law of the class that holds each chain's recurrent state `root`.

    Grassmann, Taksar and Heyman's elimination never subtracts, so a mass of 1e-20 keeps its digits
    and a transient state gets exactly zero.
    """
    count, size, _ = chains.shape
    batch = np.arange(count)[:, None]
    order = (np.arange(size) + root[:, None]) % size
    flow = chains[batch[..., None], order[:, :, None], order[:, None, :]]
    for last in range(size - 1, 0, -1):
        flow[:, :last, last] /= np.maximum(flow[:, last, :last].sum(-1, keepdims=True), 1e-150)
        # On a long chain, few states lead to the last one.
        first = flow[:, :last, last].any(0).argmax()
        flow[:, first:last, :last] += flow[:, first:last, last, None] * flow[:, None, last, :last]
    mass = np.zeros((count, size))
    mass[:, 0] = 1
    for state in range(1, size):
        mass[:, state] = (mass[:, :state] * flow[:, :state, state]).sum(-1)
        mass /= mass.sum(-1, keepdims=True)
    law = np.empty_like(mass)
    law[batch, order] = mass
    return law


def end_components(
    transitions: Float[np.ndarray, "S A S"], allowed: Bool[np.ndarray, "S A"]
) -> list[Bool[np.ndarray, "S A"]]:
    """Find the largest sets of `allowed` pairs of state and action in which an arm can stay for ever."""
    size = len(allowed)
    state, action, target = np.nonzero(transitions)
    kept = allowed.copy()
    while True:
        live = kept[state, action]
        graph = scipy.sparse.csr_array(
            (np.ones(live.sum()), (state[live], target[live])), (size, size)
        )
        _, component = scipy.sparse.csgraph.connected_components(graph, connection="strong")
        leaving = live & (component[state] != component[target])
        if not leaving.any():
            return [kept & (component == c)[:, None] for c in np.unique(component[kept.any(-1)])]
        kept[state[leaving], action[leaving]] = False


def _must_reach(
    exits: Exits, allowed: Bool[np.ndarray, "C A"], goals: Bool[np.ndarray, " C"]
) -> np.ndarray:
    """Mark the places from which an arm may reach one of the `goals` whatever is done."""
    if not goals.any():
        return goals
    choices = allowed.shape[1]
    shape = (len(allowed), allowed.size)
    leading_to = scipy.sparse.csr_array((exits.chance, (exits.target, exits.cell)), shape)
    starts = leading_to.indptr.tolist()
    # An action is safe until it is found to lead towards a goal.
    is_safe = (allowed & ~goals[:, None]).ravel().tolist()
    safe_actions = np.where(goals, 0, allowed.sum(1)).tolist()
    found = np.flatnonzero(goals).tolist()
    for place in found:
        for cell in leading_to.indices[starts[place] : starts[place + 1]].tolist():
            if is_safe[cell]:
                is_safe[cell] = False
                safe_actions[cell // choices] -= 1
                if not safe_actions[cell // choices]:
                    found.append(cell // choices)
    return np.equal(safe_actions, 0)


def dead_ends(spec: Spec) -> Bool[np.ndarray, "M S"]:
    """Mark the absorbing states of each type of a flat batch, if it ends in them whatever is done."""
    size = spec.num_states
    allowed = spec.allowed.reshape(-1, spec.num_actions)
    exits = spec.kernel.exits()
    leaves = np.bincount(exits.cell, minlength=allowed.size).reshape(allowed.shape) > 0
    absorbing = ~(leaves & allowed).any(-1)
    is_doomed = _must_reach(exits, allowed, absorbing).reshape(-1, size).all(1, keepdims=True)
    return absorbing.reshape(-1, size) & is_doomed & (size > 1)


def mixing_time(
    chains: Float[np.ndarray, "B S S"], laws: Float[np.ndarray, "B S"], longest: float
) -> Float[np.ndarray, " B"]:
    """Find the first power of 2 by which every start is within 1/4 of `laws` in total variation.

    The time is infinite if it is beyond `longest`.
    """
    times = np.full(len(chains), np.inf)
    live = np.arange(len(chains))
    steps = 1
    while len(live) and steps <= longest:
        mixed = np.abs(chains - laws[live, None]).sum(-1).max(-1) <= 0.5
        times[live[mixed]] = steps
        live = live[~mixed]
        chains = chains[~mixed]
        chains = chains @ chains
        steps = 2 * steps
        chains[chains < 1e-100] = 0  # Denormal numbers would slow every product.
        chains /= chains.sum(-1, keepdims=True)
    return times


def generator(chains: Float[np.ndarray, "*B S S"]) -> Float[np.ndarray, "*B S S"]:
    """Return I - P. Its diagonal is summed from the exits, since 1 - P(s, s) would lose digits."""
    identity = np.eye(chains.shape[-1])
    exits = chains * (1 - identity)
    return identity * exits.sum(-1, keepdims=True) - exits


def weight_matrix(
    chain: Float[np.ndarray, "*B S S"], law: Float[np.ndarray, "*B S"]
) -> tuple[Float[np.ndarray, "*B S S"], Float[np.ndarray, "*B"]]:
    """Return the paper's W, the sum over k of (P - Xi)^k (P - Xi)'^k, and its largest eigenvalue.

    The chain must be an aperiodic unichain. Both are NaN if it mixes too slowly for float64.
    """
    size = law.shape[-1]
    power = (chain - law[..., None, :]).reshape(-1, size, size)
    weights = np.zeros_like(power) + np.eye(size)
    rows = np.arange(len(power))
    # Each round doubles the number of terms.
    while len(rows):
        weights[rows] += power @ weights[rows] @ power.swapaxes(1, 2)
        power = power @ power
        small = np.abs(weights[rows]).max((1, 2)) < _LARGEST_WEIGHT
        going = small & (np.abs(power).max((1, 2)) * size > 1e-9)
        weights[rows[~small]] = _LARGEST_WEIGHT * np.eye(size)
        rows = rows[going]
        power = power[going]
    weights = ((weights + weights.swapaxes(1, 2)) / 2).reshape(chain.shape)
    largest = np.linalg.eigvalsh(weights)[..., -1]
    known = largest < _LARGEST_WEIGHT
    return np.where(known[..., None, None], weights, np.nan), np.where(known, largest, np.nan)
