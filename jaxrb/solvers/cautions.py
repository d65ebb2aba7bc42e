"""Warn of instances whose long-run numbers would mislead."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jaxrb.model.arrays import Host, HostOrDevice
from jaxrb.model.base import Model
from jaxrb.model.errors import OK, warn
from jaxrb.model.labels import state_labels, type_labels
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.answers.views import (
    AnyRelaxation,
    FleetRelaxation,
    PhasedRelaxation,
    Relaxation,
    TimedRelaxation,
)
from jaxrb.solvers.arms import chains
from jaxrb.solvers.lp import assumption_holds


def where(marked: Bool[HostOrDevice, " B"]) -> str:
    """Say on which instances of a batch something holds. A batch of one needs no words."""
    if len(marked) == 1:
        return ""
    return f" on {marked.sum():,} of {len(marked):,} instances (first: {marked.argmax()})"


def assumption_failure(classes: Host, period: Host) -> str | None:
    """Say in words which part of the paper's Assumption 1 fails, if any."""
    parts = [f"has {classes} recurrent classes (not a unichain)"] * int(classes > 1)
    parts += [f"has period {period} (not aperiodic)"] * int(period > 1)
    return f"the optimal single-armed policy's chain {' and '.join(parts)}" if parts else None


def coin_toss_states(
    stationary: np.ndarray, policy: np.ndarray, index: np.ndarray
) -> Bool[np.ndarray, "*B S"]:
    """Mark the states without mass where the paper pulls with chance 1/2, though one action is better."""
    return (stationary == 0) & (policy == 0.5) & (index != 0)


def dead_end(absorbing: Bool[np.ndarray, " S"], labels: Sequence[str], place: str = "") -> str:
    """Explain that every arm ends in one of the `absorbing` states."""
    names = " or ".join(repr(labels[state]) for state in np.flatnonzero(absorbing)[:5])
    text = f"Whatever is done{place}, every arm ends in the state {names} and never leaves. "
    if absorbing.sum() == 1:
        text += "The long-run average sees only that state, so it cannot tell policies apart. "
    else:
        text += "The long-run average depends on the start, and the bound ignores that. "
    return text + (
        "Give a discount or a horizon. If such arms are replaced by newcomers, fit the log with "
        "--turnover, or let that state lead to the states in which newcomers begin."
    )


def type_structure(
    spec: Spec, solution: Solution
) -> tuple[Int[np.ndarray, "B T"], Int[np.ndarray, "B T"]]:
    """Return the number of classes and the period of each type's chain under its optimal policy.

    Both are 0 where the LP was not solved, or where its policy changes from step to step.
    """
    by_type = (len(spec), spec.num_types)
    if spec.objective.is_total or spec.schedule is not None:
        return np.zeros(by_type, int), np.zeros(by_type, int)
    classes, period = chains.structure(spec.kernel.chains(np.nan_to_num(solution.policy[:, 0])))
    is_solved = (solution.status == OK)[:, None]
    return classes.reshape(by_type) * is_solved, period.reshape(by_type) * is_solved


def assumption_by_type(spec: Spec, solution: Solution) -> Bool[np.ndarray, "B T"]:
    """Say for which types the paper's Assumption 1 holds."""
    classes, period = type_structure(spec, solution)
    return (classes == 1) & (period == 1)


def _warn_of_dead_ends(spec: Spec) -> bool:
    """Warn if the arms of some type all end in a state that they never leave, and say if they do."""
    stuck = chains.dead_ends(spec)
    stuck &= np.tile(spec.is_real.sum(-1, keepdims=True) > 1, (len(spec), 1))
    if not len(rows := np.flatnonzero(stuck.any(-1))):
        return False
    place = ""
    if spec.has_types:
        place = f" for the type {type_labels(spec)[rows[0] % spec.num_types]!r}"
        place += f" (and {len(rows) - 1:,} more)" if len(rows) > 1 else ""
    warn(dead_end(stuck[rows[0]], state_labels(spec), place))
    return True


