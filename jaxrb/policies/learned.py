"""The learned policy, and its file. A small network scores the actions from the counts. It has no theorem."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray, Shaped

from jaxrb.files import storage
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError, warn, whole_number
from jaxrb.model.features import unmet_need
from jaxrb.model.spec import Spec
from jaxrb.policies.allocating import Allocating
from jaxrb.policies.allocation.items import mass_of
from jaxrb.policies.network import Extension, Network, Scorer
from jaxrb.policies.protocol import MAX_ARMS, Budget, Decision, Diagnostics, PolicyUndefined, State
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.lp import with_one_price_for_each_phase

# A file has the first version unless the network has an extension.
VERSION = 4
# The axes of each stored array, after that of the instances.
_AXES = {
    "centre": "C",
    "hidden": "CU",
    "hidden_bias": "U",
    "output": "UO",
    "output_bias": "O",
    "path": "HC",
    "planned": "HO",
    "for_few_arms": "HO",
    "is_split": "HO",
    "prices": "HK",
    "sizes": "2",
    "signature": "6",
    "step_hidden": "HU",
    "step_output": "HO",
    "size_hidden": "U",
    "size_output": "O",
}
# Rounding to whole arms moves the first shares of the arms, and a larger change than this is no rounding.
_OTHER_START = 0.1


class Trained(NamedTuple):
    """The parameters of a learned policy: the model's budgets and forbidden actions, and the network."""

    spec: Spec
    scorer: Scorer


def signature_of(spec: Spec) -> Float[np.ndarray, "B 6"]:
    """Sum up each instance of a flat batch in a few numbers that the rounding to whole arms leaves alone."""

    def weighted_mean(array: np.ndarray) -> np.ndarray:
        flat = array.reshape(len(spec), -1)
        return flat @ np.cos(np.arange(flat.shape[1])) / np.maximum(abs(flat).max(1), 1)

    amounts = spec.budgets.amounts.reshape(len(spec), -1)
    if spec.schedule is not None:
        sequence = np.tile(spec.schedule.order, (len(spec), 1))
        amounts = np.c_[
            amounts, sequence, *(x.reshape(len(spec), -1) for x in jax.tree.leaves(spec.schedule))
        ]
    arrays = (spec.kernel.dense, spec.finite_rewards, spec.budgets.costs, amounts)
    objective = (spec.objective.horizon or 0, spec.objective.discount_factor)
    return np.c_[*map(weighted_mean, arrays), np.tile(objective, (len(spec), 1))]


def arms_to_train_for(arms: object) -> int | tuple[int, int]:
    """Check a number of arms, or several. Return that number, or else the least and the greatest."""
    given = arms if isinstance(arms, list | tuple | range) else np.atleast_1d(arms)  # type: ignore[call-overload]
    counts = [whole_number("arms", count, 1, MAX_ARMS) for count in given]
    if not counts:
        raise InputError("arms is empty: give a number of arms, or the ends of a range.")
    return counts[0] if min(counts) == max(counts) else (min(counts), max(counts))


