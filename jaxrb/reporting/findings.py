"""Present the diagnosis of any kind of model, as paragraphs and tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrb.analysis.diagnosis import Analysis, AnyAnalysis
from jaxrb.analysis.phases import PhasedAnalysis
from jaxrb.analysis.plans import FleetAnalysis, TimedAnalysis
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import OK
from jaxrb.model.labels import action_labels, resource_labels, state_labels, type_labels
from jaxrb.model.records import stored
from jaxrb.reporting import phases, words
from jaxrb.reporting.formatting import RewardTerms, TextTable, counted, number, some
from jaxrb.reporting.tables import state_table
from jaxrb.reporting.words import Finding
from jaxrb.results.result import Result
from jaxrb.solvers.arms.indices import INDEXABLE

_MAX_ROWS = 60


def _bound(model: Any, found: Any) -> str:
    terms = RewardTerms.of(found.upper_bound)
    rivals = "No policy that is as fair" if model.fairness else "No policy"
    text = (
        f"{rivals} {terms.beyond} {number(terms.sign * found.upper_bound, 6)} {model.objective.measure}, "
        "the LP's value."
    )
    if found.truncation_error:
        text += (
            f" The first {model.length:,} steps are counted; the rest could change it by "
            f"{found.truncation_error:.1e} at most."
        )
    return text


def _prices(fleet: Model, found: FleetAnalysis) -> str:
    """Say what one more unit of each of a fleet's budgets is worth."""
    sentences = []
    step_weights = fleet.objective.step_weights
    by_step = (
        np.reshape(x, (len(step_weights), -1)).T
        for x in (found.prices, found.spending, found.budget_binds)
    )
    for name, kind, prices, spending, binds in zip(
        resource_labels(fleet), spec_of(fleet).budgets.kinds, *by_step, strict=True
    ):
        label = repr(name) if fleet.resources else name
        if kind == "total" and prices.any():
            sentences.append(
                f"With very many arms, one more unit of {label}, for the whole horizon, is worth "
                f"{number(prices[0])} in total."
            )
        elif step_weights @ prices < 0:
            sentences.append(
                f"With very many arms, one more unit that must be spent on {label} "
                f"{fleet.objective.throughout} costs "
                f"{number(-step_weights @ prices)} {fleet.objective.for_all_arms}."
            )
        elif kind == "at-least":
            sentences.append(f"On average {label} is met anyway, so it does not lower the bound.")
        elif prices.any():
            sentences.append(
                f"With very many arms, one more unit of {label} {fleet.objective.throughout} is worth "
                f"{number(step_weights @ prices)} {fleet.objective.for_all_arms}."
            )
        elif binds.all():
            sentences.append(
                f"All of {label} is used, but more of it would add nothing to the bound."
            )
        else:
            sentences.append(
                f"On average {label} is not used up ({number(spending.mean(), 3)} for each arm), "
                "so more of it would not raise the bound."
            )
    if fleet.fairness:
        sentences.append("Those figures weigh each group's reward by its need.")
    return " ".join(sentences)


def _of_fleet(fleet: Model, found: FleetAnalysis) -> list[Finding]:
    spec = spec_of(fleet)
    types = np.array(list(map(repr, type_labels(fleet))))
    present = spec.weights > 0
    paragraphs = [
        ("Upper bound", _bound(fleet, found)),
        ("What the budgets are worth", _prices(fleet, found)),
    ]
    if len(left_out := types[present & ~(found.type_spending > 1e-9).any(-1)]):
        paragraphs.append(
            (
                "Who is left out",
                f"The best plan spends nothing on {counted(len(left_out), 'type')}: "
                f"{some(left_out.tolist())}.",
            )
        )
    if spec.forces_spending or fleet.objective.is_continuous:
        guarantee = "It is undefined with a floor, a forced action or continuous time."
    elif fleet.fairness:
        guarantee = (
            "It follows the fair plan, as lp-index does. Policies that plan anew do not run."
        )
    elif spec.budgets.is_total.any():
        guarantee = "jaxrb establishes no guarantee for it under a total budget."
    elif fleet.length:
        guarantee = f"Its gap to the LP's value {words.closing(fleet)}."
    elif len(failing := types[present & ~found.assumption_holds]):
        guarantee = (
            f"No guarantee: under its optimal policy, the chain of {some(failing.tolist())} is not "
            "an aperiodic unichain."
        )
    else:
        guarantee = (
            "Guaranteed a long-run gap of order 1 / sqrt(N) (Zhang, Hong and Wang): every type's "
            "optimal policy gives an aperiodic unichain."
        )
    others = (
        "jaxrb establishes no guarantee for these on a fleet, though lp-index usually earns most: "
        "simulate them."
    )
    if (
        fleet.num_actions == 2
        and fleet.num_budgets == 1
        and len(odd := np.flatnonzero(found.whittle_status != INDEXABLE))
    ):
        others += f" There is no Whittle index: the type {types[odd[0]]} is {found.whittle_status[odd[0]]}."
    return [
        *paragraphs,
        ("id", guarantee),
        ("lp-index, look-ahead, lp-update, whittle, random", others),
    ]


