"""From a solved batch and some policies to their `Result`s, with failures as data."""

import threading
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxrb.model.bandit import Bandit, flattened
from jaxrb.model.errors import OK
from jaxrb.model.form import form_of
from jaxrb.policies.protocol import Policy, PolicyUndefined
from jaxrb.relaxation.lp import Relaxation
from jaxrb.simulation import precision
from jaxrb.simulation.control_variate import control_of
from jaxrb.simulation.crew import Crew, dispatchers
from jaxrb.simulation.ledger import Ledger
from jaxrb.simulation.plan import Plan, make_plan
from jaxrb.simulation.result import Result
from jaxrb.simulation.runner import Runner
from jaxrb.simulation.settings import Settings, initial_law
from jaxrb.simulation.tiling import group_cells

# Told the fraction of the work that is done.
Progress = Callable[[float], None]


class Belief(NamedTuple):
    """The flat batch that policies are prepared on, its LP, and its row for each true instance."""

    bandit: Bandit
    lp: Relaxation
    rows: np.ndarray


def part_of(progress: Progress | None, done: float, parts: float) -> Progress | None:
    """The progress of one of several equal parts."""
    return None if progress is None else lambda fraction: progress((done + fraction) / parts)


def _runners(
    bandit: Bandit, belief: Belief, policy: Policy, initial: np.ndarray, ledger: Ledger
) -> list[Runner]:
    settings, form, forms = ledger.settings, form_of(bandit), {}
    for column, arms in enumerate(settings.arms):
        try:
            forms[column] = policy.for_size(arms, bandit.num_states)
        except PolicyUndefined as reason:
            ledger.status[ledger.status[:, column] == OK, column] = str(reason)

    plans: list[tuple[Policy, Plan]] = []
    runners = []
    for group in group_cells(forms, form, settings.arms, settings.replications * settings.steps):
        plan = next(
            (p for known, p in plans if known is group.policy or known == group.policy), None
        )
        if plan is None:
            plan = make_plan(group.policy, belief.bandit, belief.lp).take(belief.rows)
            plans.append((group.policy, plan))
        cells = group.cells[ledger.status[*group.cells.T] == OK]
        ledger.status[*cells.T] = plan.status[cells[:, 0]]
        if len(cells := cells[ledger.status[*cells.T] == OK]):
            runners.append(Runner(form, group._replace(cells=cells), plan, initial, ledger))
    return runners


def _run_round(
    crew: Crew, work: list[tuple[Runner, np.ndarray, Settings]], progress: Progress | None
) -> None:
    """Programs compile while others run."""
    total = sum(len(cells) * settings.replications * settings.steps for _, cells, settings in work)
    done, lock = 0.0, threading.Lock()

    def report(run_steps: float) -> None:
        nonlocal done
        with lock:
            done += run_steps
            if progress is not None:
                progress(done / total)

    # The policies with most groups take longest, so they go first.
    for runner, cells, settings in sorted(work, key=lambda job: -job[0].group.policy.traits.groups):
        # With several programs at hand, wide tiles are better than tiles for every core.
        workers = (
            dispatchers(settings.devices)
            if len(work) < 4
            else max(dispatchers(settings.devices) // 2, 1)
        )
        crew.submit(runner.launch, crew, workers, cells, settings, report)
    crew.finish()


def evaluate(
    bandit: Bandit,
    lp: Relaxation,
    policies: Mapping[str, Policy],
    settings: Settings,
    progress: Progress | None = None,
    belief: Belief | None = None,
) -> list[Result]:
    """Simulate a checked bandit, given the LP of its flattened batch."""
    batch_shape, initial = (
        bandit.batch_shape,
        initial_law(settings.initial, bandit, lp.stationary, settings.arms),
    )
    bandit = flattened(bandit)
    belief = belief or Belief(bandit, lp, np.arange(len(lp.value)))
    control = control_of(bandit, lp) if settings.reduce_variance else None
    first = precision.pilot(settings)
    ledgers = {name: Ledger(form_of(bandit), first, control) for name in policies}
    runners: list[Runner] = []
    for name, ledger in ledgers.items():
        ledger.status[:] = lp.status[:, None]
        runners += _runners(bandit, belief, policies[name], initial, ledger)

    with Crew(dispatchers(settings.devices)) as crew:
        work, reached = [(runner, runner.group.cells, first) for runner in runners], 0.0
        while work:
            # How many rounds a precision takes is not known, so each is a share of what is left.
            share = (1 - reached) / 2 if settings.precision else 1
            _run_round(crew, work, part_of(progress, reached / share, 1 / share))
            reached += share
            work = list(precision.further_work(runners, lp.value, settings))
    if progress is not None:
        progress(1)
    return [ledger.result(name, lp.value, batch_shape) for name, ledger in ledgers.items()]
