"""Running a sweep: part after part, on one host or shared among several."""

import time
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrb.model import storage
from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError, JaxrbWarning, whole_number
from jaxrb.policies.protocol import Policy, name_of
from jaxrb.policies.registry import DEFAULT_POLICIES, is_built_in
from jaxrb.relaxation.lp import OK, relax
from jaxrb.simulation.api import distinct_policies
from jaxrb.simulation.engine import Progress, evaluate, part_of
from jaxrb.simulation.settings import Initial, Settings, initial_law
from jaxrb.sweep import folder as layout
from jaxrb.sweep.results import Sweep, load_sweep
from jaxrb.sweep.sources import Entry, Source, digest, open_source

_CPU_RUNS_PER_PART, _ACCELERATOR_RUNS_PER_PART = 1024, 65_536
_PROBABILITIES_PER_PART = 10**7


def _run_part(
    entries: list[Entry], policies: list[Policy], settings: Settings, progress: Progress | None
) -> layout.PartData:
    shape = (len(policies), len(entries), len(settings.arms))
    means = np.full((*shape, settings.replications, len(settings.batches)), np.nan)
    status, bound, holds = (
        np.empty(shape, object),
        np.full(len(entries), np.nan),
        np.zeros(len(entries), bool),
    )
    alike: dict[tuple[Any, ...], dict[int, Bandit]] = defaultdict(dict)
    for row, (_, bandit) in enumerate(entries):
        if isinstance(bandit, Bandit):
            alike[bandit.num_states, bandit.budget, bandit.states][row] = bandit
        else:
            status[:, row] = bandit

    for done, members in enumerate(alike.values()):
        rows = list(members)
        stacked = {
            name: np.stack([getattr(b, name) for b in members.values()])
            for name in ("transitions", "rewards", "alpha")
        }
        batch = members[rows[0]].replace(**stacked)
        lp = relax(batch)
        bound[rows], holds[rows] = lp.value, (lp.classes == 1) & (lp.period == 1)
        for p, policy in enumerate(policies):
            share = part_of(progress, done * len(policies) + p, len(alike) * len(policies))
            try:
                result = evaluate(batch, lp, policy, settings, share)
                means[p, rows], status[p, rows] = result.batch_means, result.status
            except InputError as error:  # such as an order or a start that names no state of these
                status[p, rows] = str(error)

    statuses, codes = np.unique(status, return_inverse=True)
    header = {
        "names": [name for name, _ in entries],
        "statuses": statuses.tolist(),
        "sha256": digest(entries),
    }
    return header, {
        "upper_bound": bound,
        "assumption_holds": holds,
        "batch_means": means,
        "status": codes.reshape(shape),
    }


