"""Warnings of instances whose long-run numbers would mislead."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxrb.model.arrays import Host
from jaxrb.model.bandit import Bandit, allowed_actions, state_labels
from jaxrb.model.errors import warn
from jaxrb.relaxation import chains
from jaxrb.relaxation.lp import Relaxation, assumption_holds


def where(marked: Bool[Any, " B"]) -> str:
    if len(marked) == 1:
        return ""
    return f" on {marked.sum():,} of {len(marked):,} instances (first: {marked.argmax()})"


def assumption_failure(classes: Host, period: Host) -> str | None:
    """Which part of the paper's Assumption 1 fails, in words."""
    parts = [f"has {classes} recurrent classes (not a unichain)"] * int(classes > 1)
    parts += [f"has period {period} (not aperiodic)"] * int(period > 1)
    return f"the optimal single-armed policy's chain {' and '.join(parts)}" if parts else None


def tosses_a_coin(
    stationary: np.ndarray, policy: np.ndarray, index: np.ndarray
) -> Bool[np.ndarray, "*B S"]:
    """The states without mass in which the paper's 1/2 stands where one action is better."""
    return (stationary == 0) & (policy == 0.5) & (index != 0)


def dead_end(absorbing: Bool[np.ndarray, " S"], labels: Sequence[str], place: str = "") -> str:
    names = " or ".join(repr(labels[state]) for state in np.flatnonzero(absorbing)[:5])
    text = f"Whatever is done{place}, every arm ends in the state {names} and never leaves. "
    if absorbing.sum() == 1:
        text += "The long-run average sees only that state, so it cannot tell policies apart. "
    else:
        text += "The long-run average depends on the start, and the bound ignores that. "
    return text + "If arms are replaced, add a move back to a first state."


def warn_of_instances(bandit: Bandit, lp: Relaxation, steps: int | None = None) -> None:
    """For a flat batch that will run so many steps, the gravest first."""
    absorbing = chains.dead_ends(bandit.transitions, allowed_actions(bandit))
    if (stuck := absorbing.any(-1)).any():
        warn(dead_end(absorbing[stuck.argmax()], state_labels(bandit), where(stuck)))
    if (fails := ((lp.classes > 1) | (lp.period > 1)) & ~stuck).any():
        reason = assumption_failure(lp.classes[fails][0], lp.period[fails][0])
        warn(
            f"Assumption 1 fails{where(fails)}: {reason}. No policy is sure to approach the LP's value."
        )
    if steps is None:
        return
    slow = assumption_holds(lp) & ~stuck
    chain = chains.under_policy(bandit.transitions[slow], lp.policy[slow])
    # The time is found to a factor of 2, and a run of a few steps is not after the long run.
    slow[slow] = chains.mixing_time(chain, lp.stationary[slow], 2 * max(steps, 1000)) == np.inf
    if slow.any():
        warn(
            f"The arm mixes slowly{where(slow)}: under the optimal single-armed policy it has not "
            f"forgotten its start after {steps:,} steps. The results do not show the long run, which "
            "is what the LP bounds."
        )
