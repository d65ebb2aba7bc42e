"""Judge the runs of a model with phases, from their visits in each phase.

Each phase is treated as a model of its own, under a typical one of its rows of the plan. A signal adds noise
that all the arms share, and which therefore does not fall with their number.
"""

import numpy as np
from jaxtyping import Float, Shaped

from jaxrb.model.budgets import AT_MOST, Budgets
from jaxrb.model.kernel import Kernel
from jaxrb.model.objective import Objective
from jaxrb.model.signals import long_run_law
from jaxrb.model.spec import Spec
from jaxrb.results import rare_events, slow_mixing
from jaxrb.results.control_variate import Control, control_of
from jaxrb.results.rare_events import Exposure
from jaxrb.results.slow_mixing import Memory
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.answers.successors import usual_rows


def _signal_as_an_arm(spec: Spec, solution: Solution, visits: Float[np.ndarray, "B P C A"]) -> Spec:
    """Describe the signal as one arm with one action, which earns each phase's mean reward for an arm.

    A phase that was never met is taken to differ from the others as much as any of its rewards could.
    """
    assert spec.schedule is not None
    count = len(spec)
    phases = spec.schedule.count
    earned = (visits * spec.finite_rewards).sum((2, 3))
    seen = visits.sum((2, 3))
    mean = earned.sum(1, keepdims=True) / seen.sum(1, keepdims=True)
    # Its arms are in the states that were met, under any action, or else where the LP has them.
    present = visits.sum((1, 3))[:, None] / seen.sum(1)[:, None, None]
    extremes = [(present * pick(spec.finite_rewards, -1)).sum(-1) for pick in (np.min, np.max)]
    planned = (usual_rows(spec, solution).mass[:, :, 0] * spec.finite_rewards).sum((2, 3))
    guesses = np.stack([*extremes, np.where(np.isnan(planned), mean, planned)])
    furthest = np.take_along_axis(guesses, abs(guesses - mean).argmax(0)[None], 0)[0]
    rewards = np.where(seen > 0, earned / seen, furthest)
    nothing = Budgets(
        np.zeros((count, phases, 1, 1)), np.zeros((count, 1, 1)), (AT_MOST,), (None,), False, False
    )
    return Spec(
        kernel=Kernel(spec.schedule.chain[:, :, None]),
        rewards=rewards[..., None],
        budgets=nothing,
        weights=np.ones((count, 1)),
        start=np.tile(np.eye(phases)[spec.schedule.order[0]], (count, 1, 1)),
        terminal=None,
        objective=Objective(),
        has_types=False,
    )


def _values_of_phases(signal: Spec, steps: float) -> Float[np.ndarray, "B P"]:
    """Return what the phases go on to earn, over about so many steps."""
    chain = signal.kernel.dense[:, :, 0]
    system = np.eye(chain.shape[-1]) - (1 - 1 / max(steps, 1)) * chain
    return np.linalg.solve(system, signal.rewards)[..., 0]


@np.errstate(all="ignore")
def interval_floor(spec: Spec, solution: Solution, exposure: Exposure) -> Float[np.ndarray, " B"]:
    """Return what rare events add to the half-width: the arms' in each phase, and a signal's own."""
    assert spec.schedule is not None
    phases = spec.schedule.count
    visits = exposure.visits
    shares = visits.sum((2, 3)) / visits.sum((1, 2, 3))[:, None]
    stages = spec.stages.flat.with_objective(horizon=None, discount=None).replace(terminal=None)
    usual = usual_rows(spec, solution)._map(lambda array: array.reshape(-1, *array.shape[2:]))
    steps = np.maximum(shares * exposure.steps[:, None], 1).ravel()
    by_phase = Exposure(
        visits.reshape(-1, *visits.shape[2:]), exposure.arms, exposure.runs.repeat(phases), steps
    )
    of_a_step = (rare_events.interval_floor(stages, usual, by_phase) * steps).reshape(-1, phases)
    floor = np.linalg.norm(np.where(shares > 0, of_a_step, 0), axis=1)
    if spec.schedule.is_signal:
        signal = _signal_as_an_arm(spec, solution, visits)
        outcomes = signal.kernel.outcomes(
            _values_of_phases(signal, float(np.nanmax(exposure.steps, initial=1)))
        )
        expected = outcomes.weighted_by(visits.sum((2, 3))[..., None] / exposure.arms)
        unseen = rare_events.unseen_variance(rare_events.Events(expected, abs(outcomes.surprises)))
        floor = np.hypot(floor, rare_events.QUANTILE * np.sqrt(unseen) / exposure.runs)
    return np.nan_to_num(
        floor if spec.objective.is_total else floor / exposure.steps, posinf=np.inf
    )


@np.errstate(all="ignore")
def memory_of(
    spec: Spec,
    solution: Solution,
    exposure: Exposure,
    start: Shaped[np.ndarray, "B ... S"],
    burn_in: Float[np.ndarray, " B"],
) -> Memory:
    """Estimate the memory of the arms in the mean of the phases, and add that of a signal."""
    assert spec.schedule is not None
    visits = exposure.visits
    shares = np.nan_to_num(visits.sum((2, 3)) / visits.sum((1, 2, 3))[:, None])
    pooled = exposure._replace(visits=visits.sum(1))
    averaged = spec.replace(rewards=spec.finite_rewards).averaged(shares)
    arms = slow_mixing.memory_of(averaged, solution.policy[:, 0], pooled, start, burn_in)
    if not spec.schedule.is_signal:
        return arms
    signal = _signal_as_an_arm(spec, solution, visits)
    laws = np.stack([long_run_law(chain, spec.schedule.order[0]) for chain in spec.schedule.chain])
    in_the_long_run = exposure._replace(visits=laws[..., None])
    own = slow_mixing.memory_of(
        signal, np.ones(signal.rewards.shape), in_the_long_run, signal.start, burn_in
    )
    bias = abs(arms.start_bias) + abs(own.start_bias)
    return Memory(bias, np.maximum(arms.correlation_time, own.correlation_time))


def control_variate(spec: Spec, solution: Solution) -> Control:
    """Return the surprise in the values of the next states and the next phase, whose mean is 0.

    A step's place in an order is not recorded, so there the values are the means over the cycle.
    """
    assert spec.schedule is not None and solution.chances is not None
    usual = usual_rows(spec, solution)
    values = np.clip(usual.values[:, :, 0], -1e150, 1e150)
    if not spec.schedule.is_signal:
        values = np.broadcast_to(values.mean(1, keepdims=True), values.shape)
    later = spec.schedule.chain @ values
    by_phase = control_of(usual._map(lambda array: array.reshape(-1, *array.shape[2:])))
    rare_loss = by_phase.rare_loss.reshape(len(spec), -1).max(1)
    return Control(values[..., None] - spec.kernel.expected(later), rare_loss)
