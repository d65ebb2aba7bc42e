"""What a controller remembers from one step to the next, and its file."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxrb.control.calendar import Calendar
from jaxrb.control.ledger import ARRAYS, Id, Ledger
from jaxrb.control.lessons import LastStep
from jaxrb.files import storage
from jaxrb.model.base import Model
from jaxrb.model.errors import InputError
from jaxrb.model.fields import FIELDS
from jaxrb.model.labels import state_labels
from jaxrb.model.transformations.beliefs import states_ever_seen
from jaxrb.policies.protocol import Policy, name_of, observes

VERSION = 4


def _identity(policy: Policy, model: Model) -> dict[str, Any]:
    """Describe what must stay the same for a memory to keep its meaning."""
    identity: dict[str, Any] = {"policy": name_of(policy)}
    for field in FIELDS:
        if field.is_remembered:
            value = getattr(model, field.name, None)
            identity[field.name] = list(value) if isinstance(value, tuple) else value
    identity["states"] = list(state_labels(model))
    identity["rules"] = model.rules and model.rules.given
    if not observes(policy):  # Only a policy that learns keeps anything by action.
        identity["actions"] = None
    return identity


def _check_identity(header: dict[str, Any], policy: Policy, model: Model) -> None:
    identity = _identity(policy, model)
    del identity["rules"]  # They may change, unless the policy has a memory of its own.
    if identity["actions"] is None or "actions" not in header:
        del identity["actions"]  # Without labels on both sides, the actions go by their numbers.
    # The beliefs about arms that were never seen come last, and may be absent.
    if header.get("states") == identity["states"][: states_ever_seen(model)]:
        del identity["states"]
    for name, value in identity.items():
        if header.get(name) != value:
            raise InputError(
                f"this memory is for the {name} {header.get(name)!r:.200}, not {value!r:.200}. "
                "Use the model and the policy that it was made with, or another file to start afresh."
            )


def _calendar(header: dict[str, Any]) -> Calendar:
    return Calendar(header.get("skipped", 0), header.get("history"))


class Turnover(NamedTuple):
    """How today's arms relate to those of the last step.

    Attributes:
        kept: The positions in the memory of the arms that are still here.
        order: The positions of today's arms by seniority: those that were kept, then the newcomers.
        joined: The ids that are new.
        left: The ids that have gone.
    """

    kept: Int[np.ndarray, " kept"]
    order: Int[np.ndarray, " N"]
    joined: list[Id]
    left: list[Id]


class Account(NamedTuple):
    """Under a total budget: the first day's number of arms in each state, and what has been spent since."""

    first_counts: list[int]
    spent: list[float]


