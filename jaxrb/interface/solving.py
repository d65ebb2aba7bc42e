"""`solve_lp`, which checks a model and returns its LP's solution on the model's own axes."""

from typing import overload

import numpy as np

from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, on_host, spec_of
from jaxrb.model.errors import OK, InputError, warn_of_failures, whole_number
from jaxrb.model.fleet import Fleet
from jaxrb.model.phased import Phased
from jaxrb.model.records import unflatten
from jaxrb.solvers.answers.solution import Outcome
from jaxrb.solvers.answers.views import (
    AnyRelaxation,
    FleetRelaxation,
    PhasedRelaxation,
    Relaxation,
    TimedRelaxation,
)
from jaxrb.solvers.arms.priced import SolverError
from jaxrb.solvers.lp import relax_or_refuse


@overload
def solve_lp(bandit: Fleet) -> FleetRelaxation: ...
@overload
def solve_lp(bandit: Bandit) -> Relaxation | TimedRelaxation: ...
@overload
def solve_lp(bandit: Phased, *, depth: int | None = None) -> PhasedRelaxation: ...
@overload
def solve_lp(bandit: Model) -> AnyRelaxation: ...
def solve_lp(bandit: Model, *, depth: int | None = None) -> AnyRelaxation:
    """Solve the linear program whose value bounds the reward of every policy, for any N.

    For identical arms and a long-run average, let y(s, a) be the share of the time that an arm
    spends in state s and takes action a. The LP is

        maximise    sum of r(s, a) y(s, a)
        subject to  sum over s of y(s, 1) = alpha                    (or at most alpha)
                    sum over a of y(s', a) = sum of y(s, a) P(s, a, s')     for each s'
                    y is a probability distribution.

    A fleet has a y for each type and a constraint for each budget. A horizon or a discount has a y
    and the budgets' constraints for each step, and so has a model with phases. Every answer comes with a
    certificate of optimality.

    Args:
        bandit: A `Bandit`, a `Fleet` or a `Phased` model; one instance or a batch.
        depth: Under a signal, the number of latest phases on which the prices may depend. A greater one
            gives a tighter bound. By default it is the greatest that takes about a second.

    Returns:
        A `Relaxation`; for a `Bandit` with a horizon or a discount, a `TimedRelaxation`; for a
        `Fleet`, a `FleetRelaxation`; and for phases, a `PhasedRelaxation`. In a batch, an instance that
        fails has NaN for its numbers and the reason in `status`, and there is a warning.

    Raises:
        InputError: If the budget of a single instance cannot be met, or the LP is too large.
        ArithmeticError: If the solution of a single instance cannot be certified.

    Examples:
        >>> lp = jaxrb.solve_lp(jaxrb.example("three-state"))
        >>> print(f"{lp.value:.4f} per arm and step; one more pull is worth {lp.price:.4f}")
        0.1238 per arm and step; one more pull is worth 0.1820
    """
    bandit = on_host(bandit, "solve_lp")
    spec = spec_of(bandit)
    if depth is not None:
        if spec.schedule is None or not spec.schedule.is_signal:
            raise InputError("depth is for a model whose phases follow a signal.")
        spec = spec.with_depth(whole_number("depth", depth, 1, spec.schedule.longest_depth))
    lp = relax_or_refuse(spec)
    if np.all(lp.solution.outcome == Outcome.TOO_LARGE):
        raise InputError(f"T{lp.status[0][1:]}.")
    if not bandit.batch_shape and lp.status[0] != OK:
        raise SolverError(lp.status[0])
    warn_of_failures("The LP", lp.status)
    return unflatten(lp, bandit.batch_shape)
