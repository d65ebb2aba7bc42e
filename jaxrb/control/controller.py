"""A policy applied to real arms, one step at a time, by the simulator's own policy code."""

import functools
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxrb.control.assignment import Assignment, Counted, world
from jaxrb.files import storage
from jaxrb.interface.registry import resolve
from jaxrb.interface.simulating import warn_of_no_pulls
from jaxrb.model.bandit import Bandit, flattened, on_host, state_labels, state_number
from jaxrb.model.errors import OK, InputError, seed_number, warn, whole_number
from jaxrb.model.form import form_of
from jaxrb.policies.protocol import Policy, PolicyUndefined, State, name_of
from jaxrb.relaxation.cautions import tosses_a_coin, warn_of_instances
from jaxrb.relaxation.lp import relax
from jaxrb.simulation.allowance import allowance, narrowed
from jaxrb.simulation.movers import choose_movers
from jaxrb.simulation.plan import Plan, forbids, make_plan, needs_float64, rules_of
from jaxrb.simulation.step import Engine, Fault, Run, leaf_like, leaf_on_host

VERSION = 1
MAX_REAL_ARMS = 10**7
Id = str | int


class _Memory(NamedTuple):
    """Everything that passes from one step to the next."""

    steps: int
    ids: list[Id]  # in order of seniority, which is the order of the ID policy
    groups: Int[np.ndarray, " N"]
    group_count: int
    leaves: list[np.ndarray]  # of the policy's own memory


class _Compiled:
    """The engine's first state and its decision. The world does the moving."""

    def __init__(self, engine: Engine, plan: Plan) -> None:
        def decide(*given: Any) -> tuple[Any, ...]:
            decision, outcome = engine.decide(*given)
            return decision, outcome.records.get("follows"), outcome.faults

        self.engine, self.plan = engine, plan
        self._grows: list[bool] | None = None
        self.start, self.decide = jax.jit(functools.partial(engine.start)), jax.jit(decide)

    def grows_with_arms(self, run: Run, first: np.ndarray) -> list[bool]:
        """Which arrays of the policy's memory have a row for each arm."""
        if self._grows is None:
            longer = np.pad(first, (0, self.engine.mover.capacity))
            few, many = (
                jax.tree.leaves(self.start.eval_shape(run, x)[0].memory) for x in (first, longer)
            )
            self._grows = [one.shape != other.shape for one, other in zip(few, many, strict=True)]
        return self._grows


def _plain_ids(ids: Iterable[Any]) -> list[Id]:
    listed = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    if not set(map(type, listed)) <= {str, int}:
        listed = [name.item() if isinstance(name, np.generic) else name for name in listed]
        for name in listed:
            if type(name) not in (str, int):
                raise InputError(f"An arm's id must be text or a whole number, not {name!r}.")
    whole_number("the number of arms", len(listed), 1, MAX_REAL_ARMS)
    if len(set(listed)) < len(listed):
        raise InputError(
            f"The id {Counter(listed).most_common(1)[0][0]!r} is given more than once."
        )
    return listed


