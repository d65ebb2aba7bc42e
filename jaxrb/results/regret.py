"""Regret curves: the reward that each policy has lost so far, against lp-index on the true model."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from jaxtyping import Float, Shaped

from jaxrb.files import storage
from jaxrb.files.results.rows import Tabular
from jaxrb.model.errors import InputError

VERSION = 3
_ARRAYS = ("regret", "regret_ci95", "reward")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RegretCurve(Tabular):
    """One policy's regret after each of T steps, on a batch B of instances.

    Attributes:
        policy: The policy's name.
        arms: The number of arms.
        replications: The number of runs on each instance.
        regret: The mean reward that all the arms together have lost by the end of each step, against
            lp-index on the true model. It is discounted if the model is, and may be negative.
        regret_ci95: The half-width of its 95% interval, from the runs' paired differences.
        reward: The mean reward per arm in each step.
        status: "ok", or the reason why the numbers are NaN.

    Examples:
        >>> curve = jaxrb.regret(jaxrb.example("restart"), ["random"], 10, 50, 20)["random"]
        >>> curve.regret.shape, bool(curve.regret[-1] > curve.regret_ci95[-1])
        ((50,), True)
    """

    policy: str
    arms: int
    replications: int
    regret: Float[np.ndarray, "*B T"]
    regret_ci95: Float[np.ndarray, "*B T"]
    reward: Float[np.ndarray, "*B T"]
    status: Shaped[np.ndarray, "*B"]

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        instance, step = np.divmod(np.arange(self.regret.size), self.regret.shape[-1])
        columns = {"instance": instance} if self.status.ndim else {}
        columns["policy"] = np.broadcast_to(np.array(self.policy, object), step.shape)
        columns |= {"arms": np.broadcast_to(self.arms, step.shape), "step": step + 1}
        columns["status"] = self.status.ravel()[instance]
        yield columns | {name: getattr(self, name).ravel() for name in _ARRAYS}

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=20):
            last = f"{self.regret[..., -1]} after {self.regret.shape[-1]:,} steps"
        return f"RegretCurve({self.policy!r}, arms={self.arms}, regret={last})"


class Regret(Mapping[str, RegretCurve], Tabular):
    """A mapping from the names of several policies to their `RegretCurve`s on the same random numbers.

    Examples:
        >>> curves = jaxrb.regret(jaxrb.example("restart"), ["random"], 10, 50, 20)
        >>> curves.save("regret.npz")
        >>> len(jaxrb.Regret.load("regret.npz").rows())
        50
    """

    def __init__(self, curves: Sequence[RegretCurve]) -> None:
        self._curves = {curve.policy: curve for curve in curves}

    def __getitem__(self, policy: str) -> RegretCurve:
        return self._curves[policy]

    def __iter__(self) -> Iterator[str]:
        return iter(self._curves)

    def __len__(self) -> int:
        return len(self._curves)

    def save(self, path: storage.PathLike) -> None:
        """Write the curves.

        Args:
            path: An .npz file, which `load` reads in this release or any later one.
        """
        described = []
        arrays: dict[str, np.ndarray] = {}
        for number, curve in enumerate(self.values()):
            statuses, codes = np.unique(curve.status, return_inverse=True)
            described.append(
                {
                    "policy": curve.policy,
                    "arms": curve.arms,
                    "replications": curve.replications,
                    "statuses": statuses.tolist(),
                }
            )
            arrays |= {f"{number}_{name}": getattr(curve, name) for name in _ARRAYS}
            arrays[f"{number}_status"] = codes.reshape(curve.status.shape)
        if sum(array.nbytes for array in arrays.values()) > storage.MAX_UNPACKED_BYTES:
            raise InputError(f"{path} would be too large to load again. Save fewer curves.")
        storage.write_record(path, "regret", VERSION, {"curves": described}, arrays)

    @classmethod
    def load(cls, path: storage.PathLike) -> "Regret":
        """Read curves.

        Args:
            path: A file from `save`.

        Returns:
            The curves.

        Raises:
            InputError: If the file is damaged, or holds something else.
        """
        curves = []
        with storage.open_record(path, "regret", VERSION) as (header, arrays):
            for number, described in enumerate(header["curves"]):
                regret, widths, reward = (arrays[f"{number}_{name}"] for name in _ARRAYS)
                codes = arrays[f"{number}_status"]
                statuses = np.array(described["statuses"], object)
                shapes = {
                    regret.shape,
                    widths.shape,
                    reward.shape,
                    (*codes.shape, *regret.shape[-1:]),
                }
                if len(shapes) > 1 or not np.isin(codes, range(len(statuses))).all():
                    raise InputError("it is damaged: its arrays do not fit together.")
                settings = (described[name] for name in ("policy", "arms", "replications"))
                status = statuses[codes.ravel()].reshape(codes.shape)
                curves.append(RegretCurve(*settings, regret, widths, reward, status))  # type: ignore[call-arg]
        return cls(curves)

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        for curve in self.values():
            yield from curve._columns()

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))