@dataclasses.dataclass(frozen=True)
class ByNetwork(Allocating):
    """Gives each action a share of each place's arms that grows with the network's score for it."""

    name = "learned"
    serves = ("fleet", "horizon", "discount", "phases")

    def step(
        self, params: Trained, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        spec, scorer = params
        mass = mass_of(state.population, budget.arms, spec.num_places)
        ranking = scorer.ranking(spec, mass, budget.arms.astype(float), budget.context)
        return self._allocate(ranking, state, budget, key), {}


@dataclasses.dataclass(frozen=True)
class Learned(ByNetwork):
    """A policy that `train` made for one instance, or for each instance of a batch.

    Attributes:
        arms: The N that it was trained for, or the two ends of a range. It runs at any N, with a warning
            if that is far off.
        name: A name for tables. Change it with `dataclasses.replace` to compare several.

    Examples:
        >>> jaxrb.train(jaxrb.example("three-state"), arms=50, iterations=20).save("policy.npz")
        >>> jaxrb.Learned.load("policy.npz").arms
        50
    """

    # These fields are left out of comparisons, so that all trained policies share one compiled
    # program.
    _network: Network = dataclasses.field(compare=False, repr=False)
    arms: int | tuple[int, int] = dataclasses.field(compare=False)
    name: str = dataclasses.field(default="learned", compare=False)
    _extension: Extension | None = dataclasses.field(default=None, compare=False, repr=False)

    def for_model(self, model: Model) -> Self:
        if self._extension is None and (reason := unmet_need(spec_of(model), ())):
            raise PolicyUndefined(f"as it was trained, it {reason}")
        return super().for_model(model)

    def for_size(self, arms: int, states: int, real: bool = False) -> Self:
        ends = np.atleast_1d(self.arms)
        if not ends[0] / 10 <= arms <= ends[-1] * 10:
            trained = " to ".join(f"{end:,}" for end in ends)
            warn(f"The learned policy was trained for N={trained} and may do badly at N={arms:,}.")
        return super().for_size(arms, states, real)

    def _check_fit(self, spec: Spec) -> None:
        trained, places = self._network.centre.shape
        if places != spec.num_places or trained not in (1, len(spec)):
            states = "states over all the types" if spec.has_types else "states"
            raise InputError(
                f"The policy was trained for {trained} instance(s) of {places} {states}, "
                f"not {len(spec)} of {spec.num_places}."
            )
        actions = self._network.output_bias.shape[1] // places + 1
        budgets = 1 if self._extension is None else self._extension.prices.shape[-1]
        rows = 1 if self._extension is None else self._extension.planned.shape[1]
        if rows % spec.layout.histories:
            raise InputError("The policy was not trained for a signal with these phases.")
        if (actions, budgets) != (spec.num_actions, spec.num_budgets):
            raise InputError(
                f"The policy was trained for {actions} actions and {budgets} budget(s), "
                f"not {spec.num_actions} and {spec.num_budgets}."
            )

    def _was_trained_on(self, spec: Spec, solution: Solution) -> bool:
        moved = abs(self._network.centre - solution.mass[:, 0].sum(-1)).max()
        if self._extension is None:
            return bool(moved <= 1e-4)
        is_same = np.allclose(self._extension.signature, signature_of(spec), 1e-5, 1e-5)
        return is_same and bool(moved <= _OTHER_START + 1 / np.min(self.arms))

    def prepare_batch(
        self, bandit: Model, lp: AnyRelaxation
    ) -> tuple[Trained, Shaped[np.ndarray, " B"]]:
        spec = spec_of(bandit)
        self._check_fit(spec)
        if not self._was_trained_on(spec, with_one_price_for_each_phase(spec, lp).solution):
            warn("The learned policy was trained on another model or budget; train it again.")
        scorer = jax.tree.map(
            lambda array: np.broadcast_to(array, (len(spec), *array.shape[1:])),
            Scorer(self._network, self._extension),
        )
        return Trained(spec.unlabelled(), scorer), lp.status

    def save(self, path: storage.PathLike) -> None:
        """Write the policy.

        Args:
            path: An .npz file, which `load` reads in this release or any later one.
        """
        arrays = self._network._asdict()
        version = 1
        if self._extension is not None:
            arrays |= self._extension._asdict()
            version = VERSION
        storage.write_record(path, "learned policy", version, {"arms": self.arms}, arrays)

    @classmethod
    def load(cls, path: storage.PathLike) -> Self:
        """Read a policy.

        Args:
            path: A file from `save`.

        Returns:
            The policy.

        Raises:
            InputError: If the file is damaged, or holds something else.
        """
        with storage.open_record(path, "learned policy", VERSION) as (header, arrays):
            network = Network._make(arrays[name] for name in Network._fields)
            extension = None
            if header["version"] > 1:
                extension = Extension._make(arrays[name] for name in Extension._fields)
            _check_arrays({name: array for name, array in arrays.items() if name in _AXES})
            return cls(network, arms_to_train_for(header["arms"]), _extension=extension)


def _check_arrays(arrays: dict[str, np.ndarray]) -> None:
    """Refuse stored arrays that are not finite, or that disagree on the length of an axis."""
    lengths = {"2": 2, "6": 6}
    for name, array in arrays.items():
        axes = "B" + _AXES[name]
        fits = array.ndim == len(axes) and all(
            lengths.setdefault(axis, length) == length
            for axis, length in zip(axes, array.shape, strict=True)
        )
        if not fits or array.dtype.kind != "f" or not np.isfinite(array).all():
            raise InputError(f"it is damaged: {name} has the wrong shape or is not finite.")
    if not all(lengths.get(axis, 1) for axis in "BCOH") or lengths["O"] % lengths["C"]:
        raise InputError("it is damaged: it does not have the same outputs for every state.")
