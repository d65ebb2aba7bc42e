"""A policy applied to real arms, one step at a time, by the simulator's own policy code."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxrb.control.assignment import deal, regroup
from jaxrb.control.kernels import Kernels
from jaxrb.files import storage
from jaxrb.model.bandit import Bandit, flattened, on_host, state_labels, state_number
from jaxrb.model.errors import OK, InputError, seed_number, warn, whole_number
from jaxrb.policies.protocol import Policy, PolicyError, PolicyUndefined, State, name_of
from jaxrb.policies.registry import resolve
from jaxrb.relaxation.cautions import warn_of_instances
from jaxrb.relaxation.lp import relax
from jaxrb.simulation import tiling
from jaxrb.simulation.runner import narrowed
from jaxrb.simulation.step import Fault, allowance, leaf_like, leaf_on_host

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


def _plain_ids(ids: Iterable[Id]) -> list[Id]:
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

    def __init__(self, bandit: Bandit, policy: str | Policy, seed: int = 0) -> None:
        self._bandit, self._policy = on_host(bandit, "Controller"), resolve(policy)
        if bandit.batch_shape:
            raise InputError("A controller takes one instance, not a batch.")
        self._seed = seed_number(seed)
        self._lp = relax(flattened(self._bandit))
        if self._lp.status[0] != OK:
            raise PolicyUndefined(f"No policy can run: {self._lp.status[0]}.")
        warn_of_instances(flattened(self._bandit), self._lp)
        self._memory = _Memory(0, [], np.zeros(0, np.int64), 1, [])
        self._compiled: dict[bool, Kernels] = {}
        self.joined: list[Id] = []
        self.left: list[Id] = []
        self.following: Bool[np.ndarray, " N"] | None = None

    @property
    def steps(self) -> int:
        """How many decisions have been made."""
        return self._memory.steps

    def _kernels(self, form: Policy, float64: bool) -> Kernels:
        known = self._compiled.get(float64)
        if known is None or not (known.form is form or known.form == form):
            params, status = form._prepare_batch(flattened(self._bandit), self._lp)
            if status[0] != OK:
                raise PolicyUndefined(f"{name_of(form)} is undefined here: {status[0]}.")
            params = narrowed(jax.tree.map(lambda leaf: leaf[0], params), float64)
            self._compiled[float64] = Kernels(form, params, self._bandit.num_states)
        return self._compiled[float64]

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
        self, kernels: Kernels, states: np.ndarray, kept: np.ndarray, rng: np.random.Generator
    ) -> tuple[State, np.ndarray]:
        """The policy's state and each arm's group: as at a first step, but for the arms `kept`."""
        old, size, per_arm = self._memory, self._bandit.num_states, kernels.form.per_arm
        groups = np.zeros(len(states), np.int64)
        padded = np.pad(states, (0, tiling.whole_words(len(states)) - len(states)))
        fresh = kernels.start(
            padded if per_arm else np.bincount(states, minlength=size), _words(rng)
        )
        leaves, structure = jax.tree.flatten(fresh.memory)
        group_count = 1 if per_arm else len(fresh.population)
        if not per_arm and (len(kept) < len(states) or group_count != old.group_count):
            groups = deal(rng, states, np.asarray(fresh.population).T)

        if old.steps and (group_count, len(leaves)) != (old.group_count, len(old.leaves)):
            message = (
                "The policy keeps another kind of memory for this N or model, and starts afresh."
            )
            warn(message)
        elif old.steps:
            groups[: len(kept)] = old.groups[kept]
            for i, stored in enumerate(old.leaves):
                if per_arm and kernels.per_arm_leaves[i]:
                    stored = np.concatenate([stored[kept], np.asarray(leaves[i])[len(kept) :]])
                leaves[i] = leaf_like(leaves[i], stored)
        counts = np.bincount(groups * size + states, minlength=group_count * size).reshape(-1, size)
        population: Any = padded if per_arm else counts
        return State(population, jax.tree.unflatten(structure, leaves)), groups

    def _decide(
        self, states: np.ndarray, kept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, _Memory]:
        """Pulls, who follows, and the next memory, for arms in order of seniority."""
        arms, size = len(states), self._bandit.num_states
        form = self._policy._for_real_arms(arms, size)
        float64 = tiling.needs_float64(form, arms)
        rng = np.random.default_rng(np.random.SeedSequence(self._seed, spawn_key=(self.steps,)))
        with jax.enable_x64(float64):
            kernels = self._kernels(form, float64)
            state, groups = self._recall(kernels, states, kept, rng)
            allowed = narrowed(allowance(self._bandit.alpha, arms, self._bandit.budget), float64)
            decision, follows, faults = kernels.step(state, allowed, _words(rng))
        if faults:
            raise PolicyError(f"Policy {name_of(form)!r} {Fault(int(faults)).describe()}.")
        actions = np.asarray(decision.actions)
        leaves = list(map(leaf_on_host, jax.tree.leaves(decision.memory)))
        obedient = np.zeros_like(actions) if follows is None else np.asarray(follows)
        if form.per_arm:
            pulled, following = actions[:arms], obedient[:arms]
        else:
            groups = regroup(rng, groups, states, actions.sum(-1))
            quotas = np.concatenate([actions - obedient, obedient], -1).reshape(-1, 4)
            following, pulled = np.array(
                np.divmod(deal(rng, groups * size + states, quotas), 2), bool
            )
        memory = _Memory(self.steps + 1, [], groups, 1 if form.per_arm else len(actions), leaves)
        return pulled, None if follows is None else following, memory

    def act(self, ids: Iterable[Id], states: Any) -> list[Id]:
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
        pulled, following, memory = self._decide(present[order], kept)

        self._memory = memory._replace(ids=[ids[i] for i in order.tolist()])
        self.joined = joined
        self.left = left
        self.following = None if following is None else following[np.argsort(order)]
        return [ids[i] for i in np.sort(order[pulled]).tolist()]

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


def _words(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)
