"""Put a diagnosis into plain words, saying only what a theorem or a measurement supports."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.model.base import Model, spec_of, spec_without_rules
from jaxrb.model.errors import OK
from jaxrb.model.features import features
from jaxrb.model.labels import state_labels
from jaxrb.model.members import sampling_error
from jaxrb.model.objective import Objective
from jaxrb.reporting.formatting import RewardTerms, counted, number
from jaxrb.reporting.rules import aim_in_words, rules_in_words
from jaxrb.reporting.tables import leads, ranked
from jaxrb.results.comparison import Comparison
from jaxrb.solvers.arms.chains import dead_ends
from jaxrb.solvers.cautions import assumption_failure, coin_toss_states, dead_end

# An arm that takes longer than this to settle shows its long run in no ordinary simulation.
_SLOW_MIXING = 10**5
NOT_COVERED = "No guarantee: the proofs do not cover forbidden actions."
_COIN_TOSS = (
    "In states with no share of the arms these policies toss a coin, as the paper defines them, which "
    "can cost much at a real N: compare them with lp-index."
)

Finding = tuple[str, str]  # A finding is a heading and a paragraph.


KINDS_IN_WORDS = {
    "at-most": "at most",
    "exact": "exactly",
    "at-least": "at least",
    "total": "a total of",
}


def _budget(model: Model) -> str:
    spec = spec_without_rules(model)
    if spec.has_types:
        sizes = f"{counted(model.num_types, 'type')}, {model.num_actions} actions"
        budgets = spec.budgets
        rows = budgets.amounts.reshape(-1, spec.num_budgets)
        if np.ptp(rows, axis=0).any():
            return f"{sizes}, budgets that change by {'step' if budgets.is_scheduled else 'phase'}"
        amounts = [number(amount) for amount in rows[0]]
        if set(budgets.kinds) != {"at-most"}:
            amounts = [
                f"{KINDS_IN_WORDS[kind]} {amount}"
                for kind, amount in zip(budgets.kinds, amounts, strict=True)
            ]
        if budgets.is_total.any():
            return f"{sizes}, {' and '.join(amounts)} per arm"
        noun = "a budget" if model.num_budgets == 1 else "budgets"
        return f"{sizes}, {noun} of {', '.join(amounts)} per arm and {model.objective.time_unit}"
    kind = KINDS_IN_WORDS[spec.budgets.kinds[0]]
    low = 100 * spec.budgets.amounts.min()
    high = 100 * spec.budgets.amounts.max()
    share = f"{low:.4g}%" if low == high else f"{low:.4g}% to {high:.4g}%"
    return f"{kind} {share} of the arms pulled {model.objective.throughout}"


def headline(model: Model) -> str:
    """Describe a model's size, budget and objective in one line."""
    aim = model.objective.in_words()
    if model.phase_names:
        aim = f", {counted(len(model.phase_names), 'phase')}{aim}"
    aim += ", with turnover" if model.turnover else ""
    aim += f", with {rules_in_words(model.rules)}" if model.rules else ""
    aim += f", planned for {aim_in_words(model.fairness)}" if model.fairness else ""
    if (error := model.belief_error) is not None:
        aim += f", seen only when pulled (the oldest belief is right to within {error:.1g})"
    if (cut := model.cut_off) is not None:
        settled = "had settled" if cut.has_settled else "had not settled"
        aim += f", cut off where the bound {settled} (a share of {cut.mass_at_edge:.1g} is at the edge)"
    return f"{model.name or 'The instance'}: {counted(model.num_states, 'state')}, {_budget(model)}{aim}"


