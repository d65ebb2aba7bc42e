"""Describe a model with phases: its bound, and how its plan changes from phase to phase."""

import itertools

import numpy as np
from jaxtyping import Float

from jaxrb.analysis.baselines import Baselines
from jaxrb.analysis.phases import PhasedAnalysis
from jaxrb.model.base import Model, spec_of
from jaxrb.model.labels import action_labels, resource_labels, state_labels
from jaxrb.model.spec import Spec
from jaxrb.reporting.formatting import RewardTerms, TextTable, counted, number, some
from jaxrb.solvers.arms import chains

_MOST_PHASES = 12
_MOST_STATES = 30
CLOCK = (
    "If the states hold a clock or a season, take it out of them and put it in jaxrb.Phased, or in a "
    "table's column 'phase'. In the states each arm has a clock of its own, so the figures look plausible "
    "but are wrong."
)


def has_a_period(spec: Spec) -> bool:
    """Say whether some type of one instance moves in a fixed cycle, whatever is done to it."""
    if spec.objective.is_continuous or spec.schedule is not None:
        return False
    anything = spec.allowed / spec.allowed.sum(-1, keepdims=True)
    return bool((chains.structure(spec.flat.kernel.chains(anything[None]))[1] > 1).any())


def sequence_in_words(model: Model) -> str:
    """Say how a model's phases follow each other."""
    schedule = spec_of(model).schedule
    assert schedule is not None and model.phase_names
    names = model.phase_names
    if schedule.is_signal:
        stays = 1 / np.maximum(1 - schedule.chain.diagonal(), 1e-300)
        spells = [
            f"{name!r} lasts {f'{number(stay, 3)} steps' if stay < 1e12 else 'for ever'}"
            for name, stay in zip(names, stays, strict=True)
        ]
        return (
            f"The phases follow a signal that all arms share, from {names[schedule.order[0]]!r}. On average "
            f"{some(spells)}."
        )
    stretches = [
        f"{names[phase]!r} for {counted(len(list(steps)), 'step')}"
        for phase, steps in itertools.groupby(schedule.order)
    ]
    return f"The phases repeat after {counted(len(schedule.order), 'step')}: {some(stretches, ', then ')}."


def depth_in_words(found: PhasedAnalysis) -> str:
    if not found.depth:
        return ""
    seen = "today's phase" if found.depth == 1 else f"the last {found.depth} phases"
    return (
        f" The LP's prices follow {seen}, while the arms' states depend on the signal's whole past. So "
        "even very many arms may fall a little short of this bound."
    )


def _acting(
    model: Model, found: PhasedAnalysis
) -> tuple[Float[np.ndarray, "P S"], Float[np.ndarray, "P S A"]]:
    """Return the share of all the arms in each phase and state, and the share of those under each action."""
    spec = spec_of(model)
    cells = (*spec.phase_axis, spec.num_types, spec.num_states, spec.num_actions)
    policy = found.policy.reshape(cells)
    # Where the LP is indifferent it may spend a spare budget on nothing, which no policy here does.
    policy = np.where((found.gains.reshape(cells) > 0) | spec.forces_spending, policy, 0)
    mass = found.stationary.reshape(cells[:-1]) * spec.weights[:, None]
    present = mass.sum(1)
    acting = (mass[..., None] * policy).sum(1)
    if spec.counters is not None:
        present = spec.counters.summed(present)
        acting = spec.counters.summed(acting, -2)
    with np.errstate(invalid="ignore"):
        return present, acting / present[..., None]


def _shown(found: PhasedAnalysis) -> list[int]:
    return np.flatnonzero(found.phase_share > 0)[:_MOST_PHASES].tolist()


def _actions_in_words(shares: Float[np.ndarray, " A"], labels: tuple[str, ...]) -> str:
    used = [f"{labels[a]} {shares[a]:.0%}" for a in range(1, len(labels)) if shares[a] >= 0.005]
    return ", ".join(used)


def rule_table(model: Model, found: PhasedAnalysis) -> TextTable:
    """Tabulate the share of each state's arms that gets each action, with a column for each phase."""
    assert model.phase_names
    mass, shares = _acting(model, found)
    phases = _shown(found)
    actions = action_labels(model)
    rows = [
        [
            label,
            *(
                _actions_in_words(shares[p, s], actions) or actions[0] if mass[p, s] > 1e-9 else "-"
                for p in phases
            ),
        ]
        for s, label in enumerate(state_labels(model)[:_MOST_STATES])
    ]
    if (hidden := model.num_states - len(rows)) > 0:
        rows.append([f"and {hidden:,} more", *[""] * len(phases)])
    return TextTable(["state", *(model.phase_names[p] for p in phases)], rows, ("state",))


def budget_table(model: Model, found: PhasedAnalysis) -> TextTable:
    """Tabulate each phase's share of the steps, and its budgets with their use and their worth."""
    assert model.phase_names
    amounts = spec_of(model).budgets.amounts[:, 0]
    header = ["phase", "share of the steps"]
    for label in resource_labels(model):
        header += [f"{label} for each arm", "spent", "worth of one more unit"]
    rows = [
        [
            model.phase_names[p],
            f"{found.phase_share[p]:.0%}",
            *(
                number(x, 3)
                for x in np.c_[amounts[p], found.spending[p], found.prices[p]].round(10).ravel()
            ),
        ]
        for p in _shown(found)
    ]
    if (hidden := np.count_nonzero(found.phase_share) - len(rows)) > 0:
        rows.append([f"and {hidden:,} more", *[""] * (len(header) - 1)])
    return TextTable(header, rows, ("phase",))


def plan_in_words(model: Model, found: PhasedAnalysis, budgets: list[str]) -> list[str]:
    """Say for each phase which states get an action, given that phase's budget in words."""
    assert model.phase_names
    mass, shares = _acting(model, found)
    actions = tuple(f"“{label}”" for label in action_labels(model))
    states = state_labels(model)
    items = []
    for p in _shown(found):
        served = [
            f"“{states[s]}”: {words}"
            for s in np.argsort(-shares[p, :, 1:].sum(1), kind="stable")
            if mass[p, s] > 1e-9 and (words := _actions_in_words(shares[p, s], actions))
        ]
        plan = some(served, "; ", 6) or f"{actions[0]} for all"
        items.append(f"In “{model.phase_names[p]}”, with a budget of {budgets[p]}. {plan}.")
    return items


def cost_of_ignoring(model: Model, against: Baselines, arms: int) -> str:
    """Say what is lost by planning on the mean of the phases."""
    if against.by_phases is None or against.without_phases is None:
        return "The policy cannot run on the mean of the phases, so the cost of ignoring them is unknown."
    gain, width = against.by_phases
    span = model.objective.for_all_arms
    plan = (
        "Ignoring the phases means planning on their mean moves, rewards and budget, while still keeping to "
        "each step's real budget."
    )
    figure = f"{number(gain, 3)} ± {number(width, 2)} {span} for {counted(arms, 'arm')}"
    if gain <= width:
        return f"{plan} Here the runs show no loss from that: the difference is {figure}."
    terms = RewardTerms.of(against.without_phases.value)
    total = abs(against.without_phases.value * arms + gain)
    share = gain / (total or np.nan)
    return f"{plan} That would cost {figure}, which is {share:.1%} of this rule's {terms.noun}."
