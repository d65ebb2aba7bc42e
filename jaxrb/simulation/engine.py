"""From a solved batch and a policy to a `Result`, with failures as data."""

import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrb.model.bandit import Bandit, flattened
from jaxrb.model.errors import OK
from jaxrb.policies.protocol import Policy, PolicyUndefined, name_of
from jaxrb.relaxation.lp import Relaxation
from jaxrb.simulation.result import Result
from jaxrb.simulation.runner import Runner, Totals
from jaxrb.simulation.settings import Settings, initial_law
from jaxrb.simulation.tiling import group_arm_counts

# Told the fraction of the work that is done.
Progress = Callable[[float], None]


def part_of(progress: Progress | None, done: int, parts: float) -> Progress | None:
    """The progress of one of several equal parts."""
    return None if progress is None else lambda fraction: progress((done + fraction) / parts)


def evaluate(
    bandit: Bandit,
    lp: Relaxation,
    policy: Policy,
    settings: Settings,
    progress: Progress | None = None,
) -> Result:
    """Simulate a checked bandit, given the LP of its flattened batch."""
    batch_shape, count = bandit.batch_shape, len(lp.value)
    initial = initial_law(settings.initial, bandit, lp.stationary, settings.arms)
    solved = np.flatnonzero(lp.status == OK)
    bandit = flattened(bandit)
    status = np.repeat(lp.status[:, None], len(settings.arms), 1)
    totals = Totals(count, settings)

    forms = {}
    for column, arms in enumerate(settings.arms if len(solved) else ()):
        try:
            forms[column] = policy._for_size(arms, bandit.num_states)
        except PolicyUndefined as reason:
            status[solved, column] = str(reason)

    column_work = count * settings.replications * settings.steps
    done = 0.0
    lock = threading.Lock()

    def report(run_steps: float) -> None:
        nonlocal done
        with lock:
            done += run_steps
            if progress is not None:
                progress(done / (column_work * len(settings.arms)))

    usable = (bandit, lp) if len(solved) == count else (bandit[solved], lp[solved])
    for group in group_arm_counts(forms, settings.arms, column_work):
        params, defined = group.policy._prepare_batch(*usable)
        status[solved[:, None], group.columns] = defined[:, None]
        if (defined == OK).any():
            # Number the parameters like the instances.
            params = params if len(solved) == count else _renumbered(params, solved, count)
            ready = solved[defined == OK]
            try:
                Runner(bandit, group, params, ready, initial, settings).run(totals, report)
            except PolicyUndefined as reason:
                status[ready[:, None], group.columns] = str(reason)
    report(column_work * len(settings.arms) - done)

    def shaped(array: np.ndarray) -> np.ndarray:
        return array.reshape((*batch_shape, *array.shape[1:]))[()]

    trace = {name: shaped(array) for name, array in totals.traces.items()}
    if trace:
        trace["step"] = np.arange(0, settings.steps, settings.trace_every)
    return Result(
        name_of(policy),
        settings.arms,
        shaped(lp.value),
        shaped(status),
        shaped(totals.reward),
        trace,
        settings.batch_lengths,
    )


def _renumbered(params: Any, solved: np.ndarray, count: int) -> Any:
    nearest = np.minimum(np.searchsorted(solved, np.arange(count)), len(solved) - 1)
    return jax.tree.map(lambda leaf: leaf[nearest], params)
