"""Write a signal into the arms' states, with a budget of its own for each of its histories.

An arm's state becomes a pair of the signal's history and its own state. The result has no phases, and its LP
is the one whose prices follow the history (Brown and Zhang, "Dynamic programs with shared resources and
signals", 2022). It must never be simulated, since its arms would no longer share the signal.
"""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.budgets import Budgets
from jaxrb.model.kernel import Kernel
from jaxrb.model.objective import Objective
from jaxrb.model.schedule import Schedule
from jaxrb.model.spec import Spec
from jaxrb.sampling.lanes import array_module
from jaxrb.sampling.linear import solve_with_pivoting


def chain_of_histories(schedule: Schedule) -> Float[HostOrDevice, "J J"]:
    """Return one instance's Markov chain on the J histories that its plan tells apart."""
    count = schedule.count
    history = np.arange(schedule.layout.histories)
    follows = history[:, None] * count % len(history) == history - history % count
    return follows * schedule.chain[history % count][:, history % count]


def first_history(schedule: Schedule) -> int:
    return int(schedule.history_of(schedule.order[0])) % schedule.layout.histories


def long_run_law(chain: Float[HostOrDevice, "J J"], first: int) -> Float[HostOrDevice, " J"]:
    """Return the long-run share of the steps in each state of a chain that begins in the `first`."""
    xp = array_module(chain)
    power = (chain + np.eye(len(chain))) / 2  # Staying put half of the time removes any period.
    for _ in range(50 if xp is np else 30):
        power = power @ power if xp is np else xp.matmul(power, power, precision="highest")
        power = power / power.sum(1, keepdims=True)
    return xp.where(power[first] > 1e-14, power[first], 0)


def laws_by_step(
    chain: Float[HostOrDevice, "J J"], first: Float[HostOrDevice, " J"], steps: int
) -> Float[HostOrDevice, "H J"]:
    """Return a chain's distribution at each step, given that at the first."""
    if array_module(chain, first) is not np:
        return jax.lax.scan(
            lambda law, _: ((law[:, None] * chain).sum(0), law), first, length=steps
        )[1]
    laws = np.empty((steps, len(first)))
    laws[0] = first
    for step in range(1, steps):
        laws[step] = laws[step - 1] @ chain
    return laws


def chances_of_histories(schedule: Schedule, objective: Objective) -> Float[HostOrDevice, "H J"]:
    """Return the chance of each history at each step or, in one row, in the long run."""
    chain = chain_of_histories(schedule)
    first = first_history(schedule)
    if not objective.is_total:
        return long_run_law(chain, first)[None]
    return laws_by_step(chain, np.eye(len(chain))[first], objective.steps)


def mean_chances(spec: Spec) -> Float[HostOrDevice, "H J"]:
    """Do the same as `chances_of_histories`, but under a discount alone give one row: the weighted mean."""
    assert spec.schedule is not None
    if not spec.objective.truncated_weight:
        return chances_of_histories(spec.schedule, spec.objective)
    chain = chain_of_histories(spec.schedule)
    discount = spec.objective.discount_factor
    own = np.eye(len(chain))
    first = (1 - discount) * own[first_history(spec.schedule)]
    solve: Any = np.linalg.solve if array_module(chain) is np else solve_with_pivoting
    return solve(own - discount * chain.T, array_module(chain).asarray(first))[None]


def as_a_signal(spec: Spec) -> Spec:
    """Write one instance's order as a signal whose phases are the places in its cycle. A signal is kept."""
    assert spec.schedule is not None
    if spec.schedule.is_signal:
        return spec
    order = np.array(spec.schedule.order)
    following = array_module(spec.rewards).roll(np.eye(len(order)), 1, 1)
    return spec.with_objective(period=1).replace(
        kernel=spec.kernel[order],
        rewards=spec.rewards[order],
        budgets=spec.budgets[order],
        phase_names=None,
        schedule=Schedule(following, len(order), (0,)),
    )


def recurrent_classes(chain: Float[np.ndarray, "P P"], first: int) -> int:
    """Count the closed classes of phases that a signal can reach from its `first`."""
    graph = scipy.sparse.csgraph
    _, classes = graph.connected_components(chain > 0, connection="strong")
    is_left = ((chain > 0) & (classes[:, None] != classes)).any(1)
    reached = graph.breadth_first_order(chain > 0, first, return_predecessors=False)
    return len(set(classes[reached]) - set(classes[is_left]))


def _beside_the_states(spec: Spec, by_history: HostOrDevice) -> HostOrDevice:
    """Move an array from the axes (history, place) to the places of `with_signal_in_states`."""
    histories, _, *rest = by_history.shape
    by_type = by_history.reshape(histories, spec.num_types, spec.num_states, *rest)
    return by_type.swapaxes(0, 1).reshape(-1, *rest)


def as_rows(spec: Spec, by_step: HostOrDevice) -> HostOrDevice:
    """Move an array from the axes (step, place of `with_signal_in_states`) to (row, place)."""
    steps, _, *rest = by_step.shape
    by_type = by_step.reshape(steps, spec.num_types, -1, spec.num_states, *rest)
    return by_type.swapaxes(1, 2).reshape(-1, spec.num_places, *rest)


def with_signal_in_states(spec: Spec, chances: Float[HostOrDevice, "H J"]) -> Spec:
    """Return one instance without phases, given the `chances` of the histories at each step."""
    assert spec.schedule is not None
    chain = chain_of_histories(spec.schedule)
    histories = len(chain)
    phase = np.arange(histories) % spec.schedule.count
    own = np.eye(histories)
    budgets = spec.budgets
    moves = spec.kernel.dense[phase][:, :, :, None] * chain[:, None, None, :, None]
    costs = budgets.costs[phase][:, :, :, None] * own[:, None, None, :, None]
    amounts = chances[:, :, None] * budgets.amounts[phase, 0][None]
    start = own[first_history(spec.schedule)][None, :, None] * spec.start[:, None]
    terminal = None
    if spec.terminal is not None:
        terminal = _beside_the_states(spec, spec.terminal[None].repeat(histories, 0))
    return Spec(
        kernel=Kernel(_beside_the_states(spec, moves.reshape(*moves.shape[:3], -1))),
        rewards=_beside_the_states(spec, spec.rewards[phase]),
        budgets=Budgets(
            costs=_beside_the_states(spec, costs.reshape(*costs.shape[:3], -1)),
            amounts=amounts.reshape(len(chances), -1),
            kinds=budgets.kinds * histories,
            groups=budgets.groups * histories,
            is_scheduled=len(chances) > 1,
            counts_pulls=False,
        ),
        weights=spec.weights,
        start=start.reshape(spec.num_types, -1),
        terminal=terminal,
        objective=dataclasses.replace(spec.objective, period=1),
        has_types=True,
    )


def shares_of_phases(spec: Spec) -> Float[np.ndarray, " P"]:
    """Return each phase's share of the objective's weight, for one instance."""
    assert spec.schedule is not None
    schedule = dataclasses.replace(spec.schedule, depth=1)
    weights = spec.objective.step_weights / spec.objective.total_weight
    if schedule.is_signal:
        return weights @ chances_of_histories(schedule, spec.objective)
    return np.bincount(schedule.phases_of_rows(len(weights)), weights, schedule.count)
