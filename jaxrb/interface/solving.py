"""`solve_lp`, which checks a model and returns its LP's solution on the model's own axes."""

from typing import overload

import numpy as np

from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, on_host, spec_of
from jaxrb.model.errors import OK, InputError, warn_of_failures
from jaxrb.model.fleet import Fleet
from jaxrb.model.records import unflatten
from jaxrb.solvers.answers.solution import Outcome
from jaxrb.solvers.answers.views import FleetRelaxation, Relaxation, TimedRelaxation
from jaxrb.solvers.arms.priced import SolverError
from jaxrb.solvers.lp import relax_or_refuse


@overload
def solve_lp(bandit: Fleet) -> FleetRelaxation: ...
@overload
def solve_lp(bandit: Bandit) -> Relaxation | TimedRelaxation: ...
@overload
def solve_lp(bandit: Model) -> Relaxation | TimedRelaxation | FleetRelaxation: ...
def solve_lp(bandit: Model) -> Relaxation | TimedRelaxation | FleetRelaxation:
    """Solve the linear program whose value bounds the reward of every policy, for any N.

    For identical arms and a long-run average, let y(s, a) be the share of the time that an arm
    spends in state s and takes action a. The LP is

        maximise    sum of r(s, a) y(s, a)
        subject to  sum over s of y(s, 1) = alpha                    (or at most alpha)
                    sum over a of y(s', a) = sum of y(s, a) P(s, a, s')     for each s'
                    y is a probability distribution.

    A fleet has a y for each type and a constraint for each budget. A horizon or a discount has a y
    and the budgets' constraints for each step. Every answer comes with a certificate of optimality.

    Args:
        bandit: A `Bandit` or a `Fleet`; one instance or a batch.

    Returns:
        A `Relaxation`; for a `Bandit` with a horizon or a discount, a `TimedRelaxation`; and for a
        `Fleet`, a `FleetRelaxation`. In a batch, an instance that fails has NaN for its numbers and
        the reason in `status`, and there is a warning.

    Raises:
        InputError: If the budget of a single instance cannot be met, or the LP is too large.
        ArithmeticError: If the solution of a single instance cannot be certified.

    Examples:
        >>> lp = jaxrb.solve_lp(jaxrb.example("three-state"))
        >>> print(f"{lp.value:.4f} per arm and step; one more pull is worth {lp.price:.4f}")
        0.1238 per arm and step; one more pull is worth 0.1820
    """
    bandit = on_host(bandit, "solve_lp")
    lp = relax_or_refuse(spec_of(bandit))
    if np.all(lp.solution.outcome == Outcome.TOO_LARGE):
        raise InputError(f"T{lp.status[0][1:]}.")
    if not bandit.batch_shape and lp.status[0] != OK:
        raise SolverError(lp.status[0])
    warn_of_failures("The LP", lp.status)
    return unflatten(lp, bandit.batch_shape)
