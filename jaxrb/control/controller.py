"""A policy applied to real arms, one step at a time, by the simulator's own policy code."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxrb.control.arms import places_of, plain_ids
from jaxrb.control.assignment import Assignment, CountedArms, real_population
from jaxrb.control.cautions import warn_of_coin_tosses, warn_of_harm
from jaxrb.control.situation import Id, Situation, Step, allowance_of, solved, with_pulls
from jaxrb.engine.allowance import in_precision
from jaxrb.engine.choice import mover_for, needs_float64, policy_for
from jaxrb.engine.preparation import Preparation, forbidden_actions_of, forbids, prepare_policy
from jaxrb.engine.step import Engine, Fault, Run, leaf_like, leaf_on_host
from jaxrb.files import storage
from jaxrb.interface.registry import resolve
from jaxrb.interface.simulating import warn_of_no_pulls
from jaxrb.model.base import Model, action_labels, on_host, state_labels
from jaxrb.model.errors import OK, InputError, seed_number, warn
from jaxrb.model.evidence import doubt_in_words, moves_by_row
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.policies.protocol import (
    Budget,
    Policy,
    PolicyUndefined,
    State,
    is_same,
    name_of,
    undefined_here,
)

VERSION = 2


class _Memory(NamedTuple):
    """Everything that passes from one step to the next."""

    steps: int
    ids: list[Id]  # in order of seniority, which is the order of the ID policy
    groups: Int[np.ndarray, " N"]
    group_count: int
    leaves: list[np.ndarray]  # of the policy's own memory


class _Compiled:
    """The engine's first state and its decision. The world does the moving."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._grows: list[bool] | None = None
        self.start = jax.jit(functools.partial(engine.init))
        self.decide = jax.jit(functools.partial(engine.decide))

    def grows_with_arms(self, run: Run, first: np.ndarray) -> list[bool]:
        """Which arrays of the policy's memory have a row for each arm."""
        if self._grows is None:
            longer = np.pad(first, (0, self.engine.mover.capacity))
            few, many = (
                jax.tree.leaves(self.start.eval_shape(run, x)[0].memory) for x in (first, longer)
            )
            self._grows = [one.shape != other.shape for one, other in zip(few, many, strict=True)]
        return self._grows


class _Setup(NamedTuple):
    """What serves as long as the number of arms, their mix of types and the budget stay the same."""

    key: tuple[Any, ...]
    situation: Situation
    compiled: _Compiled
    plan: Preparation
    run: Run
    float64: bool


