"""Run a sweep part after part, on one host or shared among several."""

import itertools
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxrb.engine.start import Initial, initial_law
from jaxrb.files import storage
from jaxrb.interface.cautions import warn_of_results
from jaxrb.interface.registry import (
    Policies,
    by_name,
    default_policies,
    is_built_in,
)
from jaxrb.model.arguments import Numbers, Seed, Sizes
from jaxrb.model.base import spec_of
from jaxrb.model.errors import InputError, warn_of_failures, whole_number
from jaxrb.model.features import features
from jaxrb.policies.protocol import Policy
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Progress, share_of_progress
from jaxrb.sweep import folder as layout
from jaxrb.sweep.fingerprints import Fingerprint
from jaxrb.sweep.part import run_part
from jaxrb.sweep.results import Sweep, load_sweep
from jaxrb.sweep.sources import Entry, Source, digests, open_source

_CPU_RUNS_PER_PART = 1024
_ACCELERATOR_RUNS_PER_PART = 65_536
_PROBABILITIES_PER_PART = 10**7

# The work of a part is its number, its instances and its progress function.
Work = tuple[int, list[Entry], Progress | None]


def _default_part_size(source: Source, settings: Settings) -> int:
    runs = _CPU_RUNS_PER_PART if jax.default_backend() == "cpu" else _ACCELERATOR_RUNS_PER_PART
    by_runs = runs * jax.local_device_count() // (len(settings.arms) * settings.replications)
    by_hosts = -(-(source.count or 10**9) // jax.process_count())
    return max(
        1,
        min(
            by_runs,
            by_hosts,
            _PROBABILITIES_PER_PART
            // (spec_of(source.sample).kernel.dense.size * (source.sample.objective.steps)),
        ),
    )


def _is_ours(number: int) -> bool:
    return number % jax.process_count() == jax.process_index()


def _missing_parts(
    folder: Path, manifest: dict[str, Any], source: Source, progress: Progress | None
) -> Iterator[Work]:
    """Yield this process's parts that are not yet in the folder."""
    numbers = filter(_is_ours, range(layout.part_count(manifest)))
    missing = [number for number in numbers if layout.read_part(folder, number, manifest) is None]
    turn = {number: done for done, number in enumerate(missing)}
    for number, make in enumerate(source.parts(manifest["part_size"]) if missing else ()):
        if number in turn:
            yield number, make(), share_of_progress(progress, turn[number], len(missing))


def _missing_parts_of_iterable(
    folder: Path, manifest: dict[str, Any], source: Source
) -> Iterator[Work]:
    """Do the same for an iterable, which can be checked and counted only as it is consumed."""
    other = InputError(f"{folder} holds a sweep of other instances. Choose another folder.")
    seen = 0
    known = manifest["count"]
    for number, make in enumerate(source.parts(manifest["part_size"])):
        entries = make()
        stored = layout.read_part(folder, number, manifest)
        seen += len(entries)
        if known and seen > known:
            raise other
        if stored and any(
            stored[0].get(name, own) != own for name, own in digests(entries).items()
        ):
            raise other
        if stored is None and _is_ours(number):
            yield number, entries, None
    manifest["count"] = seen
    if known not in (None, seen) or layout.parts_begun(folder) > layout.part_count(manifest):
        raise other
    layout.write_manifest(folder, manifest)


def _await_other_processes(folder: Path, manifest: dict[str, Any]) -> None:
    # If one of those processes dies, jax.distributed ends this one too.
    for number in itertools.filterfalse(_is_ours, range(layout.part_count(manifest))):
        while layout.read_part(folder, number, manifest) is None:
            time.sleep(0.5)


def _description(
    source: Source, policies: dict[str, Policy], settings: Settings, overrides: dict[str, Any]
) -> dict[str, Any]:
    """Describe a sweep for its manifest, so that only the same sweep can resume it."""
    sample = source.sample
    initial = settings.initial
    described = {
        "policies": list(policies),
        # A built-in policy is known by its name alone, whatever a later version keeps inside it.
        "policy_objects": [
            policy for name, policy in policies.items() if not is_built_in(name, policy)
        ],
        **{
            name: vars(settings)[name]
            for name in ("arms", "steps", "replications", "burn_in", "seed")
        },
        "initial": "uniform" if initial is None and not spec_of(sample).has_own_start else initial,
        "instances": source.description,
        **{name: overrides[name] for name in ("alpha", "budget", "pull")},
    }
    if settings.reduce_variance or settings.precision:
        described |= {"reduce_variance": settings.reduce_variance, "precision": settings.precision}
    if settings.learning:
        described["learning"] = True
    if overrides["terminal"] is not None:
        described["terminal"] = overrides["terminal"]
    if special := features(spec_of(sample)):
        described |= {name: overrides[name] for name in ("budgets", "horizon", "discount")}
        described |= {"measure": sample.objective.measure, "episode": settings.episode}
        described |= {"fleets": "fleet" in special}
    return layout.identity(described)


def _fingerprints(source: Source, policies: dict[str, Policy]) -> dict[str, str | None]:
    own = Fingerprint(
        {name: policy for name, policy in policies.items() if not is_built_in(name, policy)}
    )
    return {"instances": source.fingerprint, "policies": own.values, "code": own.code}


def _run_missing_parts(
    folder: Path,
    described: dict[str, Any],
    source: Source,
    part_size: int,
    policies: dict[str, Policy],
    settings: Settings,
    progress: Progress | None,
) -> None:
    layout.check_usable(folder)
    storage.make_folder(folder)
    with storage.exclusively(folder / f".lock-{jax.process_index()}", str(folder)):
        while jax.process_index() > 0 and not (folder / layout.MANIFEST).exists():
            time.sleep(0.1)
        manifest = layout.begin(
            folder, described, _fingerprints(source, policies), source.count, part_size
        )
        if jax.process_count() == 1:
            storage.remove_drafts(folder)
        if source.count is None:
            work = _missing_parts_of_iterable(folder, manifest, source)
        else:
            work = _missing_parts(folder, manifest, source, progress)
        for number, entries, share in work:
            part = run_part(entries, policies, settings, source.sample.objective.measure, share)
            layout.write_part(folder, number, manifest, *part)
        _await_other_processes(folder, manifest)


def run_sweep(
    instances: object,
    folder: storage.PathLike,
    policies: Policies | None = None,
    arms: Sizes = (100, 1000),
    steps: int | None = None,
    replications: int | None = None,
    burn_in: int = 0,
    seed: Seed = 0,
    *,
    initial: Initial = None,
    reduce_variance: bool | None = None,
    precision: float | None = None,
    alpha: Numbers | None = None,
    budget: str | Sequence[str] | None = None,
    budgets: Numbers | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    terminal: Numbers | None = None,
    pull: str | None = None,
    encoding: str | None = None,
    part_size: int | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Run `compare` on many instances in bounded memory, and save the results as they come.

    If it is called again with the same arguments, it resumes. It refuses a folder whose models or
    policies differ, even in a label, a closure or your own code. After `jax.distributed.initialize`,
    each process takes a share of the parts, and all the processes must see the same folder.

    Args:
        instances: A batched `Bandit` or `Fleet`, a `RandomFamily`, the path of a stacked .npz file
            or of a folder of instance files, or an iterable of models. The first instance sets the
            kind of reward.
        folder: The folder for the results, which is made if it is absent.
        policies: The policies, as in `compare`.
        arms: The number of arms N, or several values of it.
        steps: The length of each replication, as in `simulate`.
        replications: The independent runs for each policy, instance and N.
        burn_in: The number of first steps that are not measured.
        seed: A whole number or a JAX key.
        initial: The first states, as in `simulate`.
        reduce_variance: Whether to use the LP's reduced costs as a control variate.
        precision: The 95% half-width of the ratio to run to.
        alpha: The fraction of the arms to pull, in place of every instance's own.
        budget: The kind of budget, as in `Bandit` or `Fleet`, in place of every instance's own.
        budgets: The budgets, in place of every fleet's own.
        horizon: A horizon for every instance.
        discount: A discount for every instance.
        terminal: Terminal rewards for every instance.
        pull: For tables, the action that uses the budget, as in `load`.
        encoding: For text files, their encoding, as in `load`.
        part_size: The number of instances in each saved part. A sweep that has begun keeps its own.
        progress: A function that is called with the fraction done of what was left; never for an
            iterable.

    Returns:
        Each policy's results over all the instances. An instance that cannot be read or run is
        marked in `status`.

    Raises:
        InputError: If the folder holds another sweep or other files, or is in use by another run.

    Examples:
        >>> sweep = jaxrb.run_sweep(jaxrb.RandomFamily(4, states=3), "runs", ["lp-index"], 100, 500)
        >>> len(sweep.rows())
        4
    """
    settings = Settings(
        arms,
        steps,
        replications,
        burn_in,
        seed,
        initial,
        reduce_variance=reduce_variance,
        precision=precision,
    )
    overrides = dict(
        alpha=alpha,
        budget=budget,
        budgets=budgets,
        horizon=horizon,
        discount=discount,
        terminal=terminal,
    )
    changes = {name: value for name, value in overrides.items() if value is not None}
    source = open_source(instances, changes, {"pull": pull, "encoding": encoding})
    chosen = by_name(default_policies(source.sample) if policies is None else policies)
    settings = settings.suited_to(spec_of(source.sample)).for_policies(chosen.values())
    size = _default_part_size(source, settings) if part_size is None else part_size
    size = whole_number("part_size", size, 1, 10**6)
    settings.check_runs(min(size, source.count or size))
    # A slip in `initial` would otherwise be marked on every instance, in a folder that is tied to it.
    initial_law(initial, spec_of(source.sample), None, settings.arms)

    described = _description(source, chosen, settings, overrides | {"pull": pull})
    _run_missing_parts(Path(folder), described, source, size, chosen, settings, progress)
    sweep = load_sweep(folder)
    for name, result in sweep.items():
        warn_of_failures(name, result.status)
    warn_of_results(sweep.values(), settings)
    return sweep