def _relaxation(found: Analysis) -> str:
    terms = RewardTerms.of(found.upper_bound)
    objective = Objective(is_continuous=bool(found.continuous))
    text = (
        f"In the long run no policy {terms.beyond} {number(terms.sign * found.upper_bound, 6)} per arm "
        f"and {objective.time_unit}, the LP's value. "
    )
    if found.budget_binds:
        text += f"With very many arms, one more pull {objective.throughout} is worth {number(found.price)}. "
    else:
        text += (
            "On average the budget is not used up, so more of it would not raise this bound. With few "
            "arms it may still run short on some steps, and more can then earn more. "
        )
    if found.sparse:
        return text.rstrip()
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
        return NOT_COVERED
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
    return bool(coin_toss_states(found.stationary, found.policy, found.lp_index).any())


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
        if not found.unique:
            why = "is not unique"
        elif found.degenerate:
            why = "is degenerate"
        elif (found.stationary > 0).all():
            why = "makes Phi's eigenvalues too sensitive to compute"
        else:
            why = "leaves a state without mass"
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
        return NOT_COVERED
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


def _in_continuous_time(found: Analysis) -> list[Finding]:
    ftva = (
        "Guaranteed a long-run gap of order 1 / sqrt(N) with an exact budget: in continuous time "
        "it needs only a "
        f"unichain. An arm forgets its start within about {number(found.mixing_time, 2)} units of time."
    )
    if not found.unichain or found.forbids:
        ftva = (
            NOT_COVERED
            if found.forbids
            else f"No guarantee: {assumption_failure(found.classes, found.period)}."
        )
    index = "Not known: their guarantee needs the optimum to attract every start."
    if found.locally_unstable:
        index = "No guarantee: the optimum is locally unstable."
    return [
        ("ftva", ftva),
        ("lp-index, whittle", f"{index} The arm is {found.whittle_status}."),
        ("The paper's other policies", "They need discrete time."),
    ]


def _of_a_sparse_arm(found: Analysis) -> list[Finding]:
    assumption = (
        "Holds: an arm that follows the optimal single-armed policy has one recurrent class and is "
        "aperiodic. How soon it forgets its start is not computed for a sparse model."
    )
    if failure := assumption_failure(found.classes, found.period):
        assumption = f"Fails: {failure}."
    index = "Not known: the test of local stability needs dense transitions."
    return [
        ("Assumption 1", assumption),
        ("id", "It needs discrete time." if found.continuous else _focus_sets(found)),
        ("lp-index, whittle", f"{index} The arm is {found.whittle_status}."),
        ("The paper's other policies", "They need dense transitions."),
    ]


def _two_set(found: Analysis) -> str:
    if found.unichain and found.aperiodic and found.phi_radius < 1 - 1e-9 and not found.forbids:
        return "Its assumptions hold, so its gap falls exponentially in N, once N is large enough."
    if found.degenerate or found.locally_unstable or not (found.unichain and found.aperiodic):
        return (
            "Undefined: it needs Assumption 1, exactly one state that mixes the actions, and "
            "local stability."
        )
    return "It needs local stability, which is tested when it runs."


def findings(found: Any, labels: Sequence[str]) -> list[Finding]:
    """Describe identical arms with a long-run average: the bound, and each policy's guarantee."""
    if found.status != OK:
        return [("Upper bound", f"None: {found.status}.")]
    warning = (
        [("Every arm gets stuck", dead_end(found.absorbing, labels))]
        if found.absorbing.any()
        else []
    )
    if found.sparse:
        return [*warning, ("Upper bound", _relaxation(found)), *_of_a_sparse_arm(found)]
    if found.continuous:
        return [*warning, ("Upper bound", _relaxation(found)), *_in_continuous_time(found)]
    return [
        *warning,
        ("Upper bound", _relaxation(found)),
        ("Assumption 1", _assumption(found)),
        ("id, set-expansion, set-expansion-lp, set-optimization", _focus_sets(found)),
        ("lp-index, whittle", _index_policies(found)),
        ("ftva", _ftva(found)),
        ("two-set", _two_set(found)),
        (
            "align-and-steer, block-id, learned, look-ahead, lp-update, random",
            "jaxrb establishes no guarantee for these; simulate them.",
        ),
    ]


def closing(model: Model) -> str:
    """Say how a guaranteed gap closes as N grows. No rate is known for a discount that never ends."""
    return "vanishes as N grows" if model.objective.truncated_weight else "shrinks like 1 / sqrt(N)"