def _default_part_size(source: Source, settings: Settings) -> int:
    runs = _CPU_RUNS_PER_PART if jax.default_backend() == "cpu" else _ACCELERATOR_RUNS_PER_PART
    by_runs = runs * jax.local_device_count() // (len(settings.arms) * settings.replications)
    by_hosts = -(-(source.count or 10**9) // jax.process_count())
    return max(
        1, min(by_runs, by_hosts, _PROBABILITIES_PER_PART // (2 * source.sample.num_states**2))
    )


def _run_share(
    folder: Path,
    manifest: dict[str, Any],
    source: Source,
    policies: list[Policy],
    settings: Settings,
    progress: Progress | None,
) -> int:
    """Run this process's missing parts, and return the number of instances."""
    size, rank, ranks = manifest["part_size"], jax.process_index(), jax.process_count()
    # An iterable can only be told from another by looking at each part as it comes.
    blind, seen, done = source.count is None, 0, 0
    numbers = range(rank, -(-(source.count or 0) // size), ranks)
    missing = {number for number in numbers if layout.read_part(folder, number, manifest) is None}
    other = InputError(f"{folder} holds a sweep of other instances. Choose another folder.")
    for number, make in enumerate(source.parts(size) if blind or missing else ()):
        if blind:
            seen, stored = seen + len(make()), layout.read_part(folder, number, manifest)
            if seen > (manifest["count"] or seen) or (
                stored and stored[0]["sha256"] != digest(make())
            ):
                raise other
            if stored or number % ranks != rank:
                continue
        elif number not in missing:
            continue
        header, arrays = _run_part(
            make(), policies, settings, None if blind else part_of(progress, done, len(missing))
        )
        layout.write_part(folder, number, header | {"settings": manifest["settings"]}, arrays)
        done += 1
    if blind and (
        seen != (manifest["count"] or seen) or layout.parts_begun(folder) > -(-seen // size)
    ):
        raise other
    return source.count or seen


def run_sweep(
    instances: Any,
    folder: storage.PathLike,
    policies: Sequence[str | Policy] = DEFAULT_POLICIES,
    arms: Any = (100, 1000),
    steps: int = 20_000,
    replications: int = 5,
    burn_in: int = 0,
    seed: int = 0,
    *,
    initial: Initial = "uniform",
    alpha: float | None = None,
    budget: str | None = None,
    pull: str | None = None,
    encoding: str | None = None,
    part_size: int | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """`compare` on many instances, in bounded memory, saved in `folder` as it goes.

    Called again, it resumes. After `jax.distributed.initialize`, each process takes a share of the
    parts, and all must see the same folder.

    Args:
        instances: a batched `Bandit`, a `RandomFamily`, the path of a stacked .npz file or of a
            folder of instance files, or an iterable of bandits.
        alpha, budget, pull, encoding: as in `load`, for every instance.
        part_size: instances in each saved part. A sweep that has begun keeps its own.
        progress: called with the fraction done of what was left; never for an iterable.
    """
    settings = Settings(arms, steps, replications, burn_in, seed, initial)
    chosen, folder = distinct_policies(policies), Path(folder)
    changes = {
        name: value for name, value in (("alpha", alpha), ("budget", budget)) if value is not None
    }
    source = open_source(instances, changes, {"pull": pull, "encoding": encoding})
    size = whole_number(
        "part_size",
        _default_part_size(source, settings) if part_size is None else part_size,
        1,
        10**6,
    )
    settings.check_runs(min(size, source.count or size))
    # A slip in these would otherwise be marked on every instance, in a folder tied to it.
    sample = source.sample
    initial_law(initial, sample, np.empty((1, sample.num_states)), settings.arms)
    described = {
        "policies": [name_of(policy) for policy in chosen],
        # A built-in policy is known by its name alone, whatever a later version keeps inside it.
        "policy_objects": [policy for policy in chosen if not is_built_in(policy)],
        **{
            name: vars(settings)[name]
            for name in ("arms", "steps", "replications", "burn_in", "seed", "initial")
        },
        **{"instances": source.description, "alpha": alpha, "budget": budget, "pull": pull},
    }

    layout.check_usable(folder)
    storage.make_folder(folder)
    with storage.exclusively(folder / f".lock-{jax.process_index()}", str(folder)):
        while jax.process_index() > 0 and not (folder / layout.MANIFEST).exists():
            time.sleep(0.1)
        manifest = layout.begin(folder, layout.identity(described), source.count, size)
        if jax.process_count() == 1:
            storage.remove_drafts(folder)
        manifest["count"] = _run_share(folder, manifest, source, chosen, settings, progress)
        if source.count is None:
            layout.write_manifest(folder, manifest)
        # If another process dies, jax.distributed ends this one.
        for number in range(
            -(-manifest["count"] // manifest["part_size"]) * (jax.process_count() > 1)
        ):
            while layout.read_part(folder, number, manifest) is None:
                time.sleep(0.5)

    sweep = load_sweep(folder)
    for name, result in sweep.items():
        if len(reasons := result.status[result.status != OK]):
            message = f"{name} has {len(reasons):,} NaN results; see status. First: {reasons[0]}"
            warnings.warn(message, JaxrbWarning, stacklevel=2)
    return sweep