def _warn_of_types(spec: Spec, lp: AnyRelaxation) -> None:
    if _warn_of_dead_ends(spec):
        return
    classes, period = type_structure(spec, lp.solution)
    labels = type_labels(spec)
    if (fails := ((classes > 1) | (period > 1)) & (spec.weights > 0)).any():
        i, t = np.argwhere(fails)[0]
        warn(
            f"Assumption 1 fails for {fails[i].sum():,} of the types{where(fails.any(-1))}. For "
            f"{labels[t]!r}, {assumption_failure(classes[i, t], period[i, t])}. No policy is sure to "
            "approach the LP's value."
        )


def _warn_of_truncation(
    spec: Spec, lp: TimedRelaxation | FleetRelaxation | PhasedRelaxation
) -> None:
    if (cut := lp.truncation_error > 1e-6 * np.maximum(abs(lp.value), 1)).any():
        warn(
            f"The steps after the first {spec.objective.length:,} are left out{where(cut)}, and with "
            f"such large rewards they could be worth {lp.truncation_error[cut][0]:.2g}. Give a longer "
            "horizon beside the discount."
        )


def _ends_without_pulls(spec: Spec) -> bool:
    """Say whether an arm that has used up its pulls keeps that counter for ever."""
    assert spec.counters is not None
    is_used_up = np.array([x.pulls == spec.counters.rules.max_pulls for x in spec.counters.values])
    is_used_up = np.tile(is_used_up.repeat(len(spec.counters.states)), spec.num_types)
    renewed = spec.kernel.expected(np.broadcast_to(1.0 * ~is_used_up, spec.rewards.shape[:-1]))
    return bool(is_used_up.any() and not renewed[..., is_used_up, :].any())


def is_capped_for_ever(model: Model) -> bool:
    """Say whether a model's arms would all use up their `max_pulls` in its long run."""
    is_capped = model.rules is not None and model.rules.max_pulls is not None
    return is_capped and not model.objective.is_total and model.turnover is None


def warn_of_instances(spec: Spec, lp: Any, steps: int | None = None) -> None:
    """Warn of what could mislead in a flat batch that will run so many steps, the gravest first."""
    if spec.objective.is_total:
        _warn_of_truncation(spec, lp)
    elif spec.counters is not None and _ends_without_pulls(spec):
        warn(
            "In the long run every arm uses up its max_pulls, so the long-run average is that of never "
            "pulling. Give a horizon, a discount or turnover."
        )
    elif spec.schedule is not None:
        _warn_of_dead_ends(spec.replace(rewards=spec.rewards.max(1, keepdims=True)).averaged())
    elif spec.has_types:
        _warn_of_types(spec, lp)
    else:
        _warn_of_chain(spec, lp, steps)


def _warn_of_chain(spec: Spec, lp: Relaxation, steps: int | None) -> None:
    absorbing = chains.dead_ends(spec)
    if (stuck := absorbing.any(-1)).any():
        warn(dead_end(absorbing[stuck.argmax()], state_labels(spec), where(stuck)))
    if (fails := ((lp.classes > 1) | (lp.period > 1)) & ~stuck).any():
        reason = assumption_failure(lp.classes[fails][0], lp.period[fails][0])
        warn(
            f"Assumption 1 fails{where(fails)}: {reason}. No policy is sure to approach the LP's value."
        )
    if steps is None or spec.kernel.is_sparse:  # Its results are judged from the states it visits.
        return
    slow = assumption_holds(lp) & ~stuck
    chain = chains.under_policy(spec.kernel.dense[slow], lp.policy[slow])
    # The mixing time is known only to a factor of 2, and a very short run does not aim at the long
    # run.
    ticks = steps * float(spec.kernel.ticks.max())
    slow[slow] = chains.mixing_time(chain, lp.stationary[slow], 2 * max(ticks, 1000)) == np.inf
    if slow.any():
        warn(
            f"The arm mixes slowly{where(slow)}: under the optimal single-armed policy it has not "
            f"forgotten its start after {steps:,} steps. The results do not show the long run, which "
            "is what the LP bounds."
        )