class Controller:
    """Says which real arms to pull, and remembers what its policy needs.

    Arms may come and go between steps: a newcomer ranks after all others and starts as at the first
    step, and the budget follows the number of arms.

    Attributes:
        joined, left: the ids that appeared and vanished at the last step.
        following: for the paper's policies, whether each arm of the last step, in the order given,
            took its ideal action; otherwise None.
    """

    def __init__(self, bandit: Bandit, policy: str | Policy, seed: Any = 0) -> None:
        self._bandit, self._policy = on_host(bandit, "Controller"), resolve(policy)
        if bandit.batch_shape:
            raise InputError("A controller takes one instance, not a batch.")
        self._seed = seed_number(seed)
        self._lp = relax(flattened(self._bandit))
        if self._lp.status[0] != OK:
            raise PolicyUndefined(f"No policy can run: {self._lp.status[0]}.")
        warn_of_instances(flattened(self._bandit), self._lp)
        self._memory = _Memory(0, [], np.zeros(0, np.int64), 1, [])
        self._compiled: _Compiled | None = None
        self._compiled_for = 0
        self.joined: list[Id] = []
        self.left: list[Id] = []
        self.following: Bool[np.ndarray, " N"] | None = None

    @property
    def steps(self) -> int:
        """How many decisions have been made."""
        return self._memory.steps

    def _compile(self, arms: int) -> _Compiled:
        bandit, known = flattened(self._bandit), self._compiled
        if known is not None and arms == self._compiled_for:
            return known
        policy = self._policy.for_size(arms, bandit.num_states, real=True)
        # Nothing is moved, so a count policy takes the mover that is the same for every N.
        ((mover, _),) = choose_movers(policy, bandit.transitions, arms if policy.per_arm else None)
        same = known is not None and (
            known.engine.policy is policy or known.engine.policy == policy
        )
        if known is None or not same or known.engine.mover != mover:
            plan = known.plan if known and same else make_plan(policy, bandit, self._lp).take(0)
            if plan.status != OK:
                raise PolicyUndefined(f"{name_of(policy)} is undefined here: {plan.status}.")
            known = self._compiled = _Compiled(Engine(policy, mover), plan)
        self._compiled_for = arms
        warn_of_no_pulls(bandit, arms)
        return known

    def _state_numbers(self, states: Any, ids: list[Id]) -> Int[np.ndarray, " N"]:
        given = np.asarray(states)
        given = given.astype(str) if given.dtype == object else given
        if given.shape != (len(ids),):
            raise InputError(f"There are {len(ids):,} ids, but states has shape {given.shape}.")
        distinct, first, copies = np.unique(given, return_index=True, return_inverse=True)
        numbers = []
        for state, arm in zip(distinct.tolist(), first, strict=True):
            try:
                numbers.append(state_number(self._bandit, state))
            except InputError as error:
                raise InputError(f"Arm {ids[arm]!r}: {error}") from None
        return np.array(numbers)[copies]

    def _recall(
        self, compiled: _Compiled, run: Run, arms: Counted, kept: np.ndarray, float64: bool
    ) -> tuple[State, np.ndarray, int]:
        """The policy's state, each arm's group and their number: as at a first step, but for `kept`."""
        old, first = self._memory, narrowed(arms.first(), float64)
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
        population = narrowed(arms.population(groups, group_count), float64)
        return State(population, jax.tree.unflatten(structure, leaves)), groups, group_count

    def _warn_of_coin_tosses(self, states: np.ndarray) -> None:
        (tossed,) = tosses_a_coin(self._lp.stationary, self._lp.policy, self._lp.index)
        if len(affected := states[tossed[states]]):
            warn(
                f"{name_of(self._policy)} tosses a coin for arms in the state "
                f"{state_labels(self._bandit)[affected[0]]!r}, which the LP never visits. lp-index does "
                "not; jaxrb report measures which is better."
            )

    def _decide(self, states: np.ndarray, kept: np.ndarray) -> tuple[Assignment, bool, _Memory]:
        """For arms in order of seniority: their actions, whether `following` is known, the next memory."""
        compiled, form = self._compile(len(states)), form_of(self._bandit)
        policy, (params, rank, _) = compiled.engine.policy, compiled.plan
        float64 = needs_float64(policy, len(states))
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(self.steps,)))
        seed, pair = map(tuple, rng.integers(2**32, size=(2, 2), dtype=np.uint32))
        run = Run(
            params, None, allowance(form, len(states)), seed, rules_of(form, rank, forbids(form))
        )
        run, step = narrowed((run, self.steps), float64)
        arms = world(compiled.engine.mover, states, rng)
        with jax.enable_x64(float64):
            state, groups, group_count = self._recall(compiled, run, arms, kept, float64)
            decision, follows, faults = compiled.decide(run, state, pair, step)
        if faults:
            raise Fault(int(faults)).error(policy, "on these arms")
        if follows is not None:
            self._warn_of_coin_tosses(states)
        actions = np.asarray(decision.actions)
        assigned = arms.assign(
            groups, actions, np.zeros_like(actions) if follows is None else np.asarray(follows)
        )
        leaves = list(map(leaf_on_host, jax.tree.leaves(decision.memory)))
        return (
            assigned,
            follows is not None,
            _Memory(self.steps + 1, [], assigned.groups, group_count, leaves),
        )

    def act(self, ids: Iterable[Any], states: Any) -> list[Id]:
        """The ids to pull now, in the order given. A call that fails changes nothing.

        `states` holds each arm's present state, by number or by label.
        """
        ids, known = _plain_ids(ids), self._memory.ids
        present = self._state_numbers(states, ids)
        if ids == known:
            kept = order = np.arange(len(ids))
            joined, left = [], []
        else:
            place = {name: i for i, name in enumerate(ids)}
            now = np.array([place.pop(name, -1) for name in known], np.int64)
            kept = np.flatnonzero(now >= 0)
            order = np.concatenate([now[kept], np.array(list(place.values()), np.int64)])
            joined = list(place) if known else []
            left = [known[i] for i in np.flatnonzero(now < 0)]
        (actions, following, _), knows_following, memory = self._decide(present[order], kept)

        self._memory = memory._replace(ids=[ids[i] for i in order.tolist()])
        self.joined = joined
        self.left = left
        self.following = following[np.argsort(order)] if knows_following else None
        return [ids[i] for i in np.sort(order[actions > 0]).tolist()]

    def _identity(self) -> dict[str, Any]:
        return {"policy": name_of(self._policy), "states": list(state_labels(self._bandit))}

    def save(self, path: storage.PathLike) -> None:
        """Write the memory, replacing the file only once it is whole."""
        steps, ids, groups, group_count, leaves = self._memory
        header = self._identity() | {
            "seed": self._seed,
            "steps": steps,
            "group_count": group_count,
            "ids": ids,
        }
        arrays = {"groups": groups} | {f"memory_{i}": leaf for i, leaf in enumerate(leaves)}
        storage.write_record(path, "memory", VERSION, header, arrays)

    @classmethod
    def load(cls, path: storage.PathLike, bandit: Bandit, policy: str | Policy) -> Self:
        """Carry on from `save`. The model's numbers may have changed, but not its states."""
        controller = cls(bandit, policy)
        with storage.open_record(path, "memory", VERSION) as (header, arrays):
            for name, value in controller._identity().items():
                if header[name] != value:
                    raise InputError(
                        f"this memory is for the {name} {header[name]!r:.200}, not {value!r:.200}. "
                        "Use another file to start afresh."
                    )
            leaves = [arrays[f"memory_{i}"] for i in range(len(arrays) - 1)]
            controller._seed = header["seed"]
            controller._memory = _Memory(
                header["steps"], header["ids"], arrays["groups"], header["group_count"], leaves
            )
        return controller
