"""Simulate some policies on a solved batch. Failures are recorded in the results, not raised."""

import dataclasses
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrb.engine.choice import policy_for
from jaxrb.engine.preparation import Preparation, prepare_policy
from jaxrb.engine.start import law_of_runs
from jaxrb.model.base import Model, flattened, spec_of
from jaxrb.model.errors import OK
from jaxrb.model.population import with_whole_arms
from jaxrb.policies.protocol import Policy, PolicyUndefined, is_same
from jaxrb.results import precision
from jaxrb.results.result import Result
from jaxrb.results.settings import Settings
from jaxrb.results.sums import RewardSums
from jaxrb.running.runner import Runner
from jaxrb.running.threads import ThreadPool, dispatch_threads
from jaxrb.running.tiles import Tiles
from jaxrb.running.tiling import group_cells
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.lp import relax

# This function is told the fraction of the work that is done.
Progress = Callable[[float], None]


class Belief(NamedTuple):
    """The flat batch on which policies are prepared, its LP, and its row for each true instance."""

    model: Model
    lp: AnyRelaxation
    rows: np.ndarray


class Variant(NamedTuple):
    """A flat batch whose shares are rounded to whole arms, and the positions in `arms` that give it."""

    model: Model
    lp: AnyRelaxation
    belief: Belief
    columns: list[int]

    def first_states(self, given: Model, settings: Settings) -> np.ndarray:
        """Return the law of the first states. `given` is the model with the user's own batch axes."""
        stationary = self.lp.solution.occupancy[:, 0].sum(-1)
        return law_of_runs(settings.initial, spec_of(given), stationary, settings.arms)


def variants_of(
    model: Model, lp: AnyRelaxation, belief: Belief | None, arms: Sequence[int]
) -> list[Variant]:
    """Round the model's shares for each N, and solve the LP once for each distinct outcome."""
    found: dict[bytes, Variant] = {}
    for column, count in enumerate(arms):
        ran = with_whole_arms(model, count)
        spec = spec_of(ran)
        key = b"" if ran is model else np.r_[spec.weights.ravel(), spec.start.ravel()].tobytes()
        if key not in found:
            own = lp if ran is model else relax(spec)
            planned = belief or Belief(ran, own, np.arange(len(lp.value)))
            if belief and key:
                planned = belief._replace(
                    model=(believed := with_whole_arms(belief.model, count)),
                    lp=relax(spec_of(believed)),
                )
            found[key] = Variant(ran, own, planned, [])
        found[key].columns.append(column)
    return list(found.values())


def share_of_progress(progress: Progress | None, done: float, parts: float) -> Progress | None:
    """Return the function that reports the progress of one of several equal parts of the work."""
    return None if progress is None else lambda fraction: progress((done + fraction) / parts)


def tiles_of(
    variant: Variant, policy: Policy, law: np.ndarray, settings: Settings, status: np.ndarray
) -> list[Tiles]:
    """Prepare a policy for each group of its runs that shares a program. Failures go to `status`."""
    spec = spec_of(variant.model)
    belief = variant.belief
    forms = {}
    # A missing bound stops a run only if the budget cannot be met, or the start was to be the LP's.
    cannot_run = variant.lp.solution.is_infeasible | np.isnan(law).reshape(len(law), -1).any(1)
    for column in variant.columns:
        status[:, column] = np.where(cannot_run, variant.lp.status, OK)
        try:
            forms[column] = policy_for(policy, variant.model, settings.arms[column])
        except PolicyUndefined as reason:
            status[status[:, column] == OK, column] = str(reason)

    plans: list[tuple[Policy, Preparation]] = []
    found = []
    for group in group_cells(forms, spec, settings.arms, settings.replications * settings.steps):
        plan = next((p for known, p in plans if is_same(known, group.policy)), None)
        if plan is None:
            plan = prepare_policy(group.policy, belief.model, belief.lp).take(belief.rows)
            plans.append((group.policy, plan))
        cells = group.cells[status[*group.cells.T] == OK]
        status[*cells.T] = plan.status[cells[:, 0]]
        if len(cells := cells[status[*cells.T] == OK]):
            found.append(Tiles(spec, group._replace(cells=cells), plan, law, settings, status))
    return found


