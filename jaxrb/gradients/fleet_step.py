"""One step of a fleet's mean field, under a policy that gives each action a score."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrb.model.errors import InputError
from jaxrb.model.fleet import Fleet
from jaxrb.policies.protocol import at_step
from jaxrb.results.result import Trajectory
from jaxrb.solvers.device.plan import soft_plan
from jaxrb.solvers.device.problem import problem_of


class FleetStep:
    """The body of a scan over the steps, whose carry is each type's distribution of states.

    The softmax that keeps the budgets is itself a plan: that of a single step at temperature 1, in
    which the scores are the rewards.
    """

    def __init__(self, fleet: Fleet, score: Callable[[Array], Array]) -> None:
        self._problem, self._score, self._shape = problem_of(fleet), score, fleet.rewards.shape

    def _scores(self, distribution: Float[Array, "T S"]) -> Float[Array, "S A T"]:
        scores = jnp.asarray(self._score(distribution), float)
        if scores.shape == distribution.shape and self._shape[-1] == 2:
            scores = jnp.stack([0 * scores, scores], -1)
        if scores.shape != self._shape:
            raise InputError(f"score must return shape {self._shape}, not {scores.shape}.")
        return jnp.where(self._problem.allowed, jnp.moveaxis(scores, 0, -1), 0)

    def __call__(
        self, distribution: Float[Array, "T S"], time: Int[Array, ""]
    ) -> tuple[Float[Array, "T S"], Trajectory]:
        problem = self._problem
        choice = dataclasses.replace(
            problem,
            rewards=self._scores(distribution),
            start=distribution.T,
            amounts=at_step(problem.amounts, time)[None],
            terminal=0 * problem.terminal,
            has_horizon=True,
        )
        occupancy = soft_plan(choice, jnp.ones((), distribution.dtype)).occupancy
        (reward,) = problem.mean(occupancy, problem.rewards + problem.offsets[None, None])
        (at_the_end,) = problem.mean(occupancy, problem.expected(problem.terminal))
        reward += jnp.where(time == len(problem.amounts) - 1, at_the_end, 0)
        weight = problem.discount ** time.astype(reward.dtype)
        return problem.arriving(occupancy[0]).T, Trajectory(distribution, weight * reward)
