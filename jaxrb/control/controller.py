"""`Controller`: apply a policy to real arms, one step at a time, with the simulator's own code."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Self

import numpy as np
from jaxtyping import Bool, Int
from numpy.typing import ArrayLike

from jaxrb.control.arms import actions_taken, places_of, plain_ids
from jaxrb.control.calendar import today
from jaxrb.control.cautions import warn_of_a_miss, warn_of_coin_tosses, warn_of_harm
from jaxrb.control.decider import Decider
from jaxrb.control.lessons import LastStep, moves_since, types_of
from jaxrb.control.memory import Memory
from jaxrb.control.newcomers import with_newcomers
from jaxrb.control.situation import Id, Situation, Step, with_pulls
from jaxrb.files import storage
from jaxrb.interface.cautions import warn_of_no_pulls
from jaxrb.interface.registry import resolve
from jaxrb.learners.base import Learner
from jaxrb.model.arguments import Seed
from jaxrb.model.base import Model, has_types, on_host, spec_of
from jaxrb.model.errors import InputError, seed_number, warn
from jaxrb.model.evidence import (
    doubt_in_words,
    moves_by_row,
    warn_if_no_evidence,
)
from jaxrb.model.labels import action_labels
from jaxrb.policies.by_row import todays
from jaxrb.policies.protocol import Context, Policy, name_of, observes


class Controller:
    """Says which real arms to pull at each step, and remembers what its policy needs.

    Arms may come and go between steps. A newcomer ranks after all the others and starts as at the
    first step, and the budget follows the number of arms. A fleet is planned for the mix of types
    that is present. With a horizon, each decision counts as one of its steps.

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
        self._usual = None if has_types(bandit) else Situation(self._model, self._is_known)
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

    def _decider_for(
        self, places: Int[np.ndarray, " N"], pulls: ArrayLike | None, context: Context
    ) -> Decider:
        model = self._model
        arms = len(places)
        members = np.bincount(places // model.num_states, minlength=model.num_types)
        budgets = spec_of(model).budgets
        changed_step = None
        if pulls is not None:
            changed_step = int(context.step if budgets.is_scheduled else context.phase)
        key = (members.tobytes(), repr(pulls), changed_step)
        if self._decider is None or key != self._decider_key:
            model = model if self._usual else model.replace(weights=members)
            model = model if pulls is None else with_pulls(model, pulls, arms, context)
            situation = (
                self._usual if self._usual and pulls is None else Situation(model, self._is_known)
            )
            self._decider = Decider(self._policy, situation, arms, pulls, self._decider)
            self._decider_key = key
            if pulls is None:
                warn_of_no_pulls(situation.spec, arms)
        return self._decider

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
            taken: For a learner, the action that each arm really got since the last call, by number or
                label. None or "" means the one that was advised, and "?" that it is not known. "yes"
                and "no" say whether an advised pull was made.
            features: For a model that was fitted with features, each arm's values by title. An id that
                was not in the history gets its model from them.
            ages: For a model from `seen_on_pull`, the steps since each arm was last pulled. `states`
                are then those that were seen at that time.
            phase: Today's phase, by name or number. A signal needs it. An order is followed from step to
                step without it, and with it moves on to the next step that is in this phase.

        Returns:
            The ids to pull, in the order given; for a fleet, the label of each arm's action by id.

        Raises:
            InputError: If an id is repeated, a state, a type or a phase is unknown, or the horizon is over.
            PolicyUndefined: If the policy cannot run on these arms.
        """
        ids = plain_ids(ids)
        if self.remaining is not None and self.remaining <= 0:
            raise InputError(
                f"The horizon of {self._model.horizon:,} steps is over. Start again with a new memory."
            )
        memory = self._memory
        context, calendar = today(spec_of(self._model), memory.steps, memory.calendar, phase)
        model = self._model if types is not None else with_newcomers(self._model, ids, features)
        places = places_of(model, ids, states, types, ages)
        self._model = model
        decider = self._decider_for(places, pulls, context)
        rng = np.random.default_rng(np.random.SeedSequence(memory.seed, spawn_key=(self.steps,)))
        kept, by_seniority, joined, left = memory.turnover(ids)
        if not len(kept):
            by_seniority = decider.first_order(places, rng.spawn(1)[0])
        moves = None
        last = memory.last
        if taken is not None and not observes(self._policy):
            warn(f"What was really done is ignored, since {name_of(self._policy)} does not learn.")
        if last is not None:
            stayed = by_seniority[: len(kept)]
            really = actions_taken(self._model, ids, taken)[stayed]
            moves, last = moves_since(last, self._model, kept, places[stayed], really)
        decided = decider.decide(places[by_seniority], memory, context, kept, moves, rng)
        if observes(decider.policy):
            tallies = (last.stays, last.changes) if last else ()
            last = LastStep(
                types_of(self._model), places[by_seniority], decided.assignment.actions, *tallies
            )
        counted = self._model if decided.estimate is None else decided.estimate.model

        as_given = np.argsort(by_seniority)
        step = Step(
            ids,
            places,
            decided.assignment.actions[as_given],
            decided.assignment.following[as_given] if "follows" in decided.records else None,
            decided.budget,
            decider.policy,
            todays(decider.preparation.params, context._replace(step=int(decided.budget.step))),
            decider.situation,
            moves_by_row(counted).reshape(-1, *decider.situation.spec.rewards.shape[-2:])[
                context.phase
            ],
            decided.estimate,
            decided.records.get("gains"),
        )
        warn_of_a_miss(step, float(decided.records.get("miss", 0)))
        warn_of_coin_tosses(step)
        warn_of_harm(step)
        self._memory = decided.memory._replace(
            ids=[ids[i] for i in by_seniority.tolist()], last=last, calendar=calendar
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
