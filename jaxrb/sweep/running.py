"""`run_sweep`, which checks a study, fills its folder, and returns its results."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.engine.metrics import Metric, Metrics
from jaxrb.engine.start import Initial
from jaxrb.files import storage
from jaxrb.interface.cautions import warn_of_results
from jaxrb.interface.registry import Policies, default_policies, with_settings
from jaxrb.model.arguments import Numbers, Seed, Sizes
from jaxrb.model.base import spec_of
from jaxrb.model.errors import OK, warn, warn_of_failures, whole_number
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Progress
from jaxrb.sweep import resuming
from jaxrb.sweep.cells import Cell, factors_of, open_cells
from jaxrb.sweep.executors import ATTEMPTS, Workers
from jaxrb.sweep.filling import Filling
from jaxrb.sweep.folder import MANIFEST, Folder, check_usable
from jaxrb.sweep.layout import Layout
from jaxrb.sweep.part import Job
from jaxrb.sweep.rehearsal import rehearse, with_distinct_columns
from jaxrb.sweep.results import NOT_RUN, Sweep, read_sweep, warn_if_unfinished
from jaxrb.sweep.sharing import Share, failing_together, wait_until

_CPU_RUNS_PER_PART = 1024
_ACCELERATOR_RUNS_PER_PART = 65_536
_PROBABILITIES_PER_PART = 10**7


def _default_part_size(
    cells: Mapping[str, Cell],
    wanted: Layout,
    settings: Settings,
    share: Share,
    workers: Workers | None,
) -> int:
    """Return a size that fills a device, fits in memory, and leaves parts for everyone."""
    platform = settings.devices[0].platform
    devices = len(settings.devices)
    takers = share.takers
    if workers is not None:
        platform, devices = workers.devices()
        takers *= 2 * workers.size
    runs = _CPU_RUNS_PER_PART if platform == "cpu" else _ACCELERATOR_RUNS_PER_PART
    by_runs = runs * devices // (len(settings.arms) * settings.replications)
    by_takers = math.ceil((wanted.count or 10**9) / takers)
    by_memory = _PROBABILITIES_PER_PART // max(cell.probabilities for cell in cells.values())
    return max(1, min(by_runs, by_takers, by_memory))


def _first_cell(folder: Path, cells: Mapping[str, Cell]) -> Cell:
    """Return the cell that settles the defaults. In a grid that grows, it stays the one that it was."""
    stored = Folder.read(folder).layout.cells if (folder / MANIFEST).exists() else {}
    return next(cells[key] for key in [*stored, *cells] if key in cells)


def _take_back(folder: Folder, before: Folder | None, error: BaseException) -> None:
    """Leave the folder as it was, if a call has failed without adding any result that can be trusted."""
    if before is None:
        if not any(folder.path.glob("part-*.npz")):
            (folder.path / MANIFEST).unlink(missing_ok=True)
        return
    blocks = range(len(before.layout.blocks), len(folder.layout.blocks))
    added = [file for block in blocks for file in folder.files_of_block(block)]
    if folder.manifest != before.manifest and (
        not added or isinstance(error, resuming.OtherInstances)
    ):
        for file in added:
            file.unlink()
        before.write_manifest()


def _fill(
    new: Folder,
    cells: Mapping[str, Cell],
    job: Job,
    extend: bool,
    share: Share,
    workers: Workers | None,
    progress: Progress | None,
    check: Callable[[], None],
) -> Filling:
    """Begin the `new` sweep, or carry on with the one in its folder."""
    path = new.path
    storage.make_folder(path)
    with storage.exclusively(path / f".lock-{share.number}", str(path)):
        if share.process > 0:
            wait_until((path / MANIFEST).exists, check)
        before = Folder.read(path) if (path / MANIFEST).exists() else None
        folder = new if before is None else resuming.carried_on(before, new, cells, extend)
        if before is None or folder.manifest != before.manifest:
            folder.write_manifest()
        if share.takers == 1:
            storage.remove_drafts(path)
        filling = Filling(folder, cells, job, share)
        try:
            filling.run(workers, progress, check)
            if filling.failures and not any(map(folder.read_part, filling.folder.known_parts())):
                raise next(iter(filling.failures.values()))
        except Exception as error:
            if share.takers == 1:
                _take_back(folder, before, error)
            raise
    return filling


def _with_warnings(filling: Filling, settings: Settings, is_a_shard: bool) -> Sweep:
    failures = {
        part: f"its part failed with {type(error).__name__}: {error}"
        for part, error in filling.failures.items()
    }
    sweep = read_sweep(filling.folder, failures)
    if failures:
        warn(
            f"{len(failures):,} of the sweep's parts failed {ATTEMPTS} times; see status. The others are "
            "kept, and running the sweep again tries only these. An instance has no result because "
            f"{sweep.failures[0].rstrip('.')}."
        )
    if not is_a_shard:
        warn_if_unfinished(sweep, filling.folder.path)
    for name, result in sweep.items():
        status = result.status[result.status != OK]
        is_told = [reason == NOT_RUN or reason in failures.values() for reason in status.tolist()]
        warn_of_failures(name, status[~np.array(is_told, bool)])
    warn_of_results(sweep.values(), dataclasses.replace(settings, arms=filling.folder.layout.arms))
    return sweep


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
    believed: object = None,
    metrics: Mapping[str, Metric] | None = None,
    common_noise: bool = True,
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
    extend: bool = False,
    executor: Any = None,
    shard: Sequence[int] | None = None,
    part_size: int | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Run `compare` on many instances in bounded memory, and save the results as they come.

    If it is called again with the same arguments, it resumes. It refuses a folder whose models or
    policies differ, even in a label, a closure or your own code. After `jax.distributed.initialize`,
    each process takes a share of the parts, and all the processes must see the same folder.

    Args:
        instances: A batched model, a `RandomFamily`, the path of a stacked .npz file
            or of a folder of instance files, an iterable of models, or a `grid` of any of these. The
            first instance sets the kind of reward.
        folder: The folder for the results, which is made if it is absent.
        policies: The policies, as in `compare`.
        arms: The number of arms N, or several values of it.
        steps: The length of each replication, as in `simulate`.
        replications: The independent runs for each policy, instance and N.
        burn_in: The number of first steps that are not measured.
        seed: A whole number or a JAX key.
        initial: The first states, as in `simulate`.
        believed: The models to prepare the policies on: one for all the instances, one for each in any
            form that `instances` takes, or a function from an instance to its believed model. If it is
            a `grid`, its factors are crossed with those of the instances.
        metrics: Functions by name. Each gets one step of one run, as a dict of the diagnostics that
            `trace` records and of "step", and gives one number, by JAX's operations. The plain mean
            over the measured steps is reported. It is NaN for a policy that lacks a diagnostic.
        common_noise: Whether the instances share their random numbers. The policies always do.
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
        extend: Whether new policies, sizes, draws or values of a factor may be added to the stored
            sweep. Only what is new is run, and nothing that is stored is dropped.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run the parts on. Only this
            process uses the folder. A part that fails three times is marked, with a warning.
        shard: A pair (k, n), to run only share k of n, counting from 0. The shards may use one folder,
            or their own folders, which `merge_sweeps` joins.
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
    folder = Path(folder)
    share = Share.of(shard)
    with failing_together(folder, share) as check:
        check_usable(folder)
        workers = None if executor is None else Workers.of(executor)
        settings = Settings(
            arms,
            steps,
            replications,
            burn_in,
            seed,
            initial,
            reduce_variance=reduce_variance,
            precision=precision,
            metrics=Metrics(metrics) if metrics else None,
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
        cells = open_cells(instances, believed, changes, {"pull": pull, "encoding": encoding})
        source = _first_cell(folder, cells).source()
        sample = source.sample
        chosen, grid_settings = with_settings(
            default_policies(sample) if policies is None else policies
        )
        settings = settings.suited_to(spec_of(sample))
        job = Job(chosen, grid_settings, settings, sample.objective.measure, bool(common_noise))
        factors = factors_of(instances, believed)
        job = with_distinct_columns(job, factors)
        wanted = Layout(
            factors,
            {key: cell.record for key, cell in cells.items()},
            {
                name: resuming.policy_record(name, x, job.grid_settings.get(name))
                for name, x in chosen.items()
            },
            list(settings.arms),
        )
        if not (folder / MANIFEST).exists():
            rehearse(source, job, believed is not None)
        if part_size is None and (folder / MANIFEST).exists():
            part_size = Folder.read(folder).part_size
        if part_size is None:
            part_size = _default_part_size(cells, wanted, settings, share, workers)
        part_size = whole_number("part_size", part_size, 1, 10**6)
        settings.check_runs(min(part_size, wanted.count or part_size))
        fields = {
            "settings": resuming.described_settings(
                wanted, job, sample, overrides | {"pull": pull}, believed is not None
            ),
            "fingerprints": resuming.described_fingerprints(wanted, job),
            "part_size": part_size,
        }
        new = Folder.begun(folder, fields, Layout({}, {}, {}, []).grown(wanted))
        filling = _fill(new, cells, job, extend, share, workers, progress, check)
    return _with_warnings(filling, settings, share.shards > 1)