class Memory(NamedTuple):
    """Everything that passes from one step to the next.

    Attributes:
        seed: With the step's number, it fixes the next step's random numbers.
        steps: The number of decisions so far.
        ids: The arms in order of seniority, which is the order of the ID policy.
        groups: Each arm's group, such as inside or outside a focus set.
        group_count: The number of groups that the policy keeps.
        leaves: The arrays of the policy's own memory.
        last: For a policy that observes its moves, where the arms were and what they were advised.
        calendar: Where the phases stand.
        ledger: Each arm's pulls, once the model has had rules.
        account: What a total budget needs to be carried from day to day.
    """

    seed: int
    steps: int
    ids: list[Id]
    groups: Int[np.ndarray, " N"]
    group_count: int
    leaves: list[np.ndarray]
    last: LastStep | None = None
    calendar: Calendar = Calendar()
    ledger: Ledger | None = None
    account: Account | None = None

    @classmethod
    def empty(cls, seed: int) -> Self:
        return cls(seed, 0, [], np.zeros(0, np.int64), 1, [])

    def turnover(self, ids: list[Id]) -> Turnover:
        if ids == self.ids:
            everyone = np.arange(len(ids))
            return Turnover(everyone, everyone, [], [])
        newcomers = {name: position for position, name in enumerate(ids)}
        positions = np.array([newcomers.pop(name, -1) for name in self.ids], np.int64)
        kept = np.flatnonzero(positions >= 0)
        order = np.r_[positions[kept], np.array(list(newcomers.values()), np.int64)]
        left = [self.ids[i] for i in np.flatnonzero(positions < 0)]
        return Turnover(kept, order, list(newcomers) if self.ids else [], left)

    def save(self, path: storage.PathLike, policy: Policy, model: Model) -> None:
        """Write the memory, with what identifies the policy and the model that it is for."""
        header = {
            name: value for name, value in _identity(policy, model).items() if value is not None
        }
        header |= {
            "seed": self.seed,
            "steps": self.steps,
            "group_count": self.group_count,
            "ids": self.ids,
        }
        arrays = {"groups": self.groups} | {f"memory_{i}": x for i, x in enumerate(self.leaves)}
        version = 2 if "horizon" in header else 1
        if self.last is not None:
            last = self.last
            header |= {"types": last.types, "stays": last.stays, "changes": last.changes}
            arrays |= {"places": last.places, "actions": last.actions}
            version = 3
        if model.phase_names:
            header |= self.calendar._asdict()
            version = VERSION
        if self.ledger is not None:
            header |= {"ledger": {"ids": self.ledger.ids, "step": self.ledger.step}}
            arrays |= {name: getattr(self.ledger, name) for name in ARRAYS}
        if self.account is not None:
            header |= {"account": self.account._asdict()}
        if self.ledger is not None or self.account is not None:
            version = VERSION
        storage.write_record(path, "memory", version, header, arrays)

    @classmethod
    def load(cls, path: storage.PathLike, policy: Policy, model: Model) -> Self:
        """Read a memory, or refuse it if it is for another policy or another kind of model."""
        with storage.open_record(path, "memory", VERSION) as (header, arrays):
            _check_identity(header, policy, model)
            seed = header["seed"]
            steps = header["steps"]
            ids = header["ids"]
            leaves = [
                arrays[f"memory_{i}"] for i in range(sum("memory" in name for name in arrays))
            ]
            last = None
            if "places" in arrays:
                last = LastStep(
                    header["types"],
                    arrays["places"],
                    arrays["actions"],
                    header["stays"],
                    header["changes"],
                )
            calendar = _calendar(header)
            memory = cls(
                seed, steps, ids, arrays["groups"], header["group_count"], leaves, last, calendar
            )
            if "ledger" in header:
                rows = (header["ledger"]["ids"], header["ledger"]["step"])
                ledger = Ledger(*rows, *(arrays[name] for name in ARRAYS))
                memory = memory._replace(ledger=ledger)
            if "account" in header:
                memory = memory._replace(account=Account(**header["account"]))
            if leaves and header.get("rules") != _identity(policy, model)["rules"]:
                raise InputError(
                    f"what {name_of(policy)} remembers holds only under the rules that it was made with. "
                    "Use those, or another file to start afresh."
                )
        return memory._with_more_states(len(header["states"]), model.num_states)

    def _with_more_states(self, old: int, new: int) -> Self:
        """Extend what a learner knows of `old` states to `new` ones, of which it has seen nothing."""
        if old == new or self.last is None:
            return self

        def padded(by_type: np.ndarray) -> np.ndarray:
            widths = [
                (0, new - old if axis and size == old else 0)
                for axis, size in enumerate(by_type.shape)
            ]
            return np.pad(by_type, widths) if widths else by_type

        types, states = np.divmod(self.last.places, old)
        last = self.last._replace(places=types * new + states)
        return self._replace(leaves=list(map(padded, self.leaves)), last=last)


def policy_in_memory(path: storage.PathLike) -> str:
    """Return the name of the policy whose memory a file holds."""
    with storage.open_record(path, "memory", VERSION) as (header, _):
        return str(header["policy"])


def calendar_in_memory(path: storage.PathLike) -> tuple[int, Calendar]:
    """Return the number of decisions that a file's memory holds, and where its phases stand."""
    with storage.open_record(path, "memory", VERSION) as (header, _):
        return header["steps"], _calendar(header)