class Controller:
    """Says which real arms to pull, and remembers what its policy needs.

    Arms may come and go between steps: a newcomer ranks after all others and starts as at the first
    step, and the budget follows the number of arms. A fleet is planned for the mix of types that is
    present. With a horizon, each decision counts as one of its steps.

    Attributes:
        joined, left: the ids that appeared and vanished at the last step.
        actions: the label of each arm's action at the last step, in the order given.
        following: for the paper's policies, whether each arm of the last step, in the order given,
            took its ideal action; otherwise None.
    """

    def __init__(self, bandit: Model, policy: str | Policy, seed: Any = 0) -> None:
        self._model, self._policy = on_host(bandit, "Controller"), resolve(policy)
        if bandit.batch_shape:
            raise InputError("A controller takes one instance, not a batch.")
        self._seed = seed_number(seed)
        if doubt := doubt_in_words(self._model):
            warn(doubt)
        self._usual = None if isinstance(bandit, Fleet) else solved(self._model)
        self._memory = _Memory(0, [], np.zeros(0, np.int64), 1, [])
        self._setup: _Setup | None = None
        self._last: Step | None = None
        self.joined: list[Id] = []
        self.left: list[Id] = []
        self.following: Bool[np.ndarray, " N"] | None = None

    @property
    def steps(self) -> int:
        """How many decisions have been made."""
        return self._memory.steps

    @property
    def remaining(self) -> int | None:
        """How many are left, if the model has a horizon."""
        return self._model.horizon and self._model.horizon - self.steps

    @property
    def actions(self) -> list[str]:
        labels = action_labels(self._model)
        return (
            [] if self._last is None else [labels[action] for action in self._last.actions.tolist()]
        )

    def _set_up(self, places: Int[np.ndarray, " N"], pulls: Any) -> _Setup:
        model, arms, known = self._model, len(places), self._setup
        members = np.bincount(places // model.num_states, minlength=getattr(model, "num_types", 1))
        key = (members.tobytes(), repr(pulls))
        if known is not None and known.key == key:
            return known
        model = model.replace(weights=members) if isinstance(model, Fleet) else model
        model = model if pulls is None else with_pulls(model, pulls, arms)
        situation = self._usual if self._usual and model is self._model else solved(model)
        try:
            policy = policy_for(self._policy, model, arms, real=True)
            same = known is not None and is_same(known.compiled.engine.policy, policy)
            plan = (
                known.plan
                if known and same and known.situation is situation
                else prepare_policy(policy, situation.model, situation.lp).take(0)
            )
            if plan.status != OK:
                raise PolicyUndefined(plan.status)
        except PolicyUndefined as reason:
            raise undefined_here(name_of(self._policy), reason) from None
        # Nothing is moved, so a count policy takes the mover that is the same for every N.
        form, float64 = form_of(model), needs_float64(policy, arms)
        mover = mover_for(policy, form, arms if policy.per_arm else None)
        compiled = (
            known.compiled
            if known and same and known.compiled.engine.mover == mover
            else _Compiled(Engine(policy, mover))
        )
        if pulls is None:
            warn_of_no_pulls(situation.model, arms)
        run = Run(
            plan.params,
            None,
            allowance_of(situation, pulls, arms),
            None,
            forbidden_actions_of(form, plan.rank, forbids(form)),
        )
        self._setup = _Setup(key, situation, compiled, plan, in_precision(run, float64), float64)
        return self._setup

    def _recall(
        self, compiled: _Compiled, run: Run, arms: CountedArms, kept: np.ndarray, float64: bool
    ) -> tuple[State, np.ndarray, int]:
        """The policy's state, each arm's group and their number: as at a first step, but for `kept`."""
        old, first = self._memory, in_precision(arms.first(), float64)
        fresh, _ = compiled.start(run, first)
        leaves, structure = jax.tree.flatten(fresh.memory)
        groups, group_count = arms.groups_in(np.asarray(fresh.population))
        if old.steps and (
            group_count != old.group_count or len(leaves) not in (0, len(old.leaves))
        ):
            warn("The policy keeps another kind of memory for this N or model, and starts afresh.")
        elif old.steps:
            groups[: len(kept)] = old.groups[kept]
            for i, by_arm in enumerate(compiled.grows_with_arms(run, first) if leaves else ()):
                stored = old.leaves[i]
                if by_arm:
                    stored = np.concatenate([stored[kept], leaf_on_host(leaves[i])[len(kept) :]])
                leaves[i] = leaf_like(leaves[i], stored)
        population = in_precision(arms.population(groups, group_count), float64)
        return State(population, jax.tree.unflatten(structure, leaves)), groups, group_count

    def _lined_up(
        self, setup: _Setup, places: np.ndarray, rng: np.random.Generator
    ) -> Int[np.ndarray, " N"]:
        """The seniority of the first arms: as given, unless the policy has an order of its own."""
        engine, shuffled = setup.compiled.engine, rng.permutation(len(places))
        if not engine.policy.per_arm:
            return np.arange(len(places))
        with jax.enable_x64(setup.float64):
            given = (
                setup.run.params,
                real_population(engine.mover, places[shuffled], rng).first(),
                setup.run.allowance.arms,
            )
            order = engine.policy.line_up(*jax.tree.map(jax.numpy.asarray, given))
        return (
            np.arange(len(places)) if order is None else shuffled[np.asarray(order)[: len(places)]]
        )

    def _decide(
        self, setup: _Setup, places: np.ndarray, kept: np.ndarray, rng: np.random.Generator
    ) -> tuple[Assignment, bool, Budget, _Memory]:
        """By seniority: the actions, whether `following` is known, the budget, and the next memory."""
        compiled, model = setup.compiled, self._model
        seed, pair = map(tuple, rng.integers(2**32, size=(2, 2), dtype=np.uint32))
        # A discount never ends, so its plan is read no further than where its truncation begins to show.
        time = (
            min(self.steps, model.length // 2) if model.length and not model.horizon else self.steps
        )
        run, arms = (
            setup.run._replace(seed=seed),
            real_population(compiled.engine.mover, places, rng),
        )
        with jax.enable_x64(setup.float64):
            state, groups, group_count = self._recall(compiled, run, arms, kept, setup.float64)
            decision, (_, faults, records), budget = compiled.decide(
                run, state, pair, in_precision(time, setup.float64)
            )
        if faults:
            raise Fault(int(faults)).error(compiled.engine.policy, "on these arms")
        follows = records.get("follows")
        actions = np.asarray(decision.actions)
        assigned = arms.assign(
            groups, actions, np.zeros_like(actions) if follows is None else np.asarray(follows)
        )
        leaves = list(map(leaf_on_host, jax.tree.leaves(decision.memory)))
        return (
            assigned,
            follows is not None,
            budget,
            _Memory(self.steps + 1, [], assigned.groups, group_count, leaves),
        )

    def act(self, ids: Iterable[Any], states: Any, types: Any = None, *, pulls: Any = None) -> Any:
        """The ids to pull now, in the order given; for a fleet, a dict of each arm's action by id.

        A call that fails changes nothing.

        Args:
            states: each arm's present state, by number or by label.
            types: in a fleet, each arm's type. It may be left out if the types are named as the ids.
            pulls: this step's budget as a number, in place of the model's; in a fleet, what may be
                spent of each.
        """
        ids, known = plain_ids(ids), self._memory.ids
        if self.remaining is not None and self.remaining <= 0:
            raise InputError(
                f"The horizon of {self._model.horizon:,} steps is over. Start again with a new memory."
            )
        places = places_of(self._model, ids, states, types)
        setup = self._set_up(places, pulls)
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(self.steps,)))
        if ids == known:
            kept = order = np.arange(len(ids))
            joined, left = [], []
        else:
            place = {name: i for i, name in enumerate(ids)}
            now = np.array([place.pop(name, -1) for name in known], np.int64)
            kept, newcomers = np.flatnonzero(now >= 0), np.array(list(place.values()), np.int64)
            order = (
                np.r_[now[kept], newcomers]
                if len(kept)
                else self._lined_up(setup, places, rng.spawn(1)[0])
            )
            joined = list(place) if known else []
            left = [known[i] for i in np.flatnonzero(now < 0)]
        (actions, following, _), knows_following, budget, memory = self._decide(
            setup, places[order], kept, rng
        )

        given = np.argsort(order)
        step = Step(
            ids,
            places,
            actions[given],
            following[given] if knows_following else None,
            budget,
            setup.compiled.engine.policy,
            setup.plan.params,
            setup.situation,
            moves_by_row(self._model).reshape(-1, self._model.num_actions),
        )
        warn_of_coin_tosses(step)
        warn_of_harm(step)
        self._memory = memory._replace(
            ids=ids if ids == known else [ids[i] for i in order.tolist()]
        )
        self.joined, self.left, self.following, self._last = joined, left, step.following, step
        if isinstance(self._model, Fleet):
            return dict(zip(ids, self.actions, strict=True))
        return [ids[i] for i in np.flatnonzero(actions[given]).tolist()]

    def last_step(self) -> Step:
        """What `jaxrb.explain` puts in words."""
        if self._last is None:
            raise InputError("This controller has not acted since it was made or loaded.")
        return self._last

    def _identity(self) -> dict[str, Any]:
        model = self._model
        return {
            "policy": name_of(self._policy),
            "states": list(state_labels(model)),
            "horizon": model.horizon,
        }

    def save(self, path: storage.PathLike) -> None:
        """Write the memory, replacing the file only once it is whole."""
        steps, ids, groups, group_count, leaves = self._memory
        header = {name: value for name, value in self._identity().items() if value is not None} | {
            "seed": self._seed,
            "steps": steps,
            "group_count": group_count,
            "ids": ids,
        }
        arrays = {"groups": groups} | {f"memory_{i}": leaf for i, leaf in enumerate(leaves)}
        storage.write_record(path, "memory", VERSION if self._model.horizon else 1, header, arrays)

    @classmethod
    def load(cls, path: storage.PathLike, bandit: Model, policy: str | Policy) -> Self:
        """Carry on from `save`. The model's numbers may have changed, but not its states."""
        controller = cls(bandit, policy)
        with storage.open_record(path, "memory", VERSION) as (header, arrays):
            for name, value in controller._identity().items():
                if header.get(name) != value:
                    raise InputError(
                        f"this memory is for the {name} {header.get(name)!r:.200}, not {value!r:.200}. "
                        "Use another file to start afresh."
                    )
            leaves = [arrays[f"memory_{i}"] for i in range(len(arrays) - 1)]
            controller._seed = header["seed"]
            controller._memory = _Memory(
                header["steps"], header["ids"], arrays["groups"], header["group_count"], leaves
            )
        return controller


def policy_in_memory(path: storage.PathLike) -> str:
    """Return the name of the policy whose memory a file holds."""
    with storage.open_record(path, "memory", VERSION) as (header, _):
        return str(header["policy"])
