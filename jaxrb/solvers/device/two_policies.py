"""Solve the LP with one price exactly, as a mixture of two deterministic policies.

Each deterministic policy is a point (spending, reward), and the LP's value is the height of their upper
hull at the budget. Keep one point on each side of the budget. Charge the slope between them as the
price, improve the present policy at that price, and let it replace the point on its own side if it lies
above the line. When neither the policy nor the line changes, both points are optimal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrb.model.budgets import AT_LEAST
from jaxrb.sampling.folds import fold_max, fold_sum
from jaxrb.sampling.lanes import lanewise, positions
from jaxrb.solvers.device.workspace import Answer, Workspace, eliminate, occupancy_of

_MAX_ITERATIONS = 200
# A side on which no policy has been found yet gets a reward this many ranges below any real one.
_PENALTY = 1e3


class _Point(NamedTuple):
    actions: Int[Array, "S T *lanes"]
    spending: Float[Array, "*lanes"]
    reward: Float[Array, "*lanes"]


class _Search(NamedTuple):
    actions: Int[Array, "S T *lanes"]
    under: _Point
    over: _Point
    values: Float[Array, "S T *lanes"]
    is_done: Bool[Array, "*lanes"]
    iteration: Int[Array, ""]


def _chances(work: Workspace, actions: Int[Array, "S T *lanes"]) -> Float[Array, "S A T *lanes"]:
    number = positions(work.rewards.shape[1:2], actions[0])
    return (actions[:, None] == number[None]).astype(work.rewards.dtype)


def _best(work: Workspace, scores: Float[Array, "S A T *lanes"]) -> Int[Array, "S T *lanes"]:
    """Return the allowed action with the highest score. Written out, this is faster than `argmax`."""
    scores = jnp.where(work.allowed, scores, -jnp.inf)
    best = jnp.zeros(scores[:, 0].shape, jnp.int32)
    highest = scores[:, 0]
    for action in range(1, scores.shape[1]):
        best = jnp.where(scores[:, action] > highest, action, best)
        highest = jnp.maximum(highest, scores[:, action])
    return best


def _price(work: Workspace, under: _Point, over: _Point) -> Float[Array, "*lanes"]:
    slope = (over.reward - under.reward) / (over.spending - under.spending)
    return work.valid(slope[..., None])[..., 0]


@lanewise
def _search(work: Workspace) -> _Search:
    (costs,) = work.costs
    budget = work.amounts[0, 0]
    cheapest = _best(work, -costs)
    costliest = _best(work, costs)

    def improve(last: _Search) -> _Search:
        policy = _chances(work, last.actions)
        sides = jnp.stack([fold_sum(policy * x, 1) for x in (work.rewards, costs)], 1)
        solved = eliminate(work.system(policy), sides)
        reward, spending = fold_sum(
            work.weights[None] * fold_sum(work.restarts[:, None] * solved), 1
        )

        point = _Point(last.actions, spending, reward)
        price = _price(work, last.under, last.over)
        # A policy that just meets the budget belongs on the side that is feasible.
        is_over = spending > budget + (-2 if work.kinds == (AT_LEAST,) else 2) * work.epsilon
        rival = jax.tree.map(lambda *pair: jnp.where(is_over, *pair), last.over, last.under)
        lead = (reward - rival.reward) - price * (spending - rival.spending)
        is_better = (lead > 4 * work.epsilon * (abs(reward) + abs(price))) & ~last.is_done
        under, over = (
            jax.tree.map(lambda *pair, at=is_better & side: jnp.where(at, *pair), point, old)
            for side, old in ((~is_over, last.under), (is_over, last.over))
        )

        price = _price(work, under, over)
        values = solved[:, 0] - price * solved[:, 1]
        q_values = work.rewards - price * costs + work.expected(values)
        # An action gives way only to one that is better by more than rounding.
        actions = _best(work, q_values + 16 * work.epsilon * policy * fold_max(abs(values)))
        is_done = (actions == last.actions).all((0, 1)) & ~is_better & (last.iteration > 0)
        actions = jnp.where(last.iteration == 0, costliest, actions)
        is_done |= last.is_done | jnp.isnan(price + reward)
        actions = jnp.where(is_done, last.actions, actions)
        return _Search(actions, under, over, values, is_done, last.iteration + 1)

    unreachable = -_PENALTY * (abs(work.rewards).max((0, 1, 2)) + 1e-30)
    under = _Point(cheapest, 0 * budget - 1, unreachable)
    over = _Point(costliest, budget + 1, unreachable)
    first = _Search(cheapest, under, over, 0 * work.start, budget < 0, jnp.array(0))
    found = jax.lax.while_loop(
        lambda s: ~s.is_done.all() & (s.iteration < _MAX_ITERATIONS), improve, first
    )
    return found._replace(iteration=None)  # type: ignore[arg-type]


def solve(work: Workspace) -> Answer:
    """Solve a model with one budget and no horizon, at temperature 0."""
    found = _search(work)
    under = found.under
    over = found.over
    values = found.values
    price = _price(work, under, over)
    share_over = (work.amounts[0, 0] - under.spending) / (over.spending - under.spending)
    share_over = jnp.where(
        work.is_binding(price[None])[0],
        jnp.clip(share_over, 0, 1),
        float(work.kinds == (AT_LEAST,)),
    )
    low, high = (occupancy_of(work, _chances(work, x.actions)[None])[0] for x in (under, over))
    mixed = (1 - share_over) * low + share_over * high

    # In a state that hardly any arm visits, either policy may have kept an action that is not the best.
    q_values = work.net_rewards(price[None]) + work.expected(values)
    best = _chances(work, _best(work, q_values))
    loss = (best * q_values).sum(1, keepdims=True) - q_values
    used = jnp.where(
        (loss <= work.accuracy * abs(values).max(0, keepdims=True)[None])
        & (mixed > 8 * work.epsilon),
        mixed,
        0,
    )
    used = jnp.where(used.any(1, keepdims=True), used, best)
    policy = used / used.sum(1, keepdims=True)
    occupancy = policy * mixed.sum(1, keepdims=True)
    return Answer(price[None, None], policy[None], occupancy[None], values[None], q_values[None])