def _run_round(
    work: list[tuple[Runner, np.ndarray, Settings]], threads: int, progress: Progress | None
) -> None:
    """Run some work, compiling programs on some threads while others run."""
    total = sum(len(cells) * settings.replications * settings.steps for _, cells, settings in work)
    done = 0.0
    lock = threading.Lock()

    def report(run_steps: float) -> None:
        nonlocal done
        with lock:
            done += run_steps
            if progress is not None:
                progress(done / total)

    # With several programs at hand, wide tiles are better than tiles for every core.
    workers = threads if len(work) < 4 else max(threads // 2, 1)
    # Tracing holds Python's lock and running does not, so each has threads of its own.
    with ThreadPool(threads) as running, ThreadPool(threads) as compiling:
        # The policies with most groups take longest, so they go first.
        for runner, cells, settings in sorted(
            work, key=lambda job: -job[0].group.policy.traits.groups
        ):
            compiling.submit(runner.launch, running, workers, cells, settings, report)
        compiling.finish()
        running.finish()


def _first_work(
    runners: Sequence[Runner], settings: Settings
) -> Iterator[tuple[Runner, np.ndarray, Settings]]:
    """Yield every cell with the settings of its first round. Discounted runs may stop early."""
    for runner in runners:
        cells = runner.group.cells
        lengths = runner.sums.steps[*cells.T]
        for length in np.unique(lengths).tolist():
            shorter = {"steps": length, "episode": length} if length < settings.steps else {}
            yield runner, cells[lengths == length], dataclasses.replace(settings, **shorter)


def _further_work(
    runners: Sequence[Runner], settings: Settings
) -> Iterator[tuple[Runner, np.ndarray, Settings]]:
    """Yield the cells whose intervals are still too wide, with the longer settings for each."""
    if settings.precision is None:
        return
    factors = {
        sums: precision.shortfall(sums.result("", sums.shape[:1]), settings.precision)
        for sums in {runner.sums for runner in runners}
    }
    for runner in runners:
        cells = runner.group.cells
        factor = factors[runner.sums][*cells.T]
        steps = runner.sums.steps[*cells.T]
        going = (factor > 1) & (steps < settings.steps)
        lengths = precision.longer(steps[going], factor[going], settings)
        runner.sums.steps[*cells[going].T] = lengths
        for length in np.unique(lengths).tolist():
            yield runner, cells[going][lengths == length], precision.of_length(settings, length)


def evaluate(
    model: Model,
    lp: AnyRelaxation,
    policies: Mapping[str, Policy],
    settings: Settings,
    progress: Progress | None = None,
    belief: Belief | None = None,
) -> list[Result]:
    """Simulate a checked model, given the LP of its flattened batch and settings that suit it.

    With a horizon or a discount, the start must already be part of the model.
    """
    flat = flattened(model)
    first = precision.pilot(settings)
    variants = variants_of(flat, lp, belief, settings.arms)
    at = {column: k for k, variant in enumerate(variants) for column in variant.columns}
    each = [at[column] for column in range(len(at))]
    solutions = [variants[k].lp.solution for k in each]
    sums_by_policy = {name: RewardSums(spec_of(flat), first, solutions) for name in policies}
    runners: list[Runner] = []
    for variant in variants:
        law = variant.first_states(model, settings)
        for name, sums in sums_by_policy.items():
            sums.starts |= dict.fromkeys(variant.columns, law)
            groups = tiles_of(variant, policies[name], law, first, sums.status)
            runners += [Runner(tiles, sums) for tiles in groups]

    work = list(_first_work(runners, first))
    reached = 0.0
    while work:
        # How many rounds a precision takes is not known, so each is a share of what is left.
        share = (1 - reached) / 2 if settings.precision else 1
        _run_round(
            work,
            dispatch_threads(settings.devices),
            share_of_progress(progress, reached / share, 1 / share),
        )
        reached += share
        work = list(_further_work(runners, settings))
    if progress is not None:
        progress(1)
    return [sums.result(name, model.batch_shape) for name, sums in sums_by_policy.items()]
