"""The set-optimization policy (Algorithm 4 of the paper).

Its line 2 takes as D_t the set that minimises h_W(X_t, D) + L_W (1 - m(D)) among those whose slack is not
negative. The other lines are those of `FocusSet`.

    The paper             Here
    W, and L_W            weights, and lipschitz
    X_t(D) - m(D) mu*     deviation
    1 - m(D)              the sum of dropped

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

from jaxrb.model.base import Model, spec_of
from jaxrb.policies.focus_set import Counts, FocusSet
from jaxrb.policies.protocol import PolicyUndefined, Traits
from jaxrb.policies.single_arm import SingleArm, deviation, single_arm, slack
from jaxrb.sampling.lanes import lanewise, positions
from jaxrb.sampling.linear import solve_without_pivoting
from jaxrb.solvers.lp import Relaxation

_MAX_ITERATIONS = 60
# This tolerance is on the paper's objective. Relative to the arms that are left out, it is ten
# times as large.
_TOLERANCE = 3e-4
# This keeps the feasible set's interior from vanishing when a state has no arms.
_SMALLEST_CAP = 1e-9
# An interior point never quite reaches a whole number of arms, so this is added before rounding
# down.
_ROUNDING = 0.05

Vector = Float[Array, "S ..."]


class _Iterate(NamedTuple):
    dropped: Vector
    excess: Vector
    duals: tuple[Array, ...]
    done: Bool[Array, "..."]
    iteration: Array


# There is one array for each of the five kinds of constraint. In order: no state drops fewer than none of
# its arms, or more than all; the excess is above the deviation, and positive; and the slack holds.
Constraints = tuple[Array, ...]


def _total(x: Vector) -> Array:
    return x.sum(0, keepdims=True)


class _Subproblem:
    """Minimise |deviation|_W + L_W sum(dropped), subject to the five `margins` being positive."""

    def __init__(self, arm: SingleArm, counts: Int[Array, "S ..."]) -> None:
        self.weights = arm.weights
        self.mu = arm.stationary
        self.beta = arm.beta[None]
        self.size = len(counts)
        self.lipschitz = 2 * jnp.sqrt(arm.lambda_w)[None]
        self.present = counts.astype(self.mu.dtype)
        self.arms = self.present.sum(0)
        distance = jnp.abs(deviation(self.mu, self.present)).sum(0)
        self.unit = jnp.maximum(distance / (2 * arm.beta), 1e-3)
        self.cap = jnp.maximum(self.present / self.unit[None], _SMALLEST_CAP)
        self.tolerance = _TOLERANCE * jnp.minimum(self.arms / self.unit, 10)
        rows, columns = (positions(shape, self.arms) for shape in ((self.size, 1), (1, self.size)))
        self.identity = (rows == columns).astype(self.mu.dtype)

    def centred(self, x: Vector) -> Vector:
        """Apply the adjoint of `deviation`."""
        return x - _total(self.mu * x)

    def margins(self, dropped: Vector, excess: Vector, cap: Vector) -> Constraints:
        """Return the constraints' slacks or, if `cap` is zero, their change along a direction."""
        kept = cap - dropped
        above_deviation = excess - deviation(self.mu, kept)
        return dropped, kept, above_deviation, excess, self.beta * _total(dropped) - _total(excess)

    def pressure(self, forces: Constraints) -> tuple[Vector, Vector]:
        """Apply the adjoint of `margins`, to give the forces on `dropped` and on `excess`."""
        low, high, above, positive, budget = forces
        return low - high + self.centred(above) + self.beta * budget, above + positive - budget

    def start(self) -> _Iterate:
        """Drop the same share of every state, which is strictly feasible."""
        kept_share = (self.arms / (self.arms + 2 * self.unit))[None]
        dropped = (1 - kept_share) * self.cap
        excess = jnp.maximum(deviation(self.mu, self.cap - dropped), 0)
        excess += self.beta * kept_share / (2 * self.size)
        margins = self.margins(dropped, excess, self.cap)
        duals = tuple(self.lipschitz / (4 * self.size) / margin for margin in margins)
        return _Iterate(dropped, excess, duals, jnp.zeros(self.arms.shape, bool), jnp.array(0))

    def newton_direction(
        self, stiffness: Constraints, barrier: Constraints, gradient: Vector, norm: Array
    ) -> tuple[Vector, Vector]:
        """Solve Newton's system for the steps of `dropped` and `excess`, by eliminating the latter."""
        mu = self.mu
        identity = self.identity
        low, high, above, positive, budget = stiffness
        on_dropped, on_excess = self.pressure(barrier)
        give = 1 / (above + positive)
        coupling = self.beta + self.centred(above * give)
        joint = 1 / (1 / budget + _total(give))
        side = on_dropped - gradient - self.centred(above * give * on_excess)
        side += joint * _total(give * on_excess) * coupling

        # The Hessian in the deviation, taken through `deviation` on both sides.
        inner = self.weights / norm[None] + identity * (above * positive * give)[None]
        along = (inner * mu[:, None]).sum(0)
        along -= _total(along * mu) / 2
        matrix = inner - along[None] - along[:, None] + identity * (low + high)[None]
        matrix += (joint * coupling)[None] * coupling[:, None]

        step = solve_without_pivoting(matrix, side[:, None])[:, 0]
        relief = joint * (_total(coupling * step) - _total(give * on_excess))
        return step, give * (on_excess - above * deviation(mu, step) + relief)

    def iterate(self, now: _Iterate) -> _Iterate:
        margins = self.margins(now.dropped, now.excess, self.cap)
        away = deviation(self.mu, self.cap - now.dropped)
        weighted = (self.weights * away[:, None]).sum(0)
        norm = jnp.sqrt(_total(weighted * away) + 1e-12)
        gradient = self.lipschitz - self.centred(weighted / norm)

        gap = sum(_total(margin * dual) for margin, dual in zip(margins, now.duals, strict=True))
        on_dropped, on_excess = self.pressure(now.duals)
        residuals = jnp.abs(gradient - on_dropped) * jnp.minimum(self.cap, 1)
        error = gap + _total(residuals + jnp.abs(on_excess) * self.beta)
        done = now.done | (error[0] < self.tolerance)

        target = 0.1 * jnp.maximum(gap, 0.1 * error) / (4 * self.size + 1)
        barrier = tuple(target / margin for margin in margins)
        stiffness = tuple(dual / margin for margin, dual in zip(margins, now.duals, strict=True))
        steps = self.newton_direction(stiffness, barrier, gradient, norm)
        changes = self.margins(*steps, 0 * self.cap)
        dual_steps = tuple(
            pull - dual - stiff * change
            for pull, dual, stiff, change in zip(
                barrier, now.duals, stiffness, changes, strict=True
            )
        )
        dropped, excess = _advance(now[:2], steps, _fastest_fall(margins, changes), done)
        duals = _advance(now.duals, dual_steps, _fastest_fall(now.duals, dual_steps), done)
        return _Iterate(dropped, excess, duals, done, now.iteration + 1)


