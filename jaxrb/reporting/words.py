"""An instance's diagnosis in plain words. It says only what a theorem or a measurement supports."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.model.bandit import Bandit, allowed_actions, state_labels
from jaxrb.model.errors import OK
from jaxrb.relaxation.cautions import assumption_failure, dead_end, tosses_a_coin
from jaxrb.relaxation.chains import dead_ends
from jaxrb.reporting.sheets import number
from jaxrb.reporting.tables import leads, ranked
from jaxrb.simulation.result import Comparison

# An arm that takes longer than this to settle shows its long run in no ordinary simulation.
_SLOW_MIXING = 10**5
_NOT_COVERED = "No guarantee: the proofs do not cover forbidden actions."
_COIN_TOSS = (
    "In states with no share of the arms these policies toss a coin, as the paper defines them, which "
    "can cost much at a real N: compare them with lp-index."
)

Finding = tuple[str, str]  # a heading and a paragraph


def headline(bandit: Bandit) -> str:
    kind = "exactly" if bandit.budget == "exact" else "at most"
    return (
        f"{bandit.name or 'The instance'}: {bandit.num_states} state{'s' * (bandit.num_states > 1)}, "
        f"{kind} {100 * bandit.alpha:.6g}% of the arms pulled each step"
    )


def _relaxation(found: Analysis) -> str:
    text = (
        f"In the long run no policy earns more than {number(found.upper_bound, 6)} per arm and step, "
        "the LP's value. "
    )
    if found.budget_binds:
        text += f"With very many arms, one more pull a step is worth {number(found.price)}. "
    else:
        text += (
            "On average the budget is not used up, so more of it would not raise this bound. With few "
            "arms it may still run short on some steps, and more can then earn more. "
        )
    text += "The solution is unique" if found.unique else "The solution is not unique"
    return text + (
        " and degenerate: no state mixes the two actions."
        if found.degenerate
        else " and non-degenerate."
    )


def _assumption(found: Analysis) -> str:
    if failure := assumption_failure(found.classes, found.period):
        return f"Fails: {failure}."
    if found.mixing_time > _SLOW_MIXING:
        steps = f"about {found.mixing_time:.0e}" if found.mixing_time < np.inf else "over 1e+12"
        return (
            "Holds only formally: an arm that follows the optimal single-armed policy needs "
            f"{steps} steps to forget its start. A shorter run does not show the long run, and may "
            "earn more or far less than the bound."
        )
    return (
        "Holds: an arm that follows the optimal single-armed policy has one recurrent class and is "
        f"aperiodic. It forgets its start within about {found.mixing_time:,.0f} steps (second "
        f"eigenvalue {number(found.second_eigenvalue)}, lambda_W {number(found.lambda_w)})."
    )


def _focus_sets(found: Analysis) -> str:
    if not (found.unichain and found.aperiodic):
        return "No guarantee, since Assumption 1 fails. Even the best policy may stay below the LP's value."
    if found.forbids:
        return _NOT_COVERED
    text = (
        "Guaranteed: under Assumption 1 the long-run gap to the LP's value is at most C / sqrt(N)."
    )
    if found.mixing_time > _SLOW_MIXING:
        text += (
            " Here that says nothing of any real N or length of run, as the arm settles so slowly."
        )
    elif np.isfinite(found.gap_constant_id):
        text += (
            f" The proofs give C = {number(found.gap_constant_id, 3)} for id and "
            f"{number(found.gap_constant_set_expansion, 3)} for the others, far above the usual gap."
        )
    elif np.isfinite(found.lambda_w):
        text += " With an at-most budget, the paper proves this for id and set-expansion."
    return text + " " + _COIN_TOSS if _tosses_coins(found) else text


def _tosses_coins(found: Analysis) -> bool:
    return bool(tosses_a_coin(found.stationary, found.policy, found.lp_index).any())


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
            else "makes Phi's eigenvalues too sensitive to compute"
            if (found.stationary > 0).all()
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
    if found.forbids:
        return _NOT_COVERED
    if found.mixing_time > _SLOW_MIXING and found.unichain and found.aperiodic:
        return "The Synchronization Assumption holds, but here its guarantee says nothing of any real run."
    time = found.synchronization_time
    wait = (
        f"within {number(time)} steps on average"
        if np.isfinite(time)
        else "but only after an extremely long time"
    )
    return (
        "Guaranteed a long-run gap of order 1 / sqrt(N) with an exact budget: the Synchronization Assumption "
        f"holds. An arm that copies another's actions meets it, {wait}."
    )


def findings(found: Analysis, labels: Sequence[str]) -> list[Finding]:
    if found.status != OK:
        return [("Upper bound", f"None: {found.status}.")]
    warning = [("Every arm gets stuck", dead_end(found.absorbing, labels))] * bool(
        found.absorbing.any()
    )
    return [
        *warning,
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


def _guaranteed(bandit: Bandit, found: Analysis) -> set[str]:
    if found.forbids or found.mixing_time > _SLOW_MIXING:
        return set()
    exact = {"set-optimization", *["ftva"] * bool(found.synchronizes)}
    return {"id", "set-expansion", "set-expansion-lp", *(exact if bandit.budget == "exact" else ())}


def recommendation(bandit: Bandit, found: Analysis, comparison: Comparison) -> Finding:
    """The policy that earned most at the largest N. A guarantee only decides a tie."""
    if found.absorbing.any():
        return "none", dead_end(found.absorbing, state_labels(bandit))
    arms = next(iter(comparison.values())).arms
    column = int(np.argmax(arms))
    at, order = f"at N = {arms[column]:,}", ranked(comparison, column)
    if not order:
        return "none", f"None of the policies can run {at}."

    best = order[0]
    safest = next((name for name in order if name in _guaranteed(bandit, found)), None)
    proof = "its gap to the upper bound is proven to shrink like 1 / sqrt(N) on this instance"
    if safest == best:
        return best, f"It earned the most {at}, and {proof}."
    loss, _, ahead = (x[column] for x in comparison.difference(best, safest or best))
    if safest and not _tosses_coins(found) and not ahead:
        return safest, f"It is within sampling error of the best, {best}, {at}, and {proof}."
    text = f"It earned the most {at}. No guarantee is established for it here, "
    text += "so simulate it at your own N and from your own starting states."
    if found.mixing_time > _SLOW_MIXING:
        text += " The arms settle slowly or never, so this holds for runs of this length only."
    if safest:
        text += f" The best policy with a guarantee, {safest}, earned {number(loss, 2)} less."
    return best, text


def verdicts(bandit: Bandit, comparison: Comparison) -> Iterator[str]:
    """For each N: which policy is ahead on the same random numbers, or that the runs cannot tell."""
    if dead_ends(bandit.transitions[None], allowed_actions(bandit)[None]).any():
        yield "Every arm gets stuck, so what differences there are come from the start alone."
        return
    for arms, group in itertools.groupby(leads(comparison), lambda row: row["arms"]):
        rows = list(group)
        best = rows[0]["policy"]
        if twins := [row["versus"] for row in rows if row["lead"] == row["lead_ci95"] == 0]:
            yield f"N = {arms:,}: {', '.join(twins)} earned just what {best} did, in every batch."
        if not (rows := [row for row in rows if row["versus"] not in twins]):
            continue
        if tied := [row["versus"] for row in rows if not row["clear"]]:
            text = f"the runs cannot tell {best} from {', '.join(tied)}"
        else:
            text = f"{best} is ahead of {rows[0]['versus']}"
        lead = f"{number(rows[0]['lead'], 3)} ± {number(rows[0]['lead_ci95'], 2)}"
        yield f"N = {arms:,}: {text} (lead {lead})."
