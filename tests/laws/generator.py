"""Draw small models with any combination of features. A new feature joins `Recipe`, and so every law.

The environment variable LAW_EXAMPLES multiplies the number of examples, as `make laws` does.
"""

import dataclasses
import os

import numpy as np
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from scipy import sparse

import jaxrb
from jaxrb.model.base import spec_of, spec_without_rules, taken_additions, with_additions
from jaxrb.model.evidence import with_moves_seen, with_notes

OBJECTIVES = {
    "long run": {},
    "one step": {"horizon": 1},
    "horizon": {"horizon": 3},
    "discount": {"discount": 0.4},
    "horizon and discount": {"horizon": 3, "discount": 0.8},
    "rates": {},
    "rates and discount": {"discount": 0.4},
}

RULES = {
    "cooldown": {"cooldown": 1},
    "cap": {"max_pulls": 1, "switching_cost": 0.25},
    "wait": {"max_wait": 4},
}


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The features of a model. One that has no meaning beside the others is left out when it is built."""

    seed: int
    is_fleet: bool
    states: int
    types: int
    actions: int
    kinds: tuple[str, ...]
    objective: str
    has_ties: (
        bool  # Small whole numbers make ties, kinks, absorbing states and several classes common.
    )
    has_start: bool
    has_terminal: bool
    is_scheduled: bool
    forbids_a_pull: bool
    forces_a_pull: bool
    is_labelled: bool
    is_padded: bool
    has_floor: bool
    is_hidden: bool
    is_fitted: bool
    phases: str | None
    rules: str | None
    has_turnover: bool
    aim: str | None
    has_total: bool


FEATURES = {
    "seed": st.integers(0, 2**16),
    "states": st.sampled_from([2, 3, 1]),
    "types": st.sampled_from([2, 1, 3]),
    "actions": st.sampled_from([2, 3]),
    "kinds": st.lists(
        st.sampled_from(["at-most", "at-most", "exact", "at-least"]), min_size=1, max_size=2
    ).map(tuple),
    "objective": st.sampled_from(list(OBJECTIVES)),
    "phases": st.sampled_from([None, None, "order", "signal"]),
    "rules": st.sampled_from([None, None, None, None, *RULES]),
    "aim": st.sampled_from([None, None, None, "maximin"]),
}
SELDOM = st.sampled_from([False, False, True])


def recipes(**fixed):
    """Draw recipes. A keyword holds a feature at a value, or gives it a strategy of its own."""
    drawn = {field.name: SELDOM for field in dataclasses.fields(Recipe)} | FEATURES
    drawn["is_fleet"] = st.booleans()
    for name, value in fixed.items():
        drawn[name] = value if isinstance(value, st.SearchStrategy) else st.just(value)
    return st.builds(Recipe, **drawn)


def law(examples, *strategies, **fixed):
    """Make a test of a law, which gets a recipe and then a value from each further strategy."""

    def decorate(test):
        count = examples * int(os.environ.get("LAW_EXAMPLES", "1"))
        test = settings(max_examples=count, report_multiple_bugs=False)(
            given(recipes(**fixed), *strategies)(test)
        )
        return pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")(test)

    return decorate


def _arms(recipe, rng, shape):
    """Return the moves and the rewards, with an axis of types."""
    size = recipe.states
    if recipe.has_ties:
        moves = (
            rng.choice([0, 0, 0, 1, 1, 3], (*shape, size))
            + np.eye(size)[rng.integers(size, size=shape)]
        )
        rewards = rng.integers(-2, 3, shape).astype(float)
    else:
        moves, rewards = 0.2 + rng.random((*shape, size)), rng.random(shape)
    if recipe.forbids_a_pull:
        rewards[0, 0, 1] = -np.inf
    if recipe.forces_a_pull and size > 1:
        rewards[0, -1, 0] = -np.inf
    return moves, rewards


def _pad_the_last_type(moves, rewards, fields):
    """Take the last state from the last type, as `Fleet.from_bandits` would."""
    moves[-1, ..., 0] += moves[-1, ..., -1]
    moves[-1, ..., -1] = 0
    moves[-1, -1] = np.eye(moves.shape[-1])[0]
    rewards[-1, -1] = [0] + [-np.inf] * (rewards.shape[-1] - 1)
    if "initial" in fields:
        fields["initial"][-1, -1] = 0
    fields["padding"] = [(len(moves) - 1, moves.shape[-1] - 1)]


def _plain(recipe):
    rng, size = np.random.default_rng(recipe.seed), recipe.states
    types, actions = (recipe.types, recipe.actions) if recipe.is_fleet else (1, 2)
    kinds = recipe.kinds if recipe.is_fleet else (recipe.kinds[0].replace("at-least", "exact"),)
    moves, rewards = _arms(recipe, rng, (types, size, actions))
    fields = dict(OBJECTIVES[recipe.objective])
    steps = (fields["horizon"],) if recipe.is_scheduled and "horizon" in fields else ()
    amounts = rng.choice(
        [0.25, 0.5] if recipe.has_ties else [0.3, 0.375, 0.45, 0.6], (*steps, len(kinds))
    )
    if recipe.has_start:
        fields["initial"] = rng.integers(1, 4, (types, size))
    if recipe.has_terminal and "horizon" in fields:
        fields["terminal"] = rng.random((types, size))
    if recipe.is_padded and types > 1 and size > 1 and "rates" not in recipe.objective:
        _pad_the_last_type(moves, rewards, fields)
    if "rates" in recipe.objective:
        fields["rates"] = moves * (1 - np.eye(size))[:, None]
    else:
        fields["transitions"] = moves / moves.sum(-1, keepdims=True)
    fields["rewards"] = rewards
    labels = {
        "states": ["well", "ill (mild)", "Łódź"][:size],
        "actions": ["wait", "call", "visit"][:actions],
    }
    if not recipe.is_fleet:
        own = {name: x[0] if isinstance(x, np.ndarray) else x for name, x in fields.items()}
        named = labels | {"name": "clinic"} if recipe.is_labelled else {}
        return jaxrb.Bandit(alpha=amounts[..., 0], budget=kinds[0], **own, **named)
    labels |= {
        "types": ["north", "south", "east"][:types],
        "resources": ["nurse (hours)", "car"][: len(kinds)],
    }
    costs = (
        rng.choice([1, 1, 2], (types, size, actions, len(kinds)))
        * (np.arange(actions) > 0)[:, None]
    )
    weights = rng.choice([1, 1, 2], types)
    named = labels if recipe.is_labelled else {}
    return jaxrb.Fleet(
        costs=costs, budgets=amounts, weights=weights, budget=kinds, **fields, **named
    )


def hidden(model, ages=None):
    """Hide the states, or reject the example if some belief would then allow no action."""
    try:
        return jaxrb.seen_on_pull(model, ages)
    except jaxrb.InputError:
        reject()


def enlarged(bandit, extra=1000):
    """Make a `Bandit` sparse, by adding states in which no arm starts and which lead to state 0."""
    size = bandit.num_states
    name = "transitions" if bandit.rates is None else "rates"
    to_the_first = np.eye(size)[np.zeros(extra, int)]
    matrices = [
        sparse.csr_array(np.r_[moves, to_the_first])
        for moves in getattr(bandit, name).swapaxes(0, 1)
    ]
    for matrix in matrices:
        matrix.resize(size + extra, size + extra)
    large = jaxrb.Bandit(
        **{name: matrices},
        rewards=np.r_[bandit.rewards, np.full((extra, 2), -3.0)],
        alpha=bandit.alpha,
        budget=bandit.budget,
        horizon=bandit.horizon,
        discount=bandit.discount,
        initial=np.r_[spec_without_rules(bandit).start[0], np.zeros(extra)],
        terminal=None if bandit.terminal is None else np.r_[bandit.terminal, np.zeros(extra)],
        states=bandit.states and [*bandit.states, *(f"far {k}" for k in range(extra))],
        actions=bandit.actions,
    )
    return jaxrb.with_rules(large, **bandit.rules.given) if bandit.rules else large


SCHEDULES = {
    "order": {"order": [1, 0, 0]},
    "signal": {"switching": [[0.7, 0.3], [0.6, 0.4]], "first": 1},
}


def _in_phases(recipe):
    """Add a second phase, which has other moves, rewards, costs and budgets."""
    first, other = (_plain(dataclasses.replace(recipe, seed=recipe.seed + k)) for k in (0, 1))
    own = ("transitions", "rewards", *(("costs", "budgets") if recipe.is_fleet else ("alpha",)))
    second = first.replace(**{name: getattr(other, name) for name in own})
    phases = {"term": first, "holiday (long)": second} if recipe.is_labelled else [first, second]
    return jaxrb.Phased(phases, **SCHEDULES[recipe.phases])


def rebuilt(model, fields):
    """Make a model of the same class from all its fields."""
    additions = taken_additions(fields)
    plain = (jaxrb.Phased._of_fields if model.phase_names else type(model))(**fields)
    return with_additions(plain, **additions)


def _with_total(fleet):
    kinds = spec_of(fleet).budgets.kinds
    amounts = fleet.budgets.copy()
    amounts[..., -1] = 1
    return fleet.replace(budget=[*kinds[:-1], "total"], budgets=amounts)


def _with_rules_and_aim(recipe, model):
    can_rest = not recipe.forces_a_pull or recipe.rules == "wait"
    ends = recipe.rules != "cap" or model.length or model.turnover
    if recipe.rules and model.rates is None and can_rest and ends:
        model = jaxrb.with_rules(model, **RULES[recipe.rules])
    if recipe.aim and recipe.is_fleet:
        model = jaxrb.with_fairness(model, recipe.aim)
    return model


def build(recipe):
    model = _plain(recipe)
    if recipe.phases and model.rates is None and not spec_of(model).budgets.is_scheduled:
        model = _in_phases(recipe)
    elif recipe.has_total and recipe.is_fleet and recipe.objective in ("one step", "horizon"):
        model = _with_total(model)
    if recipe.has_turnover and model.rates is None:
        model = jaxrb.with_turnover(model, np.linspace(0.25, 0.5, model.num_states), 0)
    if recipe.is_fitted and model.rates is None:
        model = with_moves_seen(model, np.round(1000 * model.transitions))
        model = with_notes(model, arm_noun="patient", period="week")
    if recipe.has_floor and recipe.is_fleet:
        model = jaxrb.with_floors(model, {model.types[0] if model.types else "0": 0.25})
    if recipe.is_hidden and model.rates is None and not model.phase_names:
        model = hidden(model, ages=2)
    return _with_rules_and_aim(recipe, model)


def bound(model):
    """Return the LP's value, which is minus infinity if the budgets cannot be met."""
    try:
        return float(jaxrb.solve_lp(model).value)
    except jaxrb.InputError as error:
        assert "cannot be met" in str(error)
        return -np.inf


def optimum(model, arms):
    """Return the true optimum of so many arms, or None if it is refused."""
    try:
        return float(jaxrb.solve_exact(model, arms).optimal_reward[0])
    except jaxrb.InputError:
        return None


def some_arms(model, count, seed):
    """Return the ids, the states and the types of some real arms, as a `Controller` takes them."""
    rng, spec = np.random.default_rng(seed), spec_without_rules(model)
    types = np.arange(count) % spec.num_types
    states = np.array([rng.choice(np.flatnonzero(spec.is_real[kind])) for kind in types])
    return list(range(count)), states, types if spec.has_types else None