def _fastest_fall(values: Constraints, steps: Constraints) -> Array:
    """Return the largest share of itself that a full step would take from any value."""
    falls = [-step / value for value, step in zip(values, steps, strict=True)]
    return functools.reduce(jnp.maximum, falls).max(0, keepdims=True)


def _advance(values: Constraints, steps: Constraints, fall: Array, done: Array) -> Constraints:
    """Take as much of the step as keeps every value positive."""
    stay = done[None] | ~jnp.isfinite(fall)
    return tuple(
        jnp.where(stay, value, value + step / jnp.maximum(fall / 0.99, 1))
        for value, step in zip(values, steps, strict=True)
    )


@lanewise
def best_set(arm: SingleArm, counts: Int[Array, "S ..."]) -> Vector:
    """Solve the paper's subproblem for the focus set, in arms and before rounding."""
    problem = _Subproblem(arm, counts)
    final = jax.lax.while_loop(
        lambda now: ~now.done.all() & (now.iteration < _MAX_ITERATIONS),
        problem.iterate,
        problem.start(),
    )
    present = problem.present
    arms = problem.arms
    focus = jnp.clip(present - problem.unit[None] * final.dropped, 0, present)
    # The slack is linear on the way to the empty set, so shrinking wins back what the clipping cost.
    shortfall = jnp.maximum(-slack(arm, focus, arms), 0)
    return focus * (arm.beta * arms / (arm.beta * arms + shortfall))[None]


def optimise(arm: SingleArm, counts: Counts, previous: Counts | None) -> Counts:
    return jnp.floor(best_set(arm, counts) + _ROUNDING).astype(counts.dtype)


@dataclasses.dataclass(frozen=True)
class SetOptimization(FocusSet):
    traits = Traits(float64=True)

    def prepare(self, bandit: Model, lp: Relaxation) -> SingleArm:
        arm = single_arm(spec_of(bandit), lp)
        if np.isnan(arm.lambda_w):
            raise PolicyUndefined("it needs the matrix W, which is finite only under Assumption 1")
        return arm


SET_OPTIMIZATION = SetOptimization(optimise, name="set-optimization", remembers=False)
