"""The model of arms that differ, with several actions and budgets: a weakly coupled MDP."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model import continuous, limits, validation
from jaxrb.model.arguments import Integer, Numbers
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, taken_additions, with_additions
from jaxrb.model.budgets import AT_LEAST, KINDS, TOTAL, Budgets
from jaxrb.model.errors import InputError, known_name, whole_number
from jaxrb.model.fields import FLEET
from jaxrb.model.joining import joined
from jaxrb.model.objective import Objective
from jaxrb.model.spec import Padding
from jaxrb.model.validation import is_traced
from jaxrb.sampling.lanes import array_module

FLOOR = "floor for "  # This begins the label that `with_floors` gives a floor.


def _check_shapes(transitions: HostOrDevice, rewards: HostOrDevice) -> tuple[int, ...]:
    shape = validation.shape_of("transitions", transitions)
    if len(shape) < 4 or shape[-3] != shape[-1] or 0 in shape:
        swapped = len(shape) >= 4 and shape[-2] == shape[-1]
        raise InputError(
            "transitions must have shape (T, S, A, S), as [type, state, action, next state], "
            f"not {shape}.{' It looks like (T, A, S, S): swap axes -3 and -2.' if swapped else ''}"
        )
    whole_number("the number of actions", shape[-2], 2, limits.MAX_ACTIONS)
    limits.check_size(int(np.prod(shape[:-3])), shape[-1], shape[-2])
    if (found := validation.shape_of("rewards", rewards)) != shape[:-1]:
        raise InputError(
            f"rewards must have shape {shape[:-1]}, as [type, state, action], not {found}."
        )
    return shape[:-1]


def _check_costs(costs: np.ndarray, rewards: np.ndarray, names: validation.Names) -> None:
    validation.require("costs", costs, (costs >= 0) & (costs < 1e15), "from 0 to 1e15", names, 1)
    acts = np.arange(rewards.shape[-1]) > 0
    validation.require(
        "costs", costs, acts[:, None] | (costs == 0), "0: action 0 is free", names, 1
    )


def _checked_kinds(budget: Any, count: int) -> tuple[str, ...]:
    """Return the kind of each budget."""
    is_list = isinstance(budget, list | tuple | np.ndarray)
    kinds = tuple(
        known_name(str(kind), KINDS, "budget") for kind in (budget if is_list else [budget] * count)
    )
    if len(kinds) != count:
        raise InputError(f"budget has {len(kinds)} kinds, and there are {count} budgets.")
    return kinds


def _check_totals(kinds: tuple[str, ...], amounts: Any, objective: Objective, rank: int) -> None:
    if TOTAL not in kinds:
        return
    if not objective.horizon or objective.discount or objective.is_continuous:
        raise InputError(
            "A total budget needs a horizon in discrete time, without a discount or phases."
        )
    is_scheduled = amounts.ndim > rank + 1 and not is_traced(amounts)
    if is_scheduled and np.ptp(amounts[..., np.array(kinds) == TOTAL], axis=-2).any():
        raise InputError("A total budget is one amount, so every step's row must have the same.")


def groups_in_labels(resources: tuple[str, ...]) -> list[str | None]:
    """Read the groups from labels such as "floor for north", by which a floor may also be declared."""
    later = (x.removeprefix(FLOOR) if x.startswith(FLOOR) else None for x in resources[1:])
    return [None, *later]


def _checked_groups(groups: Any, kinds: tuple[str, ...]) -> tuple[str | None, ...] | None:
    """Return each budget's group. A budget that is no longer at-least is no group's floor."""
    if groups is None:
        return None
    if isinstance(groups, str) or len(groups) != len(kinds) or groups[0] is not None:
        raise InputError(
            f"floor_groups must have a group or None for each of the {len(kinds)} budgets, and None for "
            "the first, of which the floors are shares."
        )
    kept = tuple(
        str(group) if group is not None and kind == AT_LEAST else None
        for group, kind in zip(groups, kinds, strict=True)
    )
    return kept if set(kept) != {None} else None


def _checked_padding(padding: Any, transitions: Any, initial: Any) -> Padding:
    """Return the pairs of a type and a state that it lacks. A state that an arm can be in is real."""
    if not len(padding):
        return ()
    types, states = transitions.shape[-4:-2]
    pairs = np.asarray(padding)
    is_list_of_pairs = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
    if not is_list_of_pairs or not ((pairs >= 0) & (pairs < (types, states))).all():
        raise InputError(
            f"padding must list pairs of a type below {types} and a state below {states}, by number."
        )
    is_padding = np.zeros((types, states), bool)
    is_padding[*pairs.T] = True
    if not is_traced(transitions):
        is_padding &= ~np.asarray(transitions).any((-3, -2)).reshape(-1, types, states).any(0)
    if initial is not None and not is_traced(initial):
        is_padding &= ~np.asarray(initial).reshape(-1, types, states).any(0)
    return tuple((kind, state) for kind, state in np.argwhere(is_padding).tolist())


def _checked_weights(weights: np.ndarray, names: validation.Names) -> Float[np.ndarray, "*B T"]:
    validation.require(
        "weights", weights, (weights >= 0) & (weights < np.inf), "at least 0", names, -2
    )
    totals = weights.sum(-1, keepdims=True)
    counts = (weights % 1 == 0).all(-1, keepdims=True) & (totals > 0)
    if (wrong := ~counts & (abs(totals - 1) > limits.REFUSED_ROW_ERROR)).any():
        raise InputError(
            f"weights sum to {totals[wrong][0]:.6g}. Give shares that sum to 1, or whole numbers of arms."
        )
    return weights / np.where(abs(totals - 1) > 1e-12, totals, 1)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Fleet(Model):
    """N arms of T types, with S states, A actions and K budgets: a weakly coupled MDP.

    An arm of type t in state s under action a earns r(t, s, a), uses c(t, s, a, k) of budget k, and
    moves to s' with probability P(t, s, a, s'). At each step, the arms together use at most,
    exactly or at least `budgets[k]` N of budget k. Action 0 is free.

    Leading axes on the arrays make a batch. A `Fleet` is a JAX pytree, and keeps its arguments as
    attributes, like a `Bandit`.

    Args:
        transitions: P[type, state, action, next state].
        rewards: r[type, state, action]. A reward of -inf forbids that action. Forbidding action 0
            forces the arm to spend, as on a repair that cannot wait.
        costs: c[type, state, action, budget], which may not be negative. Leading axes may be left
            out, and so may the last if there is one budget.
        budgets: The amount of each budget for each arm and step. With a horizon there may be a row
            for each step.
        weights: The types' shares of the arms, or their numbers of arms. By default they are equal.
        budget: "at-most", "exact", "at-least" or "total"; or a list of those, one for each budget. An
            exact budget needs costs that are multiples of some unit. A total is the most that may be spent
            over the whole horizon, and needs one without a discount.
        name: A name for tables and plots.
        types: A label for each type.
        states: A label for each state.
        actions: A label for each action.
        resources: A label for each budget.
        horizon: The number of steps, as in `Bandit`.
        discount: The discount factor, as in `Bandit`.
        initial: Each type's share of arms in each state at step 0, or one row for all the types.
        rates: For continuous time, the rates of the moves, in place of `transitions`, as in `Bandit`. The
            budgets then hold at all times.
        terminal: With a horizon, the reward for each state that an arm is in after the last step. With a
            discount g and H steps it has the weight g^H.
        padding: The pairs (type, state), by number, of the states that a type lacks. No arm starts in
            one by default, and tables leave them out. `from_bandits` fills this in.
        floor_groups: For each budget, the group whose floor it is, or None. `with_floors` fills this in.
            By default an at-least budget is a floor if it is labelled as in "floor for north".

    Raises:
        InputError: If a shape is wrong or an entry is invalid. The message names the entry.

    Examples:
        >>> fragile, sturdy = ([[[1 - p, p], [1, 0]], [[0, 1], [1, 0]]] for p in (0.3, 0.05))
        >>> rewards = [[[1, 0], [0, 0]]] * 2
        >>> jaxrb.Fleet([fragile, sturdy], rewards, costs=[0, 1], budgets=[0.1], weights=[1, 3])
        Fleet(T=2, S=2, A=2, K=1)
    """

    transitions: Float[np.ndarray, "*B T S A S"]
    rewards: Float[np.ndarray, "*B T S A"]
    costs: Float[np.ndarray, "*B T S A K"]
    budgets: Float[np.ndarray, "... K"]
    weights: Float[np.ndarray, "*B T"]
    budget: str | tuple[str, ...]
    name: str | None
    types: tuple[str, ...] | None
    states: tuple[str, ...] | None
    actions: tuple[str, ...] | None
    resources: tuple[str, ...] | None
    horizon: int | None
    discount: float | None
    initial: Float[np.ndarray, "*B T S"] | None
    rates: Float[np.ndarray, "*B T S A S"] | None
    terminal: Float[np.ndarray, "*B T S"] | None

    padding: Padding = ()
    floor_groups: tuple[str | None, ...] | None = None

    _KIND = FLEET

    def __init__(
        self,
        transitions: Numbers | None = None,
        rewards: Numbers | None = None,
        costs: Numbers | None = None,
        budgets: Numbers | None = None,
        weights: Numbers | None = None,
        *,
        budget: str | Sequence[str] = "at-most",
        name: str | None = None,
        types: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
        actions: Sequence[str] | None = None,
        resources: Sequence[str] | None = None,
        horizon: Integer | None = None,
        discount: Numbers | None = None,
        initial: Any = None,
        rates: Numbers | None = None,
        terminal: Numbers | None = None,
        padding: Sequence[Sequence[int]] = (),
        floor_groups: Sequence[str | None] | None = None,
    ) -> None:
        if (transitions is None) == (rates is None):
            raise InputError("Give either transitions or rates.")
        transitions = transitions if rates is None else rates
        validation.check_name(name)
        validation.check_given(rewards=rewards, costs=costs, budgets=budgets)
        objective = Objective.checked(horizon, discount, rates is not None)
        horizon = objective.horizon
        discount = objective.discount
        if traced := is_traced((transitions, rewards, costs, budgets, weights, initial, terminal)):
            transitions, rewards, costs, budgets = map(
                jnp.asarray, (transitions, rewards, costs, budgets)
            )
        *batch, count, size, choices = shape = _check_shapes(transitions, rewards)
        kinds = (validation.shape_of("budgets", budgets) or (1,))[-1]
        whole_number("the number of budgets", kinds, 1, limits.MAX_BUDGETS)
        types = validation.labels("types", types, count)
        states = validation.labels("states", states, size)
        actions = validation.labels("actions", actions, choices)
        resources = validation.labels("resources", resources, kinds)
        names = validation.Names(states, actions, types or True)

        costs = validation.numbers("costs", costs)
        costs = costs[..., None] if kinds == 1 and costs.shape[-1:] == (choices,) else costs
        if costs.shape[-2:] != (choices, kinds):
            raise InputError(
                f"costs must have shape {(*shape, kinds)}, as [type, state, action, budget], not "
                f"{costs.shape}."
            )
        costs = validation.spread("costs", costs, (*shape, kinds))
        budgets = validation.scheduled("budgets", budgets, tuple(batch), horizon, (kinds,))
        weights = (
            np.full(count, 1 / count) if weights is None else validation.numbers("weights", weights)
        )
        weights = validation.spread("weights", weights, (*batch, count))
        initial = validation.initial_shares(initial, shape[:-1], names)
        terminal = validation.terminal_rewards(terminal, shape[:-1], horizon, names)
        if rates is not None:
            rates = (
                continuous.off_diagonal(transitions)
                if traced
                else continuous.checked(transitions, names)
            )
            transitions = continuous.uniformised(rates, len(batch))
        if not traced:
            transitions, rewards = validation.checked_arms(transitions, rewards, names)
            _check_costs(costs, rewards, names)
            validation.require(
                "budgets", budgets, (budgets >= 0) & (budgets < 1e15), "from 0 to 1e15"
            )
            weights = _checked_weights(weights, names)
        kind_of_each = _checked_kinds(budget, kinds)
        _check_totals(kind_of_each, budgets, objective, len(batch))
        if floor_groups is None and resources is not None:
            floor_groups = groups_in_labels(resources)
        self._keep(
            transitions=transitions,
            rewards=rewards,
            costs=costs,
            budgets=budgets,
            weights=weights,
            initial=initial,
            rates=rates,
            terminal=terminal,
            budget=kind_of_each if len(set(kind_of_each)) > 1 else kind_of_each[0],
            name=name,
            types=types,
            states=states,
            actions=actions,
            resources=resources,
            horizon=horizon,
            discount=discount,
            padding=_checked_padding(padding, transitions, initial),
            floor_groups=_checked_groups(floor_groups, kind_of_each),
        )

    def _budgets(self) -> Budgets:
        count = self.num_budgets
        costs = self.costs.reshape(*self.batch_shape, -1, self.num_actions, count)
        kinds = (self.budget,) * count if isinstance(self.budget, str) else self.budget
        amounts, is_scheduled = self._amounts()
        groups = self.floor_groups or (None,) * count
        return Budgets(costs, amounts, kinds, groups, is_scheduled, counts_pulls=False)

    def _types(self) -> tuple[Float[HostOrDevice, "*B T"], Padding]:
        return self.weights, self.padding

    @classmethod
    def from_bandits(
        cls,
        bandits: Any,
        alpha: Numbers | None = None,
        weights: Numbers | None = None,
        **keywords: Any,
    ) -> Self:
        """Join `Bandit`s into a fleet with a type for each, in which alpha N arms are pulled.

        States are matched by label if every bandit has labels, and otherwise by number. A type is
        padded with the states that it lacks, which its arms never enter. The fleet's budget is at-most
        unless `budget` says otherwise, so the bandits' exact budget then draws a warning.

        Args:
            bandits: A list, a batch, or a dict whose keys name the types.
            alpha: The fraction of the arms that may be pulled. By default it is the bandits' own.
            weights: The types' shares of the arms.
            **keywords: Any keyword of `Fleet`. The horizon and the discount default to the bandits'
                own.

        Returns:
            The fleet.

        Raises:
            InputError: If the bandits differ in something that is not given.
        """
        fields = joined(bandits, alpha, keywords)
        additions = taken_additions(fields)
        return with_additions(cls(costs=[0, 1], weights=weights, **fields), **additions)

    @classmethod
    def from_arms(
        cls,
        transitions: Numbers | None,
        rewards: Numbers,
        totals: Any,
        costs: Numbers | None = None,
        *,
        ids: Any = None,
        **keywords: Any,
    ) -> Self:
        """Build a fleet in which each of N arms has a model of its own. Run it with that N.

        Args:
            transitions: P[arm, state, action, next state], or None beside the keyword `rates`.
            rewards: r[arm, state, action]; or r[arm, state] or r[state], if the action does not matter.
            totals: What all the arms together may spend of each budget at each step.
            costs: As in `Fleet`. By default there is one budget, of which every action but 0 takes
                a unit.
            ids: The arms' ids, which become the types' labels.
            **keywords: Any keyword of `Fleet`.

        Returns:
            The fleet.
        """
        moves = keywords.get("rates") if transitions is None else transitions
        shape = validation.shape_of("transitions", moves)[:-1]
        if len(shape) >= 3 and validation.shape_of("rewards", rewards) in (
            shape[:-1],
            shape[-2:-1],
        ):
            by_state = validation.numbers("rewards", rewards)
            rewards = array_module(by_state).broadcast_to(by_state[..., None], shape)
        *_, count, _, choices = _check_shapes(moves, rewards)
        costs = 1.0 * (np.arange(choices) > 0) if costs is None else costs
        budgets = validation.numbers("totals", totals) / count
        return cls(transitions, rewards, costs, budgets, types=ids, **keywords)

    def replace(self, **changes: Any) -> Self:
        """Copy the fleet with some fields changed.

        Args:
            **changes: Any arguments of the constructor. If there is one budget, `alpha` sets it too.
                If `budgets` leaves out the floors from `with_floors`, they keep their shares. One kind
                as `budget` leaves at-least budgets as they are; a list of kinds can change them.

        Returns:
            A checked copy.
        """
        return super().replace(**self._completed(changes))

    def _completed(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Add to the arguments of `replace` what follows from them."""
        is_floor = self._budgets().is_group_floor
        if "alpha" in changes:
            if (count := int((~is_floor).sum())) > 1:
                raise InputError(f"This fleet has {count} budgets: give budgets, not alpha.")
            changes["budgets"] = validation.numbers("alpha", changes.pop("alpha"))[..., None]
        if "budgets" in changes and "costs" not in changes:
            changes["budgets"] = _with_shares_of_floors(self, is_floor, changes["budgets"])
        amounts = validation.shape_of("budgets", changes.get("budgets", self.budgets))
        has_as_many_budgets = amounts[-1:] == (self.num_budgets,)
        if not has_as_many_budgets or changes.keys() >= {"costs", "resources"}:
            changes.setdefault("floor_groups", None)
        if has_as_many_budgets and isinstance(changes.get("budget"), str):
            changes["budget"] = _keeping_lower_limits(self, changes["budget"])
        if "rewards" in changes:
            types, states = (0, 0, 0, *validation.shape_of("rewards", changes["rewards"]))[-3:-1]
            fits = states == self.num_states and types >= self.num_types
            changes.setdefault("padding", self.padding if fits else ())
        return changes

    def __repr__(self) -> str:
        if not hasattr(self.rewards, "shape"):
            return self._described()
        sizes = (f"{axis}={size}" for axis, size in zip("TSAK", self.costs.shape[-4:], strict=True))
        kinds = [f"budget={self.budget!r}"] if self.budget != "at-most" else []
        return self._described(
            *sizes, *kinds, *([f"batch={self.batch_shape}"] if self.batch_shape else [])
        )


def _keeping_lower_limits(fleet: Fleet, kind: str) -> str | tuple[str, ...]:
    """Apply one kind to a fleet's budgets, but for floors and totals that stand beside other kinds."""
    if isinstance(fleet.budget, str):
        return kind
    return tuple(own if own in (AT_LEAST, TOTAL) else kind for own in fleet.budget)


def _with_shares_of_floors(
    fleet: Fleet, is_floor: Bool[np.ndarray, " K"], amounts: HostOrDevice
) -> Any:
    """Extend the amounts of the budgets that are not floors, so that each floor keeps its share."""
    amounts = validation.numbers("budgets", amounts)
    amounts = amounts if amounts.ndim else amounts[None]
    if not is_floor.any() or amounts.shape[-1] != (~is_floor).sum():
        return amounts
    xp = array_module(fleet.budgets)
    totals = fleet.budgets.reshape(*fleet.batch_shape, -1, fleet.num_budgets).sum(-2)
    shares = totals / xp.where(totals[..., :1] > 0, totals[..., :1], 1)
    source = np.where(is_floor, 0, np.cumsum(~is_floor) - 1)
    return amounts[..., source] * xp.where(is_floor, shares, 1)
