"""`regret`, which measures how much reward policies lose while they learn."""

import math

import numpy as np

from jaxrb.engine.start import Initial, with_start
from jaxrb.engine.step import TOTAL_REWARD
from jaxrb.interface.cautions import warn_of_population
from jaxrb.interface.registry import Policies, by_name, default_learners, resolve
from jaxrb.model.arguments import Seed
from jaxrb.model.base import Model, on_host, spec_of
from jaxrb.model.errors import OK, InputError, warn_of_failures, whole_number
from jaxrb.model.population import usual_number_of_arms
from jaxrb.policies.protocol import MAX_ARMS, undefined_here
from jaxrb.results.regret import Regret
from jaxrb.results.settings import MAX_STEPS, Settings
from jaxrb.running.evaluation import Progress
from jaxrb.running.paired import regret_curves
from jaxrb.solvers.lp import relax_or_refuse

MAX_POINTS = 30_000_000  # Each takes 48 bytes while the curves are made.


def regret(
    model: Model,
    policies: Policies | None = None,
    arms: int | None = None,
    steps: int | None = None,
    replications: int = 100,
    seed: Seed = 0,
    *,
    initial: Initial = None,
    progress: Progress | None = None,
) -> Regret:
    """Measure the reward that policies lose over time, against lp-index on the true model.

    The regret after t steps is the sum, over those steps and all the arms, of the reward of lp-index
    less that of the policy. Every run of a policy is paired with a run of lp-index on the same random
    numbers. The memory needed does not depend on the number of runs.

    Args:
        model: Any model; one instance or a batch.
        policies: Names or `Policy` objects, as in `compare`. By default they are the learners that
            serve the model, and "random".
        arms: The number of arms N. By default it is 100 or, if a fleet has five or more types of equal
            shares, the number of types.
        steps: The length of each run. By default it is 1,000, or all that count with a horizon or a
            discount.
        replications: The independent runs on each instance.
        seed: A whole number or a JAX key.
        initial: The first states, as in `simulate`.
        progress: A function that is called now and then with the fraction done.

    Returns:
        Each policy's `RegretCurve`, by name. A policy that cannot run says why in its `status`, with
        a warning.

    Raises:
        InputError: If a setting is invalid, or the curves would have more than 30 million points.
        PolicyUndefined: If no policy can run.
        PolicyError: If a policy breaks the budget or loses arms.

    Examples:
        >>> curves = jaxrb.regret(jaxrb.example("mentoring"), ["thompson", "random"], 50, 200, 20)
        >>> bool(curves["thompson"].regret[-1] < curves["random"].regret[-1] / 2)
        True
    """
    model = on_host(model, "regret")
    chosen = by_name(default_learners(model) if policies is None else policies)
    arms = whole_number(
        "arms", usual_number_of_arms(spec_of(model)) if arms is None else arms, 1, MAX_ARMS
    )
    steps = (model.length or 1000) if steps is None else steps
    steps = whole_number("steps", steps, 1, model.objective.most_steps(MAX_STEPS))
    settings = Settings(arms, steps, replications, 0, seed, initial, trace=(TOTAL_REWARD,))
    settings = settings.for_policies(chosen.values())
    settings.check_runs(instances := math.prod(model.batch_shape))
    if (points := instances * len(chosen) * steps) > MAX_POINTS:
        raise InputError(
            f"The curves would have {points:,} points (instances x policies x steps), and the limit is "
            f"{MAX_POINTS:,}. Take the instances or the policies in parts."
        )
    model = with_start(model, initial, settings.arms)
    warn_of_population(spec_of(model).flat, arms)
    curves = regret_curves(
        model, relax_or_refuse(spec_of(model)), resolve("lp-index"), chosen, settings, progress
    )
    if not any((curve.status == OK).any() for curve in curves):
        raise undefined_here(curves[0].policy, curves[0].status.ravel()[0])
    for curve in curves:
        warn_of_failures(curve.policy, np.atleast_1d(curve.status))
    return Regret(curves)
