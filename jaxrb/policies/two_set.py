"""The two-set policy (Hong, Xie, Chen and Wang, 2024), whose gap falls exponentially in N.

Arms in an inner set, which is near mu* in the norm of U, take the LP's actions, and the split state
absorbs their share of the budget. A second set follows pi*, so that it mixes and can join. The other
arms fill the budget.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.policies.allocation.identical import Order
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Policy,
    PolicyUndefined,
    State,
    Traits,
)
from jaxrb.policies.single_arm import lp_order
from jaxrb.sampling import binomial, round_systematically, split, take_lowest, uniform
from jaxrb.sampling.lanes import lanewise, positions
from jaxrb.sampling.linear import solve_without_pivoting
from jaxrb.solvers import local
from jaxrb.solvers.arms import chains
from jaxrb.solvers.cautions import assumption_failure
from jaxrb.solvers.lp import Relaxation

Vector = Float[Array, "S ..."]


class Cone(NamedTuple):
    """The sets that may be inner. A set z of m arms is feasible if sqrt(z' M z) <= eta m - margin.

    Here M = (I - 1 mu) U (I - 1 mu)', and U solves the Lyapunov equation of the local dynamics.
    """

    metric: Float[HostOrDevice, "S S ..."]
    eta: Float[HostOrDevice, "..."]
    margin: Float[HostOrDevice, "..."]


class TwoSets(NamedTuple):
    cone: Cone
    pull: Float[HostOrDevice, " S"]
    is_split: Bool[HostOrDevice, " S"]
    alpha: Float[HostOrDevice, ""]
    beta: Float[HostOrDevice, ""]
    order: Order


def _distance(weights: np.ndarray, mu: np.ndarray, pulled: np.ndarray, alpha: float) -> float:
    """Return the distance from mu, in the norm of `weights`, to a distribution x with pulled . x = alpha."""
    if not pulled.min() < alpha < pulled.max():
        return np.inf
    root = np.linalg.cholesky(weights).T
    firm = 1e7 * np.sqrt(np.trace(weights))
    nearest, _ = scipy.optimize.nnls(
        np.vstack([root, firm * pulled, firm + 0 * mu]), np.r_[root @ mu, firm * alpha, firm]
    )
    return float(np.linalg.norm(root @ (nearest - mu)))


class _Path(NamedTuple):
    # Each state is at its lower bound (-1), free (0), or at its upper bound (1).
    side: Int[Array, "S ..."]
    pressure: Float[Array, "..."]
    found: Vector
    done: Bool[Array, "..."]
    turn: Int[Array, ""]


@lanewise
def largest_within(cone: Cone, low: Vector, high: Vector) -> Vector:
    """Find the largest feasible set between `low` and `high`, or return `low` if there is none.

    The set that minimises z' M z / 2 - t m is the nearest to mu* of its size, and piecewise linear in
    t. Follow it down from `high` as t falls, a piece at a time, until it enters the cone.
    """
    size = len(low)
    metric = cone.metric
    state = positions((size,), cone.eta)
    identity = (state[:, None] == state[None]).astype(low.dtype)

    def times(z: Vector) -> Vector:
        return (metric * z[None]).sum(1)

    def follow(path: _Path) -> _Path:
        free = path.side == 0
        fixed = jnp.where(free, 0, jnp.where(path.side > 0, high, low))
        system = jnp.where(free[:, None] & free[None], metric, identity)
        sides = jnp.where(free[:, None], jnp.stack([-times(fixed), jnp.ones_like(low)], 1), 0)
        solved = solve_without_pivoting(system, sides)
        # z = base + t slope
        base = fixed + solved[:, 0]
        slope = solved[:, 1]
        # M z - t = force + t stiffness
        force = times(base)
        stiffness = times(slope) - 1

        # The next t at which a free state meets a bound, or a bound one comes away.
        leaves = (path.side.astype(low.dtype) * stiffness < 0) & (high > low)
        events = jnp.where(
            free,
            (jnp.where(slope > 0, low, high) - base) / slope,
            jnp.where(leaves, -force / stiffness, -1),
        )
        events = jnp.minimum(jnp.nan_to_num(events, nan=-1), path.pressure[None])
        end = jnp.maximum(events.max(0), 0)

        # On the piece, z' M z = a + b t^2 and the cone's radius is c + d t.
        a = jnp.maximum((base * force).sum(0), 0)
        b = slope.sum(0)
        c = cone.eta * base.sum(0) - cone.margin
        d = cone.eta * b
        reach = jnp.sqrt(jnp.maximum(c * c * b - a * (b - d * d), 0))
        entry = jnp.where(b > d * d, (c * d + reach) / (b - d * d), 0)
        entry = jnp.minimum(entry, path.pressure)
        enters = (entry >= end) & (jnp.sqrt(a + b * entry**2) <= (c + d * entry) * (1 + 1e-9))

        first = jnp.where(events >= end[None], state, size).min(0)
        side = jnp.where(
            state == first[None], jnp.where(free, jnp.where(slope > 0, -1, 1), 0), path.side
        )
        found = jnp.where(
            (enters & ~path.done)[None], jnp.clip(base + entry[None] * slope, low, high), path.found
        )
        return _Path(
            side.astype(path.side.dtype), end, found, path.done | enters | (end <= 0), path.turn + 1
        )

    fits = (
        jnp.sqrt(jnp.maximum((high * times(high)).sum(0), 0))
        <= cone.eta * high.sum(0) - cone.margin
    )
    start = _Path(
        jnp.ones(low.shape, int),
        jnp.full(fits.shape, jnp.inf, low.dtype),
        jnp.where(fits[None], high, low),
        fits | (high <= low).all(0),
        jnp.array(0),
    )
    return jax.lax.while_loop(
        lambda path: ~path.done.all() & (path.turn < 6 * size), follow, start
    ).found


def inner_set(cone: Cone, counts: Int[Array, " S"], previous: Int[Array, " S"]) -> Int[Array, " S"]:
    """Keep as much of the previous set as is feasible, and then add as many arms as is feasible."""
    present = counts.astype(cone.eta.dtype)
    squared_distance = (present[:, None] * cone.metric * present[None]).sum()
    everyone = jnp.sqrt(jnp.maximum(squared_distance, 0)) <= cone.eta * present.sum() - cone.margin
    kept = largest_within(
        cone, 0 * present, jnp.where(everyone, present, previous.astype(present.dtype))
    )
    return jnp.floor(largest_within(cone, kept, present) + 1e-6).astype(counts.dtype)


@dataclasses.dataclass(frozen=True)
class TwoSet(Policy):
    """Keeps three groups: 0 fills the budget, 1 follows pi*, and 2 is the inner set."""

    name = "two-set"
    serves = ()
    traits = Traits(groups=3, float64=True)

    def prepare(self, bandit: Model, lp: Relaxation) -> TwoSets:
        spec = spec_of(bandit)
        is_split = (lp.occupancy > 0).all(-1)
        mu = lp.stationary
        alpha = float(spec.alpha)
        if failure := assumption_failure(lp.classes, lp.period):
            raise PolicyUndefined(f"it needs an aperiodic unichain, but {failure}")
        if is_split.sum() != 1 or lp.occupancy[:, 1].sum() < alpha * (1 - 1e-9):
            raise PolicyUndefined(
                "it needs a binding budget and exactly one state that the LP splits, and there "
                f"are {is_split.sum()}"
            )
        phi = local.phi(spec, lp)
        radius = np.abs(np.linalg.eigvals(phi)).max()
        weights = chains.weight_matrix(phi, 0 * mu)[0] if radius < 1 else np.nan * phi
        if np.isnan(weights).any():
            raise PolicyUndefined(
                f"it needs local stability, but Phi has spectral radius {radius:.4g}"
            )
        others = np.where(is_split, 0, lp.policy)
        eta = min(_distance(weights, mu, others + share * is_split, alpha) for share in (0, 1))
        centring = np.eye(len(mu)) - mu
        metric = centring @ weights @ centring.T
        # With a larger eta, every set would be inside anyway.
        eta = min(eta, 2 * np.sqrt(np.diag(metric).max()) + 1)
        # Rounding moves each state's count by less than an arm.
        cone = Cone(metric, np.float64(eta), np.sqrt(np.diag(metric)).sum())
        return TwoSets(cone, lp.policy, is_split, spec.alpha, spec.beta, lp_order(spec, lp))

    def init(self, params: TwoSets, population: Int[Array, " S"], key: PRNGKeyArray) -> State:
        return State(jnp.stack([population, 0 * population, 0 * population]))

    def step(
        self, params: TwoSets, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        set_key, budget_key, action_key = split(key, 3)
        counts = state.population.sum(0)
        _, followed, previous = state.population
        inner = inner_set(params.cone, counts, previous)
        outside = counts - inner

        # The followers stay followers, as far as their number allows.
        size = jnp.floor(params.beta * outside.sum().astype(float)).astype(counts.dtype)
        staying = jnp.minimum(followed, outside)
        grows = staying.sum() <= size
        pool = jnp.where(grows, outside - staying, staying)
        wanted = jnp.where(grows, size - staying.sum(), size)
        shares = pool.astype(float) * (wanted / jnp.maximum(pool.sum(), 1))
        followers = jnp.where(grows, staying, 0) + round_systematically(
            set_key, shares, pool, wanted
        )
        fillers = outside - followers

        eager = binomial(action_key, followers, params.pull)
        plain = jnp.where(params.is_split, 0, jnp.floor(inner.astype(float) * params.pull)).astype(
            counts.dtype
        )
        quota = jnp.floor(
            params.alpha * inner.sum().astype(float) + uniform(budget_key).astype(float)
        )
        quota = jnp.where(outside.any(), quota.astype(counts.dtype), budget.pulls)
        local_pulls = plain + jnp.where(params.is_split, jnp.clip(quota - plain.sum(), 0, inner), 0)

        # The budget is spent on these tiers in order. Apart from rounding, it runs out among the
        # fillers.
        willing = jnp.where(budget.exact | params.order.worth_pulling, fillers, 0)
        unwilling = jnp.where(budget.exact, jnp.stack([followers - eager, inner - local_pulls]), 0)
        tiers = jnp.concatenate([jnp.stack([local_pulls, eager, willing]), unwilling])
        taken = take_lowest(
            tiers, params.order.rank[None] + len(counts) * jnp.arange(5)[:, None], budget.pulls
        )
        pulls = jnp.stack([taken[2], taken[1] + taken[3], taken[0] + taken[4]])
        diagnostics = {
            "focus": inner,
            "focus_size": inner.sum() / budget.arms,
            "followers": followers,
        }
        return Decision.pull(jnp.stack([fillers, followers, inner]), pulls), diagnostics


TWO_SET = TwoSet()