def _of_steps(bandit: Model, found: TimedAnalysis) -> list[Finding]:
    """Describe identical arms with a horizon or a discount."""
    step_weights = bandit.objective.step_weights @ found.price
    bound = (
        f"{_bound(bandit, found)} With very many arms, one more pull {bandit.objective.throughout} is worth "
        f"{number(step_weights)} in total."
    )
    ties = int((found.split_states[: bandit.objective.reliable_steps] > 1).sum())
    plan = f"Their gap to the LP's value {words.closing(bandit)} (Gast, Gaujal and Yan)."
    if spec_of(bandit).forbids:
        plan = words.NOT_COVERED
    if bandit.objective.is_continuous:
        plan = (
            "In continuous time the LP keeps the budget only on its discounted average, so no policy need "
            "reach the bound. id is undefined there."
        )
    if ties:
        plan += (
            f" On {counted(ties, 'step')} the LP splits several states, so a fixed order of states "
            "may not do; lp-index follows the LP there."
        )
    index = "The arm is indexable " + (
        "at every step." if bandit.horizon else "under this discount."
    )
    if found.whittle_status != INDEXABLE:
        index = f"Undefined: the arm is {found.whittle_status}."
    return [
        ("Upper bound", bound),
        ("lp-index, id", plan),
        ("whittle", index),
        ("The paper's other policies", "They need the long-run average reward."),
    ]


def _of_phases(model: Model, found: PhasedAnalysis) -> list[Finding]:
    return [
        ("Phases", phases.sequence_in_words(model)),
        ("Upper bound", _bound(model, found) + phases.depth_in_words(found)),
        (
            "lp-index, look-ahead, id, learned, random",
            "jaxrb establishes no guarantee for these with phases: simulate them. The tables give the LP's "
            "means over each phase's steps.",
        ),
    ]


def _by_kind(model: Model, found: AnyAnalysis) -> list[Finding]:
    if isinstance(found, Analysis) or found.status != OK:
        return words.findings(found, state_labels(spec_of(model)))
    if isinstance(found, PhasedAnalysis):
        return _of_phases(model, found)
    return _of_fleet(model, found) if isinstance(found, FleetAnalysis) else _of_steps(model, found)


def findings(model: Model, found: AnyAnalysis) -> list[Finding]:
    paragraphs = _by_kind(model, found)
    if phases.has_a_period(spec_of(model)) or (isinstance(found, Analysis) and found.period > 1):
        paragraphs.append(("The arms move in a fixed cycle", phases.CLOCK))
    return paragraphs


def mixture(chances: Sequence[float] | np.ndarray, labels: Sequence[str]) -> str:
    """Name the actions that have some chance, with those chances if there are several."""
    used = [(label, chance) for label, chance in zip(labels, chances, strict=True) if chance > 1e-6]
    return (
        ", ".join(
            label if len(used) == 1 else f"{label} {100 * chance:.3g}%" for label, chance in used
        )
        or "-"
    )


def _limited(header: list[str], rows: list[list[str]], total: int) -> TextTable:
    """Make a table of the first rows, with a last line that counts the rest."""
    more = (
        [[f"and {total - len(rows):,} more", *[""] * (len(header) - 1)]]
        if total > len(rows)
        else []
    )
    return TextTable(header, rows + more, ("type", "state", "best action"))


def _step_table(bandit: Model, found: TimedAnalysis) -> TextTable:
    states = state_labels(spec_of(bandit))
    rows = []
    found = stored(found)  # The steps that a discounted plan repeats would take much memory.
    steps, visited = np.nonzero(found.distribution[: bandit.horizon or 10] > 1e-9)
    for step, s in zip(steps[:_MAX_ROWS], visited, strict=False):
        action = mixture([1 - found.policy[step, s], found.policy[step, s]], action_labels(bandit))
        rows.append(
            [
                str(step),
                states[s],
                number(found.distribution[step, s]),
                action,
                number(found.lp_index[step, s]),
                number(found.whittle_index[s]),
            ]
        )
    width = 5 if bandit.horizon else 6
    header = ["step", "state", "share of arms", "best action", "LP index", "Whittle index"]
    # Continuous time has no steps, and its shares are averages over the discounted time.
    kept = slice(int(bandit.objective.is_continuous), width)
    return _limited(header[kept], [row[kept] for row in rows], len(steps))


