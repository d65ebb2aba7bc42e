"""The device side of a controller: the simulator's `init`, `step` and audit, without the move."""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxrb.policies.protocol import Policy, State
from jaxrb.sampling.noise import as_key, split
from jaxrb.simulation.step import Allowance, audit, decide, first_state


class Kernels:
    """One form of the policy, prepared and compiled. Keys cross as their two words."""

    def __init__(self, form: Policy, params: Any, size: int) -> None:
        def start(population: Array, words: Array) -> State:
            return first_state(form, params, population, as_key(tuple(words)))

        def step(state: State, allowed: Allowance, words: Array) -> tuple[Any, ...]:
            budget_key, key = split(as_key(tuple(words)))
            budget = allowed.draw(budget_key)
            decision, diagnostics = decide(form, params, state, budget, key)
            return (
                decision,
                diagnostics.get("follows"),
                audit(state.population, decision.actions, budget, size)[1],
            )

        params = jax.tree.map(jax.numpy.asarray, params)
        self.form, self.start, self.step = form, jax.jit(start), jax.jit(step)

    @functools.cached_property
    def per_arm_leaves(self) -> list[bool]:
        """Which arrays of the policy's memory have a row for each arm."""

        def shapes(arms: int) -> list[Any]:
            population = jax.numpy.zeros(arms, int)
            return jax.tree.leaves(self.start.eval_shape(population, np.zeros(2, np.uint32)).memory)

        return [few.shape != many.shape for few, many in zip(shapes(32), shapes(64), strict=True)]