def _guaranteed(bandit: Any, found: Any) -> set[str]:
    """Return the names of the policies whose gap is proven to vanish on this instance."""
    spec = spec_of(bandit)
    if {"phases", "total", "fairness"} & set(features(spec)):
        return set()
    if spec.has_types and (spec.forces_spending or bandit.objective.is_continuous):
        return set()
    if spec.has_types:
        return {"id"} if bandit.length or found.assumption_holds[spec.weights > 0].all() else set()
    if bandit.length:
        return (
            {"lp-index", "id"}
            if spec.allowed.all() and not bandit.objective.is_continuous
            else set()
        )
    if found.continuous:
        return (
            {"ftva"} if found.unichain and not found.forbids and spec.budgets.all_exact else set()
        )
    if found.forbids or found.mixing_time > _SLOW_MIXING:
        return set()
    exact = {"set-optimization", *(["ftva"] if found.synchronizes else [])}
    return {"id", "set-expansion", "set-expansion-lp", *(exact if spec.budgets.all_exact else ())}


def recommendation(bandit: Any, found: Any, comparison: Comparison) -> Finding:
    """Recommend the policy that earned most at the largest N. A guarantee only breaks a tie."""
    long_run = isinstance(found, Analysis)
    if long_run and found.absorbing.any():
        return "none", dead_end(found.absorbing, state_labels(spec_of(bandit)))
    arms = next(iter(comparison.values())).arms
    column = int(np.argmax(arms))
    at = f"at N = {arms[column]:,}"
    order = ranked(comparison, column)
    if not order:
        return "none", f"None of the policies can run {at}."
    if order == ["random"] and (others := [name for name in comparison if name != "random"]):
        reason = comparison[others[0]].status[column]
        return "none", f"Only the random policy can run {at}. For {others[0]}, {reason}."

    if bandit.fairness and (following := [name for name in order if name in ("lp-index", "id")]):
        reason = f"It follows the fair plan, and did best {at} among the policies that do."
        return following[0], reason
    best = order[0]
    terms = RewardTerms.of(found.upper_bound)
    did_best = "earned the most" if terms.sign > 0 else "cost the least"
    safest = next((name for name in order if name in _guaranteed(bandit, found)), None)
    proof = f"it is proven that its gap to the upper bound {closing(bandit)} on this instance"
    if safest == best:
        return best, f"It {did_best} {at}, and {proof}."
    loss, _, ahead = (x[column] for x in comparison.difference(best, safest or best))
    # On common random numbers even a lead of no consequence can be significant.
    ahead = ahead and loss > 0.1 * comparison[best].reward_ci95[column]
    if safest and not (long_run and _tosses_coins(found)) and not ahead:
        return safest, f"It is within sampling error of the best, {best}, {at}, and {proof}."
    text = f"It {did_best} {at}. No guarantee is established for it here, "
    text += "so simulate it at your own N and from your own starting states."
    if long_run and found.mixing_time > _SLOW_MIXING:
        text += " The arms settle slowly or never, so this holds for runs of this length only."
    if safest:
        text += f" The best policy with a guarantee, {safest}, did {number(loss, 2)} worse."
    return best, text


def sample_in_words(whole: Model, sample: Model, comparison: Comparison) -> str:
    """Say that a report rests on a sample of a fleet's types, and how far that may move its rewards."""
    text = (
        f"The LP of all {whole.num_types:,} types is too large, so the figures are for a sample of "
        f"{sample.num_types:,}, which stand for the rest. Today's list still weighs each arm by itself."
    )
    for best in ranked(comparison, -1)[:1]:
        by_type = comparison[best].by_type
        assert by_type is not None
        error = sampling_error(spec_of(sample).weights, np.nan_to_num(by_type.reward[-1]))
        text += (
            f" The sample may move the bound and the rewards by {number(error, 2)} "
            f"{comparison[best].measure}, which their intervals leave out."
        )
    return text


def verdicts(bandit: Model, comparison: Comparison) -> Iterator[str]:
    """Say for each N which policy is ahead on the same random numbers, or that the runs cannot tell."""
    spec = spec_of(bandit)
    if set(features(spec)) <= {"rates", "sparse"} and dead_ends(spec.flat).any():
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
