"""`Controller`: apply a policy to real arms, one step at a time, with the simulator's own code."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxrb.control.arms import actions_taken, past_of, places_of, plain_ids
from jaxrb.control.calendar import today
from jaxrb.control.cautions import warn_of_a_miss, warn_of_coin_tosses, warn_of_harm
from jaxrb.control.decider import Decider
from jaxrb.control.ledger import Id, Ledger, Ruled, crowd_of
from jaxrb.control.lessons import LastStep, moves_since, types_of
from jaxrb.control.many_members import has_many_members, model_of_today
from jaxrb.control.memory import Account, Memory
from jaxrb.control.newcomers import with_newcomers
from jaxrb.control.situation import Situation, Step, planned_from, with_pulls, with_totals_left
from jaxrb.files import storage
from jaxrb.interface.cautions import warn_of_no_pulls
from jaxrb.interface.registry import resolve
from jaxrb.learners.base import Learner
from jaxrb.model.arguments import Seed
from jaxrb.model.base import (
    Model,
    counters_of,
    has_types,
    on_host,
    spec_without_rules,
    written_out,
)
from jaxrb.model.errors import InputError, seed_number, warn
from jaxrb.model.evidence import (
    doubt_in_words,
    moves_by_row,
    warn_if_no_evidence,
)
from jaxrb.model.labels import action_labels
from jaxrb.policies.by_row import todays
from jaxrb.policies.indices import LPIndex
from jaxrb.policies.protocol import Context, Policy, name_of, observes
from jaxrb.solvers.cautions import is_capped_for_ever

# A cap means nothing in the long run, so it is then planned with this discount.
_DISCOUNT_OF_A_CAP = 0.95


class _Today(NamedTuple):
    """What decides today. The arms' places, the context and the counts of moves are those of its model."""

    decider: Decider
    places: Int[np.ndarray, " N"]
    context: Context
    moves_seen: Float[np.ndarray, "T S A"]


