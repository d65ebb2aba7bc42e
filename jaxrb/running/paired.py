"""Run several policies side by side with a baseline, and sum their paired differences step by step.

A tile of runs takes every policy through one chunk of steps before it goes on to the next. Only the sums
over the runs are kept, so the memory does not grow with the steps times the runs.
"""

import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.engine.step import TOTAL_REWARD
from jaxrb.model.base import Model, flattened
from jaxrb.model.errors import OK
from jaxrb.policies.protocol import Policy, PolicyUndefined
from jaxrb.results.regret import RegretCurve
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Progress
from jaxrb.running.populations import Runs
from jaxrb.running.threads import ThreadPool, dispatch_threads
from jaxrb.running.tiles import Tiles
from jaxrb.running.variants import tiles_of, variants_of
from jaxrb.solvers.answers.views import AnyRelaxation

# A chunk ends after so many steps, so that progress shows and Ctrl-C is heard.
_LONGEST_CHUNK = 64


class _Sums:
    """For each policy, instance and step: the sums of the regret, of its square and of the reward."""

    def __init__(
        self, policies: int, instances: int, settings: Settings, progress: Progress | None
    ) -> None:
        self.totals = np.zeros((policies, 3, instances, settings.steps))
        self._work = instances * settings.replications * settings.steps
        self._done = 0
        self._progress = progress
        self._lock = threading.Lock()

    def add(
        self, policy: int, runs: Runs, begin: int, *by_run: Float[np.ndarray, "runs steps"]
    ) -> None:
        regret, reward = by_run
        # The runs are in order of instance.
        firsts = np.flatnonzero(np.diff(runs[:, 0], prepend=-1))
        sums = np.add.reduceat(np.stack([regret, regret**2, reward]), firsts, 1)
        with self._lock:
            self.totals[policy][:, runs[firsts, 0], begin : begin + regret.shape[1]] += sums

    def report(self, run_steps: int) -> None:
        with self._lock:
            self._done += run_steps
            if self._progress is not None:
                self._progress(self._done / self._work)


def _run_tile(
    programs: Mapping[int, Tiles], runs: Runs, width: int, sums: _Sums, pool: ThreadPool
) -> None:
    """Take one tile through every step. The program with the number 0 is the baseline's."""
    started = {number: tiles.start(runs, width) for number, tiles in programs.items()}
    lost: dict[int, Any] = dict.fromkeys(programs, 0.0)
    steps = programs[0].settings.steps
    length = min(_LONGEST_CHUNK, *(tiles.needs.slots for tiles in programs.values()))
    for begin in range(0, steps, length):
        end = min(begin + length, steps)
        rewards = {}
        for number, tiles in programs.items():
            if pool.stopped.is_set():
                return
            run, state = started[number]
            state, chunk = tiles.advance(runs, run, state, begin, end)
            started[number] = run, state
            rewards[number] = np.array(chunk.records[TOTAL_REWARD], float)[:, : end - begin]
            if (
                end == tiles.spec.objective.horizon
                and (last := tiles.terminal_rewards(runs, state)) is not None
            ):
                rewards[number][:, -1] += last.sum(1)
            if number:
                regret = lost[number] + (rewards[0] - rewards[number]).cumsum(1)
                sums.add(number - 1, runs, begin, regret, rewards[number])
                lost[number] = regret[:, -1:]
        sums.report(len(runs) * (end - begin))


def _compile(tiles: Tiles, runs: Runs, width: int) -> None:
    tiles.advance(runs, *tiles.start(runs, width), 0, 0)


def _run_together(
    programs: dict[int, Tiles], instances: Int[np.ndarray, " _"], sums: _Sums
) -> None:
    """Run the instances on which each policy has the same program."""
    settings = programs[0].settings
    threads = dispatch_threads(settings.devices)
    total = len(instances) * settings.replications
    widths = []
    for number, tiles in list(programs.items()):
        try:
            widths.append(tiles.best_width(total, threads))
        except PolicyUndefined as reason:
            programs.pop(number).status[instances] = str(reason)
    if 0 not in programs:
        return
    width = min(widths)

    def runs_from(place: int) -> Runs:
        row, replication = np.divmod(
            np.arange(place, min(place + width, total)), settings.replications
        )
        return np.c_[instances[row], 0 * row, replication]

    with ThreadPool(threads) as pool:
        for tiles in programs.values():
            pool.submit(_compile, tiles, runs_from(0), width)
        pool.finish()
        for place in range(0, total, width):
            pool.submit(
                lambda place: _run_tile(programs, runs_from(place), width, sums, pool), place
            )
        pool.finish()


def _sharing_programs(
    groups: Sequence[Sequence[Tiles]], count: int
) -> dict[tuple[int, ...], list[int]]:
    """Sort the instances by the group that each policy has put them in, which is -1 if it cannot run."""
    choices = np.full((count, len(groups)), -1)
    for number, own in enumerate(groups):
        for position, tiles in enumerate(own):
            choices[tiles.group.cells[:, 0], number] = position
    sharing = defaultdict(list)
    for instance in np.flatnonzero(choices[:, 0] >= 0).tolist():
        sharing[tuple(choices[instance].tolist())].append(instance)
    return sharing


def regret_curves(
    model: Model,
    lp: AnyRelaxation,
    baseline: Policy,
    policies: Mapping[str, Policy],
    settings: Settings,
    progress: Progress | None,
) -> list[RegretCurve]:
    """Measure each policy's regret on a checked model, given the LP of its flattened batch."""
    (variant,) = variants_of(flattened(model), lp, None, settings.arms)
    law = variant.first_states(model, settings)
    count = len(lp.value)
    statuses = np.full((1 + len(policies), count, 1), OK, object)
    groups = [
        tiles_of(variant, policy, law, settings, status)
        for policy, status in zip([baseline, *policies.values()], statuses, strict=True)
    ]
    sums = _Sums(len(policies), count, settings, progress)
    for choice, instances in _sharing_programs(groups, count).items():
        programs = {number: groups[number][k] for number, k in enumerate(choice) if k >= 0}
        _run_together(programs, np.array(instances), sums)

    (arms,) = settings.arms
    runs = settings.replications
    curves = []
    for name, totals, own in zip(policies, sums.totals, statuses[1:, :, 0], strict=True):
        of_baseline = statuses[0, :, 0]
        status = np.where(of_baseline == OK, own, "lp-index cannot run: " + of_baseline)
        totals[:, status != OK] = np.nan
        regret, squares, reward = totals.reshape(3, *model.batch_shape, -1) / runs
        variance = np.maximum(squares - regret**2, 0) / max(runs - 1, 1)
        widths = scipy.special.stdtrit(runs - 1, 0.975) * np.sqrt(variance)
        curves.append(
            RegretCurve(
                name, arms, runs, regret, widths, reward / arms, status.reshape(model.batch_shape)
            )
        )
    return curves
