"""An instance's diagnosis in plain words. It says only what a theorem supports."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import OK
from jaxrb.model.sheets import Sheet, escape, number
from jaxrb.relaxation.lp import assumption_failure
from jaxrb.simulation.result import Comparison

if TYPE_CHECKING:
    from jaxrb.analysis.diagnosis import Analysis

Finding = tuple[str, str]  # a heading and a paragraph


def headline(bandit: Bandit) -> str:
    kind = "exactly" if bandit.budget == "exact" else "at most"
    return (
        f"{bandit.name or 'The instance'}: {bandit.num_states} state{'s' * (bandit.num_states > 1)}, "
        f"{kind} {100 * bandit.alpha:.6g}% of the arms pulled each step"
    )


def _relaxation(found: Analysis) -> str:
    text = f"No policy earns more than {number(found.upper_bound, 6)} per arm and step, the LP's value. "
    if found.budget_binds:
        text += f"At the margin a pull is worth {number(found.price)}. "
    else:
        text += "The budget is slack, so more of it is worth nothing. "
    text += "The solution is unique" if found.unique else "The solution is not unique"
    return text + (
        " and degenerate: no state mixes the two actions."
        if found.degenerate
        else " and non-degenerate."
    )


def _assumption(found: Analysis) -> str:
    if failure := assumption_failure(found.classes, found.period):
        return f"Fails: {failure}."
    return (
        "Holds: an arm that follows the optimal single-armed policy has one recurrent class and is "
        f"aperiodic. Its second eigenvalue is {number(found.second_eigenvalue)} and lambda_W is "
        f"{number(found.lambda_w)}; the smaller they are, the faster it settles."
    )


def _focus_sets(found: Analysis) -> str:
    if not (found.unichain and found.aperiodic):
        return "No guarantee, since Assumption 1 fails. Even the best policy may stay below the LP's value."
    text = "Guaranteed: under Assumption 1 the gap to the LP's value is at most C / sqrt(N), from any start."
    if np.isfinite(found.gap_constant_id):
        return text + (
            f" The proofs give C = {number(found.gap_constant_id, 3)} for id and "
            f"{number(found.gap_constant_set_expansion, 3)} for the others, far above the usual gap."
        )
    return text + " With an at-most budget, the paper proves this for id and set-expansion." * bool(
        np.isfinite(found.lambda_w)
    )


def _index_policies(found: Analysis) -> str:
    radius = number(found.phi_radius)
    if found.locally_unstable:
        text = (
            f"No guarantee: the optimum is locally unstable (Phi has spectral radius {radius}), so no "
            "LP-priority policy has it as a global attractor."
        )
    elif np.isfinite(found.phi_radius):
        local = "locally stable" if found.phi_radius < 1 - 1e-9 else "on the edge of stability"
        text = (
            f"Not known. The optimum is {local} (Phi has spectral radius {radius}), but their guarantee "
            "needs it to attract every start, which that does not prove."
        )
    else:
        why = (
            "is not unique"
            if not found.unique
            else "is degenerate"
            if found.degenerate
            else "leaves a state without mass"
        )
        text = "Not known. Their guarantee needs a global attractor, and the local test "
        text += f"does not apply: the LP's solution {why}."
    if found.whittle_status == "indexable":
        return text + " The arm is indexable."
    return text + f" The arm is {found.whittle_status}, so whittle is undefined."


def _ftva(found: Analysis) -> str:
    if not found.synchronizes:
        return (
            "No guarantee: the Synchronization Assumption fails. From some pair of states, an arm that "
            "copies another's actions never meets it."
        )
    time = found.synchronization_time
    wait = (
        f"within {number(time)} steps on average"
        if np.isfinite(time)
        else "but only after an extremely long time"
    )
    return (
        "Guaranteed a gap of order 1 / sqrt(N) with an exact budget: the Synchronization Assumption "
        f"holds. An arm that copies another's actions meets it, {wait}."
    )


def findings(found: Analysis) -> list[Finding]:
    if found.status != OK:
        return [("Upper bound", f"None: {found.status}.")]
    return [
        ("Upper bound", _relaxation(found)),
        ("Assumption 1", _assumption(found)),
        ("id, set-expansion, set-expansion-lp, set-optimization", _focus_sets(found)),
        ("lp-index, whittle", _index_policies(found)),
        ("ftva", _ftva(found)),
        (
            "block-id, learned, lp-update, random",
            "jaxrb establishes no guarantee for these; simulate them.",
        ),
    ]


def recommendation(bandit: Bandit, found: Analysis, comparison: Comparison) -> Finding:
    """The best policy at the largest N or, if it is within sampling error, one with a guarantee."""
    arms = next(iter(comparison.values())).arms
    column = int(np.argmax(arms))
    scores = {
        name: (result.reward[column], np.nan_to_num(result.reward_ci95[column]))
        for name, result in comparison.items()
        if result.status[column] == OK
    }
    if not scores:
        return "none", f"None of the policies is defined at N = {arms[column]:,}."
    guaranteed = {"ftva"} if found.synchronizes and bandit.budget == "exact" else set()
    if found.unichain and found.aperiodic:
        guaranteed |= {"id", "set-expansion", "set-expansion-lp"}
        guaranteed |= {"set-optimization"} if bandit.budget == "exact" else set()

    best, *_ = ranked = sorted(scores, key=lambda name: -scores[name][0])
    safest = next((name for name in ranked if name in guaranteed), None)
    at = f"at N = {arms[column]:,}"
    proof = "its gap to the upper bound is proven to shrink like 1 / sqrt(N) on this instance"
    if safest == best:
        return best, f"It earned the most {at}, and {proof}."
    if safest and scores[best][0] - scores[safest][0] <= np.hypot(
        scores[best][1], scores[safest][1]
    ):
        return safest, f"It is within sampling error of the best, {best}, {at}, and {proof}."
    text = f"It earned the most {at}. No guarantee is established for it here, "
    text += "so simulate it at your own N and from your own starting states."
    if safest:
        loss = number(scores[best][0] - scores[safest][0], 2)
        text += f" The best policy with a guarantee, {safest}, earned {loss} less per arm and step."
    return best, text


def state_sheet(labels: Sequence[str], analysis: Analysis) -> Sheet:
    columns = (analysis.stationary, analysis.policy, analysis.lp_index, analysis.whittle_index)
    rows = [[label, *map(number, values)] for label, *values in zip(labels, *columns, strict=True)]
    return Sheet(["state", "share of arms", "chance of a pull", "LP index", "Whittle index"], rows)


def as_html(found: Analysis, labels: Sequence[str]) -> str:
    items = (f"<dt>{escape(head)}</dt><dd>{escape(text)}</dd>" for head, text in findings(found))
    return f"<dl>{''.join(items)}</dl>{state_sheet(labels, found).as_html()}"
