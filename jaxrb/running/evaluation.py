"""Simulate some policies on a solved batch. Failures are recorded in the results, not raised."""

import dataclasses
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from jaxrb.model.base import Model
from jaxrb.policies.protocol import Policy
from jaxrb.policies.tuned import Setting
from jaxrb.results import precision
from jaxrb.results.result import Result
from jaxrb.results.settings import Settings
from jaxrb.running.runner import Runner
from jaxrb.running.threads import ThreadPool, dispatch_threads
from jaxrb.running.trials import Solved, Trial, families, trials_of
from jaxrb.running.variants import Belief
from jaxrb.solvers.answers.views import AnyRelaxation

# This function is told the fraction of the work that is done.
Progress = Callable[[float], None]


def share_of_progress(progress: Progress | None, done: float, parts: float) -> Progress | None:
    """Return the function that reports the progress of one of several equal parts of the work."""
    return None if progress is None else lambda fraction: progress((done + fraction) / parts)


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
            compiling.submit(
                runner.launch, running, workers, len(work) == 1, cells, settings, report
            )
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
        sums: precision.shortfall(sums.result("", sums.shape[:1]), settings)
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


def run_trials(trials: Sequence[Trial], settings: Settings, progress: Progress | None) -> None:
    """Take the trials through all their steps, in as many rounds as a precision needs."""
    runners = [runner for trial in trials for runner in trial.runners]
    work = list(_first_work(runners, precision.pilot(settings)))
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


def evaluate(
    model: Model,
    lp: AnyRelaxation,
    policies: Mapping[str, Policy],
    settings: Settings,
    progress: Progress | None = None,
    belief: Belief | None = None,
    grid_settings: Mapping[str, Setting] | None = None,
) -> list[Result]:
    """Simulate a checked model, given the LP of its flattened batch and settings that suit it.

    With a horizon or a discount, the start must already be part of the model.
    """
    grid_settings = grid_settings or {}
    solved = Solved.of(model, lp, settings, belief)
    trials = []
    for family in families(policies, grid_settings):
        trials += trials_of(solved, family, grid_settings, settings)
    run_trials(trials, settings, progress)
    results = {result.policy: result for trial in trials for result in trial.results()}
    return [
        dataclasses.replace(results[name], _setting=grid_settings.get(name)) for name in policies
    ]