class Controller:
    """Says which real arms to pull at each step, and remembers what its policy needs.

    Arms may come and go between steps. A newcomer ranks after all the others and starts as at the
    first step, and the budget follows the number of arms. A fleet is planned for the mix of types
    that is present. With a horizon, each decision counts as one of its steps.

    Under `with_rules`, the memory keeps the pulls of every arm that was ever present, and each call counts
    as one step. It also keeps what has been spent of a total budget, which is that of the first call's arms.

    A learner such as "thompson" ignores the model's transitions. It learns from the arms that are
    present at two calls in a row, so call it once in every period.

    Args:
        bandit: One instance of any model. If it was fitted to little data, or to a history that does not
            show pulls to help, there is a warning.
        policy: A policy's name, or a `Policy`.
        seed: A whole number or a JAX key, for the lots that break ties.

    Attributes:
        joined: The ids that appeared at the last step.
        left: The ids that vanished at the last step.
        following: For the paper's policies, whether each arm took its ideal action at the last
            step, in the order given. For other policies it is None.

    Raises:
        InputError: If the model is a batch, or the policy is unknown.

    Examples:
        >>> controller = jaxrb.Controller(jaxrb.example("adherence"), "lp-index")
        >>> controller.act(["Ada", "Bo", "Cy"], ["adherent", "lapsed", "dropped out"], pulls=1)
        ['Bo']
    """

    def __init__(self, bandit: Model, policy: str | Policy, seed: Seed = 0) -> None:
        self._model = on_host(bandit, "Controller")
        self._policy = resolve(policy)
        if bandit.batch_shape:
            raise InputError("A controller takes one instance, not a batch.")
        self._memory = Memory.empty(seed_number(seed))
        warn_if_no_evidence(self._model)
        self._is_known = not isinstance(self._policy, Learner)
        if self._is_known and (doubt := doubt_in_words(self._model)):
            warn(doubt)
        # A fleet's LP depends on the mix of types, which is not known until the arms are.
        has_one_plan = not has_types(bandit) and not bandit.rules
        self._usual = Situation(self._model, self._is_known) if has_one_plan else None
        if is_capped_for_ever(self._model):
            warn(
                "In the long run every arm uses up its max_pulls, so the list is planned with a discount of "
                f"{_DISCOUNT_OF_A_CAP}. Give a horizon or a discount of your own."
            )
            self._model = self._model.replace(discount=_DISCOUNT_OF_A_CAP)
        self._decider: Decider | None = None
        self._decider_key: tuple[bytes, str, int | None] | None = None
        self._last: Step | None = None
        self.joined: list[Id] = []
        self.left: list[Id] = []
        self.following: Bool[np.ndarray, " N"] | None = None

    @property
    def steps(self) -> int:
        """The number of decisions that have been made."""
        return self._memory.steps

    @property
    def remaining(self) -> int | None:
        """The number of decisions that are left, or None if the model has no horizon."""
        return self._model.objective.steps_left(self.steps + self._memory.calendar.skipped)

    @property
    def phase(self) -> str | None:
        """The name of the last decision's phase, or None if there is none."""
        return None if self._last is None else self._last.phase

    @property
    def actions(self) -> list[str]:
        """The label of each arm's action at the last step, in the order given."""
        labels = action_labels(self._model)
        return (
            [] if self._last is None else [labels[action] for action in self._last.actions.tolist()]
        )

    @property
    def spent(self) -> list[float] | None:
        """Under a total budget, what the decisions so far have spent of each budget. Otherwise it is None."""
        return None if self._memory.account is None else list(self._memory.account.spent)

    def _planned(
        self, places: Int[np.ndarray, " N"], pulls: ArrayLike | None, context: Context
    ) -> Model:
        """Return the model with today's mix of types and today's budget."""
        model = self._model
        if has_types(model):
            members = np.bincount(places // model.num_states, minlength=model.num_types)
            model = model.replace(weights=members)
        if spec_without_rules(model).budgets.is_total.any():
            model = planned_from(model, self._account(places).first_counts, len(places))
        return model if pulls is None else with_pulls(model, pulls, len(places), context)

    def _account(self, places: Int[np.ndarray, " N"]) -> Account:
        """Return the account of a total budget, which begins with these arms if there is none yet."""
        size = self._model.num_states
        counts = np.bincount(places % size, minlength=size).tolist()
        account = self._memory.account or Account(counts, [0.0] * self._model.num_budgets)
        if len(account.spent) != self._model.num_budgets:
            raise InputError("The memory is for other budgets. Use another file to start afresh.")
        return account

    def _decider_for(
        self, places: Int[np.ndarray, " N"], pulls: ArrayLike | None, context: Context
    ) -> Decider:
        model = self._model
        arms = len(places)
        members = np.bincount(places // model.num_states, minlength=model.num_types)
        changed_step = None
        if pulls is not None:
            is_scheduled = spec_without_rules(model).budgets.is_scheduled
            changed_step = int(context.step if is_scheduled else context.phase)
        key = (members.tobytes(), repr(pulls), changed_step)
        if self._decider is None or key != self._decider_key:
            situation = self._usual
            if situation is None or pulls is not None:
                situation = Situation(self._planned(places, pulls, context), self._is_known)
            self._decider = Decider(self._policy, situation, arms, pulls, self._decider)
            self._decider_key = key
            if pulls is None:
                warn_of_no_pulls(situation.spec, arms)
        return self._decider

    def _under_rules(
        self,
        given: Int[np.ndarray, " N"],
        counter: Int[np.ndarray, " N"],
        pulls: Any,
        context: Context,
    ) -> Ruled:
        """Return today's counters, and what any `max_wait` asks of today's list."""
        counters = counters_of(self._model)
        if not counters.rules.max_wait:
            return Ruled(counters, counter, None)
        planned = self._planned(given, pulls, context)
        of_identical_arms = None if has_types(planned) else pulls
        return Ruled(
            counters, counter, crowd_of(planned, given, counter, context, of_identical_arms)
        )

    def _todays(
        self, given: Int[np.ndarray, " N"], ruled: Ruled | None, pulls: Any, context: Context
    ) -> _Today:
        """Choose the model on which today is decided, and number the arms' `given` places as it does."""
        model = self._model
        size = model.num_states
        by_phase = moves_by_row(model).reshape(-1, model.num_types, size, model.num_actions)
        seen = by_phase[context.phase]
        types, states = np.divmod(given, size)
        if isinstance(self._policy, LPIndex) and has_many_members(model):
            planned = self._planned(given, pulls, context)
            if spec_without_rules(model).budgets.is_total.any():
                planned = with_totals_left(planned, self._account(given).spent, len(given))
            one_step, places = model_of_today(planned, given, ruled, context)
            self._decider = Decider(
                self._policy, Situation(one_step), len(given), None, self._decider
            )
            self._decider_key = None
            return _Today(self._decider, places, Context(), seen[types])
        decider = self._decider_for(given, pulls, context)
        if ruled is None:
            return _Today(decider, given, context, seen)
        places = (types * len(ruled.counters) + ruled.counter) * size + states
        return _Today(decider, places, context, ruled.counters.repeated(seen, 1))

    def _ledger_of_today(
        self,
        ids: list[Id],
        now: int,
        taken: ArrayLike | None,
        since_pull: ArrayLike | None,
        past_pulls: ArrayLike | None,
    ) -> Ledger | None:
        """Return a copy of any ledger, with today's arms and with what the user says of their past."""
        ledger = self._memory.ledger or (Ledger.empty() if self._model.rules else None)
        if ledger is None:
            if since_pull is None and past_pulls is None:
                return None
            raise InputError(
                "since_pull and past_pulls are for a model with rules, from with_rules."
            )
        ledger = ledger.with_arms(ids, now)
        rows = ledger.rows_of(ids)
        ledger.correct(rows, actions_taken(self._model, ids, taken))
        ledger.enter_past(rows, now, *past_of(ids, since_pull, past_pulls))
        return ledger

    def act(
        self,
        ids: Iterable[Hashable],
        states: ArrayLike,
        types: ArrayLike | None = None,
        *,
        pulls: ArrayLike | None = None,
        taken: ArrayLike | None = None,
        features: Mapping[str, ArrayLike] | None = None,
        ages: ArrayLike | None = None,
        phase: int | str | None = None,
        since_pull: ArrayLike | None = None,
        past_pulls: ArrayLike | None = None,
    ) -> list[Id] | dict[Id, str]:
        """Decide one step. A call that fails changes nothing.

        There is a warning if the decision gives any arm an action that is worth less than resting.

        Args:
            ids: Each arm's id, as text or a whole number.
            states: Each arm's present state, by number or by label. If the model was fitted with bins,
                floats are raw scores.
            types: In a fleet, each arm's type. Leave it out if the types are named as the ids.
            pulls: This step's budget as a number of pulls, in place of the model's. In a fleet it
                is what may be spent of each budget. If the model has a budget for each step or phase,
                the others keep theirs; otherwise they are planned with this one.
            taken: For a learner or under rules, the action that each arm really got since the last call, by
                number or label. None or "" means the one that was advised, and "?" that it is not known.
                "yes" and "no" say whether an advised pull was made.
            features: For a model that was fitted with features, each arm's values by title. An id that
                was not in the history gets its model from them.
            ages: For a model from `seen_on_pull`, the steps since each arm was last pulled. `states`
                are then those that were seen at that time.
            phase: Today's phase, by name or number. A signal needs it. An order is followed from step to
                step without it, and with it moves on to the next step that is in this phase.
            since_pull: Under rules, the steps since each arm's last pull, which is 1 for a pull at the step
                before this. None or NaN means that none is known. It adds to what the memory knows.
            past_pulls: Likewise, the number of pulls that each arm has had.

        Returns:
            The ids to pull, in the order given; for a fleet, the label of each arm's action by id.

        Raises:
            InputError: If an id is repeated, a state, a type or a phase is unknown, or the horizon is over.
            PolicyUndefined: If the policy cannot run on these arms, or `max_wait` needs more budget.
        """
        ids = plain_ids(ids)
        if self.remaining is not None and self.remaining <= 0:
            raise InputError(
                f"The horizon of {self._model.horizon:,} steps is over. Start again with a new memory."
            )
        memory = self._memory
        context, calendar = today(
            spec_without_rules(self._model), memory.steps, memory.calendar, phase
        )
        model = self._model if types is not None else with_newcomers(self._model, ids, features)
        given = places_of(model, ids, states, types, ages)
        self._model = model
        now = int(context.step)
        ledger = self._ledger_of_today(ids, now, taken, since_pull, past_pulls)
        ruled = None
        if ledger is not None and model.rules:
            counters = ledger.counters(model, ledger.rows_of(ids), now)
            ruled = self._under_rules(given, counters, pulls, context)
        phase_name = model.phase_names[int(context.phase)] if model.phase_names else None
        decider, places, context, moves_seen = self._todays(given, ruled, pulls, context)
        account = None
        if spec_without_rules(model).budgets.is_total.any():
            account = self._account(given)
            context = context._replace(left=decider.left_of_totals(account.spent))
        rng = np.random.default_rng(np.random.SeedSequence(memory.seed, spawn_key=(self.steps,)))
        kept, by_seniority, joined, left = memory.turnover(ids)
        if not len(kept):
            by_seniority = decider.first_order(places, rng.spawn(1)[0])
        moves = None
        last = memory.last
        if taken is not None and not observes(self._policy) and ledger is None:
            warn(f"What was really done is ignored, since {name_of(self._policy)} does not learn.")
        if last is not None:
            stayed = by_seniority[: len(kept)]
            really = actions_taken(self._model, ids, taken)[stayed]
            moves, last = moves_since(last, written_out(model), kept, places[stayed], really)
        decided = decider.decide(places[by_seniority], memory, context, kept, moves, rng)
        if observes(decider.policy):
            tallies = (last.stays, last.changes) if last else ()
            last = LastStep(
                types_of(self._model), places[by_seniority], decided.assignment.actions, *tallies
            )
        if decided.estimate is not None:
            moves_seen = moves_by_row(decided.estimate.model)

        as_given = np.argsort(by_seniority)
        step = Step(
            ids,
            given,
            phase_name,
            ruled,
            places,
            decided.assignment.actions[as_given],
            decided.assignment.following[as_given] if "follows" in decided.records else None,
            decided.budget,
            decider.policy,
            todays(decider.preparation.params, context._replace(step=int(decided.budget.step))),
            decider.situation,
            moves_seen.reshape(-1, model.num_actions),
            decided.estimate,
            decided.records.get("gains"),
        )
        warn_of_a_miss(step, float(decided.records.get("miss", 0)))
        warn_of_coin_tosses(step)
        warn_of_harm(step)
        if ledger is not None:
            ledger.enter_pulls(ledger.rows_of(ids)[step.actions > 0], now)
            ledger = ledger._replace(step=now)
        if account is not None:
            spent = step.spec.budgets.costs[0, places, step.actions].sum(0)
            account = account._replace(spent=(account.spent + spent).tolist())
        self._memory = decided.memory._replace(
            ids=[ids[i] for i in by_seniority.tolist()],
            last=last,
            calendar=calendar,
            ledger=ledger,
            account=account or memory.account,
        )
        self.joined = joined
        self.left = left
        self.following = step.following
        self._last = step
        if step.situation.spec.has_types:
            return dict(zip(ids, self.actions, strict=True))
        return [ids[i] for i in np.flatnonzero(step.actions).tolist()]

    def last_step(self) -> Step:
        """Return the last decision, for `jaxrb.explain` to put in words.

        Returns:
            A record whose fields may change from one release to the next.

        Raises:
            InputError: If the controller has not acted since it was made or loaded.
        """
        if self._last is None:
            raise InputError("This controller has not acted since it was made or loaded.")
        return self._last

    def learned_model(self) -> Model:
        """Return what "thompson", "plug-in" or "optimistic" had learned when it made its last decision.

        Returns:
            The model with the posterior's mean as its transitions. It remembers its counts, as a fitted
            model does, so it can be saved, reported on, or given to another learner as a prior.

        Raises:
            InputError: If the policy learns no model, or has not acted since it was made or loaded.
        """
        if (estimate := self.last_step().estimate) is None:
            raise InputError(
                f"{name_of(self._policy)} learns no model. thompson, plug-in and optimistic do."
            )
        return estimate.model.replace()

    def __getstate__(self) -> dict[str, object]:
        # Compiled programs cannot be pickled, and the next decision builds them again.
        return vars(self) | {"_decider": None, "_decider_key": None}

    def save(self, path: storage.PathLike) -> None:
        """Write the memory.

        Args:
            path: The file to write. An old one is replaced only once the new one is whole.
        """
        self._memory.save(path, self._policy, self._model)

    @classmethod
    def load(cls, path: storage.PathLike, bandit: Model, policy: str | Policy) -> Self:
        """Carry on from a saved memory.

        Args:
            path: A file from `save`.
            bandit: The model. Its numbers may have changed, but not its states, phases or horizon;
                nor, for a policy that learns, its actions.
            policy: The policy that the memory was made with.

        Returns:
            A controller that decides as the saved one would have.

        Raises:
            InputError: If the file is damaged, or is for another policy or another kind of model.
        """
        controller = cls(bandit, policy)
        controller._memory = Memory.load(path, controller._policy, controller._model)
        return controller