def _place_table(fleet: Model, found: FleetAnalysis) -> TextTable:
    shares, policy = (
        x[(0,) * len(fleet.objective.step_axis)]
        for x in (stored(found).stationary, stored(found).policy)
    )
    types = type_labels(fleet)
    states = state_labels(spec_of(fleet))
    places = np.argwhere(spec_of(fleet).is_real)
    rows = [
        [types[t], states[s], number(shares[t, s]), mixture(policy[t, s], action_labels(fleet))]
        for t, s in places[:_MAX_ROWS]
    ]
    return _limited(
        [
            "type",
            "state",
            "share at step 0" if fleet.objective.steps > 1 else "share of the type",
            "best action",
        ],
        rows,
        len(places),
    )


def type_table(
    types: Sequence[str],
    resources: Sequence[str],
    first: dict[str, list[str]],
    reward: np.ndarray,
    spending: np.ndarray,
) -> TextTable:
    """Tabulate the reward and spending of one arm of each type, after the `first` columns."""
    terms = RewardTerms.of(np.nanmin(reward), np.nanmax(reward))
    rows = [
        [
            types[t],
            *(column[t] for column in first.values()),
            number(terms.sign * reward[t]),
            *(number(x, 3) for x in spending[t].round(12)),
        ]
        for t in range(min(len(types), _MAX_ROWS))
    ]
    return _limited(
        ["type", *first, terms.noun, *(f"spent of {name}" for name in resources)], rows, len(types)
    )


def _index_tables(model: Model, found: TimedAnalysis | FleetAnalysis) -> list[TextTable]:
    """Tabulate the Whittle indices alone, which need no LP."""
    indices = found.whittle_index.reshape(-1, spec_of(model).num_states)
    states = state_labels(spec_of(model))
    places = np.argwhere(~np.isnan(indices))
    types = type_labels(model) if model.num_types > 1 else ["all"]
    rows = [[types[t], states[s], number(indices[t, s])] for t, s in places[:_MAX_ROWS]]
    return [_limited(["type", "state", "Whittle index"], rows, len(places))] if rows else []


def diagnosis_tables(model: Model, found: AnyAnalysis) -> list[TextTable]:
    if isinstance(found, Analysis):
        return [state_table(state_labels(spec_of(model)), found, action_labels(model))]
    if isinstance(found, PhasedAnalysis):
        tables = (phases.budget_table, phases.rule_table)
        return [table(model, found) for table in tables] if found.status == OK else []
    if found.status != OK:
        return _index_tables(model, found)
    if isinstance(found, TimedAnalysis):
        return [_step_table(model, found)]
    shares = {"share": [number(weight) for weight in spec_of(model).weights[:_MAX_ROWS]]}
    return [
        type_table(
            type_labels(model),
            resource_labels(model),
            shares,
            found.type_reward,
            found.type_spending,
        ),
        _place_table(model, found),
    ]


def _by_tenths(
    resources: Sequence[str], arms: np.ndarray, reward: np.ndarray, spending: np.ndarray
) -> TextTable:
    """Tabulate many types in tenths, by what their arms get of the first budget."""
    order = [t for t in np.argsort(-spending[:, 0], kind="stable") if arms[t]]
    tenths = np.array_split(order, min(10, len(order)))
    labels = [f"tenth {k + 1}" for k in range(len(tenths))]
    labels[0] = "the tenth that gets most"
    labels[-1] = "the tenth that gets least"
    reward, spending = (
        np.array([np.average(x[own], 0, arms[own]) for own in tenths]) for x in (reward, spending)
    )
    sizes = {"arms": [f"{arms[own].sum():,}" for own in tenths]}
    return type_table(labels, resources, sizes, reward, spending)


def result_by_type(result: Result) -> TextTable | None:
    """Tabulate what each type of a single fleet earned and spent, at the largest N."""
    column = int(np.argmax(result.arms))
    if result.by_type is None or result.status.ndim > 1 or result.status[column] != OK:
        return None
    types, resources, arms, reward, spending = result.by_type
    if len(types) > _MAX_ROWS:
        return _by_tenths(resources, arms[column], reward[column], spending[column])
    return type_table(
        types,
        resources,
        {"arms": [f"{n:,}" for n in arms[column, :_MAX_ROWS]]},
        reward[column],
        spending[column],
    )
