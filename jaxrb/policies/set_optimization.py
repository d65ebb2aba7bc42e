"""The set-optimization policy: each step, the focus set that minimises h_W + L_W (1 - m).

The subproblem is solved by a primal-dual interior-point method. Its unknowns are `dropped`, the
arms left out of the set, and `excess`, a bound on the positive part of the set's deviation, in units
that make both of order 1 at any N. Every iterate satisfies the slack constraint.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb.model.bandit import Bandit
from jaxrb.policies.focus_set import Counts, FocusSet
from jaxrb.policies.protocol import PolicyUndefined, Traits
from jaxrb.policies.single_arm import SingleArm, deviation, single_arm, slack
from jaxrb.relaxation.lp import Relaxation
from jaxrb.sampling.lanes import lanewise, positions
from jaxrb.sampling.linear import solve_positive_definite

_MAX_ITERATIONS = 60
_TOLERANCE = 3e-4  # on the paper's objective; ten times that, relative to the arms left out
_SMALLEST_CAP = 1e-9  # keeps an interior when a state has no arms
_ROUNDING = 0.05  # an interior point never quite reaches a whole number of arms

Vector = Float[Array, "S ..."]


class _Iterate(NamedTuple):
    dropped: Vector
    excess: Vector
    duals: tuple[Array, ...]
    done: Bool[Array, "..."]
    iteration: Array


@lanewise
def best_set(arm: SingleArm, counts: Int[Array, "S ..."]) -> Vector:
    """A solution of the paper's subproblem, in arms, before rounding."""
    mu, beta, size = arm.stationary, arm.beta[None], len(counts)
    lipschitz = 2 * jnp.sqrt(arm.lambda_w)[None]
    present = counts.astype(mu.dtype)
    arms = present.sum(0)
    unit = jnp.maximum(jnp.abs(deviation(mu, present)).sum(0) / (2 * arm.beta), 1e-3)
    cap = jnp.maximum(present / unit[None], _SMALLEST_CAP)
    tolerance = _TOLERANCE * jnp.minimum(arms / unit, 10)
    identity = (positions((size, 1), arms) == positions((1, size), arms)).astype(mu.dtype)

    def total(x: Vector) -> Array:
        return x.sum(0, keepdims=True)

    def centred(x: Vector) -> Vector:
        """The adjoint of `deviation`."""
        return x - total(mu * x)

    def margins(dropped: Vector, excess: Vector, cap: Vector) -> tuple[Array, ...]:
        """The constraints, each kept positive; with `cap` zero, their change along a direction."""
        kept = cap - dropped
        return (
            dropped,
            kept,
            excess - deviation(mu, kept),
            excess,
            beta * total(dropped) - total(excess),
        )

    def pressure(forces: tuple[Array, ...]) -> tuple[Vector, Vector]:
        """The adjoint of `margins`."""
        low, high, above, positive, budget = forces
        return low - high + centred(above) + beta * budget, above + positive - budget

    def iterate(now: _Iterate) -> _Iterate:
        margin = margins(now.dropped, now.excess, cap)
        away = deviation(mu, cap - now.dropped)
        pulled = (arm.weights * away[:, None]).sum(0)
        norm = jnp.sqrt(total(pulled * away) + 1e-12)
        gradient = lipschitz - centred(pulled / norm)

        gap = sum(total(m * d) for m, d in zip(margin, now.duals, strict=True))
        on_dropped, on_excess = pressure(now.duals)
        error = gap + total(
            jnp.abs(gradient - on_dropped) * jnp.minimum(cap, 1) + jnp.abs(on_excess) * beta
        )
        done = now.done | (error[0] < tolerance)
        target = 0.1 * jnp.maximum(gap, 0.1 * error) / (4 * size + 1)

        # Newton's system, with `excess` eliminated.
        stiffness = tuple(d / m for m, d in zip(margin, now.duals, strict=True))
        low, high, above, positive, budget = stiffness
        on_dropped, on_excess = pressure(tuple(target / m for m in margin))
        give = 1 / (above + positive)
        coupling = beta + centred(above * give)
        joint = 1 / (1 / budget + total(give))
        side = on_dropped - gradient - centred(above * give * on_excess)
        side += joint * total(give * on_excess) * coupling
        inner = arm.weights / norm[None] + identity * (above * positive * give)[None]
        along = (inner * mu[:, None]).sum(0)
        along -= total(along * mu) / 2
        matrix = inner - along[None] - along[:, None] + identity * (low + high)[None]
        matrix += (joint * coupling)[None] * coupling[:, None]
        step = solve_positive_definite(matrix, side[:, None])[:, 0]
        relief = joint * (total(coupling * step) - total(give * on_excess))
        excess_step = give * (on_excess - above * deviation(mu, step) + relief)

        change = margins(step, excess_step, 0 * cap)
        dual_step = tuple(
            target / m - d - k * c
            for m, d, k, c in zip(margin, now.duals, stiffness, change, strict=True)
        )

        def advance(
            values: tuple[Array, ...], steps: tuple[Array, ...], fastest: Array
        ) -> tuple[Array, ...]:
            stay = done[None] | ~jnp.isfinite(fastest)
            return tuple(
                jnp.where(stay, v, v + s / jnp.maximum(fastest / 0.99, 1))
                for v, s in zip(values, steps, strict=True)
            )

        def fastest_fall(values: tuple[Array, ...], steps: tuple[Array, ...]) -> Array:
            falls = [-s / v for v, s in zip(values, steps, strict=True)]
            return functools.reduce(jnp.maximum, falls).max(0, keepdims=True)

        dropped, excess = advance(now[:2], (step, excess_step), fastest_fall(margin, change))
        duals = advance(now.duals, dual_step, fastest_fall(now.duals, dual_step))
        return _Iterate(dropped, excess, duals, done, now.iteration + 1)

    # Dropping the same share of every state is strictly feasible.
    kept_share = (arms / (arms + 2 * unit))[None]
    dropped = (1 - kept_share) * cap
    excess = jnp.maximum(deviation(mu, cap - dropped), 0) + beta * kept_share / (2 * size)
    duals = tuple(lipschitz / (4 * size) / m for m in margins(dropped, excess, cap))
    final = jax.lax.while_loop(
        lambda now: ~now.done.all() & (now.iteration < _MAX_ITERATIONS),
        iterate,
        _Iterate(dropped, excess, duals, jnp.zeros(arms.shape, bool), jnp.array(0)),
    )
    focus = jnp.clip(present - unit[None] * final.dropped, 0, present)
    # The slack is linear along the way to the empty set: shrink away what the clipping cost.
    shortfall = jnp.maximum(-slack(arm, focus, arms), 0)
    return focus * (arm.beta * arms / (arm.beta * arms + shortfall))[None]


def optimise(arm: SingleArm, counts: Counts, previous: Counts | None) -> Counts:
    return jnp.floor(best_set(arm, counts) + _ROUNDING).astype(counts.dtype)


@dataclasses.dataclass(frozen=True)
class SetOptimization(FocusSet):
    traits = Traits(float64=True)

    def prepare(self, bandit: Bandit, lp: Relaxation) -> SingleArm:
        arm = single_arm(bandit, lp)
        if np.isnan(arm.lambda_w):
            raise PolicyUndefined("it needs the matrix W, which is finite only under Assumption 1")
        return arm


SET_OPTIMIZATION = SetOptimization(optimise, name="set-optimization", remembers=False)
