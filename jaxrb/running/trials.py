"""A trial is one policy, or several settings of one, prepared on a solved batch and ready to run."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxrb.model.base import Model, flattened, spec_of
from jaxrb.model.errors import warn
from jaxrb.policies.protocol import Policy
from jaxrb.policies.tuned import Setting, program_key, traceable, tuned
from jaxrb.results import precision
from jaxrb.results.result import Result, part_of
from jaxrb.results.settings import Settings
from jaxrb.results.sums import RewardSums
from jaxrb.running.runner import Runner
from jaxrb.running.variants import Belief, Variant, tiles_of, variants_of
from jaxrb.solvers.answers.views import AnyRelaxation

# The batch is repeated for each setting, so no more settings go side by side than fit these sizes.
_MOST_PROBABILITIES = 10**7
_MOST_RUNS = 2**18
# A whole number may give a shape or a number of rounds, so a second attempt leaves it untraced.
_TYPES_TO_TRACE = ((int, float), (float,))


class Solved(NamedTuple):
    """A model with the user's own batch axes, its variants, and each variant's law of first states."""

    model: Model
    variants: list[Variant]
    laws: list[np.ndarray]

    @classmethod
    def of(
        cls, model: Model, lp: AnyRelaxation, settings: Settings, belief: Belief | None = None
    ) -> "Solved":
        """Start from the LP of the flattened batch. With a total, the start must be part of the model."""
        variants = variants_of(flattened(model), lp, belief, settings.arms)
        return cls(model, variants, [variant.first_states(model, settings) for variant in variants])


class Trial:
    """The runners of some policies that share their programs, and the sums to which they add."""

    def __init__(
        self, solved: Solved, names: Sequence[str], policy: Policy, settings: Settings
    ) -> None:
        self.names = names
        self._batch_shape = solved.model.batch_shape
        flat = flattened(solved.model)
        variants = solved.variants
        laws = solved.laws
        first = precision.pilot(settings)
        if len(names) > 1:
            rows = np.tile(np.arange(flat.batch_shape[0]), len(names))
            flat = flat[rows]
            variants = [variant.take(rows) for variant in variants]
            laws = [law[rows] for law in laws]
            if first.streams is not None:
                first = dataclasses.replace(first, streams=first.streams[rows])
        solutions = {column: own.lp.solution for own in variants for column in own.columns}
        self._sums = RewardSums(spec_of(flat), first, [solutions[k] for k in sorted(solutions)])
        self.runners: list[Runner] = []
        for variant, law in zip(variants, laws, strict=True):
            self._sums.starts |= dict.fromkeys(variant.columns, law)
            groups = tiles_of(variant, policy, law, first, self._sums.status)
            self.runners += [Runner(tiles, self._sums) for tiles in groups]

    def results(self) -> list[Result]:
        """Return each policy's result, once the runners have finished."""
        if len(self.names) == 1:
            return [self._sums.result(self.names[0], self._batch_shape)]
        together = self._sums.result("", (len(self.names), *self._batch_shape))
        return [part_of(together, k, name) for k, name in enumerate(self.names)]


def _alike(
    members: Mapping[str, Policy], varied: Sequence[str], types: Sequence[type]
) -> list[list[str]]:
    """Sort some settings of a policy into those that can share a program."""
    sharing = defaultdict(list)
    for name, member in members.items():
        sharing[program_key(member, traceable(member, varied, types))].append(name)
    return list(sharing.values())


def _side_by_side(
    solved: Solved, members: Mapping[str, Policy], traced: Sequence[str], settings: Settings
) -> list[Trial]:
    """Prepare settings that share a program. This raises whatever tracing their numbers would raise."""
    spec = spec_of(solved.variants[0].model)
    runs = len(spec) * len(settings.arms) * settings.replications
    most = max(min(_MOST_PROBABILITIES // spec.kernel.size, _MOST_RUNS // runs), 1)
    names = list(members)
    trials = []
    for first in range(0, len(names), most):
        some = names[first : first + most]
        trials.append(Trial(solved, some, tuned([members[n] for n in some], traced), settings))
    for runner in trials[0].runners:
        runner.tiles.trace_a_step(runner.tiles.engine)
    return trials


def _trials_of_a_grid(
    solved: Solved,
    members: Mapping[str, Policy],
    setting: Setting,
    settings: Settings,
    attempts: Sequence[Sequence[type]] = _TYPES_TO_TRACE,
) -> Iterator[Trial]:
    """Trace as many of a policy's numbers as its code allows. Only trying can show how many that is."""
    if not attempts:
        # An error that has nothing to do with tracing is met again here, and reaches the user.
        yield from (Trial(solved, [name], member, settings) for name, member in members.items())
        return
    for names in _alike(members, setting.varied, attempts[0]):
        alike = {name: members[name] for name in names}
        traced = traceable(members[names[0]], setting.varied, attempts[0])
        try:
            trials = _side_by_side(solved, alike, traced, settings) if traced else None
        except Exception as error:
            trials = None
            if len(attempts) == 1 and len(names) > 1 and isinstance(error, jax.errors.JAXTypeError):
                warn(
                    f"{setting.policy} needs {' or '.join(traced)} as a Python number, as an `if` "
                    "does, so each setting is compiled by itself. With jnp.where they would share "
                    "one program."
                )
        yield from trials or _trials_of_a_grid(solved, alike, setting, settings, attempts[1:])


def families(
    policies: Mapping[str, Policy], grid_settings: Mapping[str, Setting]
) -> list[dict[str, Policy]]:
    """Put the policies of each grid together, and every other policy by itself."""
    found: dict[object, dict[str, Policy]] = defaultdict(dict)
    for name, policy in policies.items():
        setting = grid_settings.get(name)
        found[name if setting is None else (setting.policy, setting.varied)][name] = policy
    return list(found.values())


def trials_of(
    solved: Solved,
    family: Mapping[str, Policy],
    grid_settings: Mapping[str, Setting],
    settings: Settings,
) -> list[Trial]:
    """Prepare one of the `families`."""
    name = next(iter(family))
    if name in grid_settings:
        return list(_trials_of_a_grid(solved, family, grid_settings[name], settings))
    return [Trial(solved, [name], family[name], settings)]
