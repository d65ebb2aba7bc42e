"""What a controller remembers from one step to the next, and its file."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxrb.control.lessons import LastStep
from jaxrb.control.situation import Id
from jaxrb.files import storage
from jaxrb.model.errors import InputError

VERSION = 3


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


class Memory(NamedTuple):
    """Everything that passes from one step to the next.

    Attributes:
        seed: With `steps`, it fixes the next step's random numbers.
        steps: The number of decisions so far.
        ids: The arms in order of seniority, which is the order of the ID policy.
        groups: Each arm's group, such as inside or outside a focus set.
        group_count: The number of groups that the policy keeps.
        leaves: The arrays of the policy's own memory.
        last: For a policy that observes its moves, where the arms were and what they were advised.
    """

    seed: int
    steps: int
    ids: list[Id]
    groups: Int[np.ndarray, " N"]
    group_count: int
    leaves: list[np.ndarray]
    last: LastStep | None = None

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

    def save(self, path: storage.PathLike, identity: dict[str, Any]) -> None:
        """Write the memory with the `identity` of its controller: its policy, states and horizon."""
        header = {name: value for name, value in identity.items() if value is not None}
        header |= {name: getattr(self, name) for name in ("seed", "steps", "group_count", "ids")}
        arrays = {"groups": self.groups} | {f"memory_{i}": x for i, x in enumerate(self.leaves)}
        version = 2 if "horizon" in header else 1
        if self.last is not None:
            types, places, actions, stays, changes = self.last
            header, version = header | {"types": types, "stays": stays, "changes": changes}, VERSION
            arrays |= {"places": places, "actions": actions}
        storage.write_record(path, "memory", version, header, arrays)

    @classmethod
    def load(cls, path: storage.PathLike, identity: dict[str, Any]) -> Self:
        """Read a memory, or refuse it if it belongs to a controller of another `identity`."""
        with storage.open_record(path, "memory", VERSION) as (header, arrays):
            for name, value in identity.items():
                if header.get(name) != value:
                    raise InputError(
                        f"this memory is for the {name} {header.get(name)!r:.200}, not {value!r:.200}. "
                        "Use another file to start afresh."
                    )
            seed, steps, ids = header["seed"], header["steps"], header["ids"]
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
            return cls(seed, steps, ids, arrays["groups"], header["group_count"], leaves, last)


def policy_in_memory(path: storage.PathLike) -> str:
    """Return the name of the policy whose memory a file holds."""
    with storage.open_record(path, "memory", VERSION) as (header, _):
        return str(header["policy"])
