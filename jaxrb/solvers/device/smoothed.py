"""Solve the LP with a bonus for entropy, by Newton's method on its prices.

At given prices each type solves its own MDP, with temperature * logsumexp(Q / temperature) in place of
the maximum. The dual function is then smooth and convex in the prices, and its gradient is the unspent
budget. The temperature starts high, where the dual is nearly quadratic, and falls in stages.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb.sampling.linear import solve_with_pivoting
from jaxrb.solvers import newton
from jaxrb.solvers.device.workspace import Answer, Workspace, occupancy_of, values_of

_MAX_POLICY_ITERATIONS = 30
_COOLING = 0.25
_LONGEST_STRIDE = 1e6
Prices = Float[Array, "H K"]
Values = Float[Array, "S T"]
# By default an accelerator rounds the factors of a product to a few digits.
_product = functools.partial(jnp.matmul, precision="highest")


def soft_choice(
    work: Workspace, q_values: Float[Array, "S A T"], temperature: Array
) -> tuple[Float[Array, "S A T"], Values]:
    """Return the softmax of the allowed actions' Q-values, and their smoothed maximum."""
    best = jax.lax.stop_gradient(jnp.where(work.allowed, q_values, -jnp.inf).max(1, keepdims=True))
    exponents = jnp.where(work.allowed, q_values - best, 0) / temperature
    odds = jnp.where(work.allowed, jnp.exp(exponents), 0)
    total = odds.sum(1, keepdims=True)
    return odds / total, (best + temperature * jnp.log(total))[:, 0]


def _stationary_values(work: Workspace, prices: Array, temperature: Array, guess: Values) -> Values:
    """Run soft policy iteration, which is Newton's method on the smoothed Bellman equation.

    Only its last step is differentiated. At the solution, that gives the implicit derivative.
    """

    def improve(work: Workspace, prices: Array, temperature: Array, values: Values) -> Values:
        q_values = work.net_rewards(prices) + work.expected(values)
        policy, backed_up = soft_choice(work, q_values, temperature)
        residual = backed_up - values - work.discount * values.mean(0, keepdims=True)
        return values + values_of(*jax.lax.stop_gradient((work, policy)), residual)

    fixed = jax.lax.stop_gradient((work, prices, temperature))

    def iterate(last: tuple[Values, Array, Array]) -> tuple[Values, Array, Array]:
        values = improve(*fixed, last[0])
        noise = 0.01 * fixed[2] + 64 * work.epsilon * abs(values).max(0)
        return values, (jnp.ptp(values - last[0], axis=0) > noise).any(), last[2] + 1

    first = (jax.lax.stop_gradient(guess), jnp.array(True), jnp.array(0))
    values, _, _ = jax.lax.while_loop(
        lambda s: s[1] & (s[2] < _MAX_POLICY_ITERATIONS), iterate, first
    )
    return improve(work, prices, temperature, values)


def respond(work: Workspace, prices: Prices, temperature: Array, guess: Values) -> Answer:
    """Return what the arms do at these prices. Without a horizon, `guess` is where their values start."""

    def backup(
        next_values: Values, now: tuple[Array, Array]
    ) -> tuple[Values, tuple[Array, Array, Array]]:
        step, step_prices = now
        today = work.at(step)
        q_values = today.net_rewards(step_prices) + today.expected(next_values)
        policy, values = soft_choice(today, q_values, temperature)
        # A constant changes no choice, and leaving it out keeps the rounding errors small.
        centred = values - values.mean(0, keepdims=True)
        return centred, (policy, centred if work.has_horizon else next_values, q_values)

    last = (
        work.terminal
        if work.has_horizon
        else _stationary_values(work, prices[0], temperature, guess)
    )
    steps: Any = jax.lax.scan(backup, last, (jnp.arange(len(prices)), prices), reverse=True)[1]
    policy, values, q_values = steps
    return Answer(prices, policy, occupancy_of(work, policy), values, q_values)


def unspent_by(work: Workspace, answer: Answer) -> Prices:
    return work.amounts - work.mean(answer.occupancy, work.by_step(work.costs))


def reward_scale(work: Workspace, answer: Answer) -> Float[Array, ""]:
    """Return the size of what is earned and paid in a step, as a unit for tolerances."""
    earned = work.mean(abs(answer.occupancy), abs(work.by_step(work.rewards)))
    paid = abs(answer.prices * work.amounts).sum(1)
    smallest = jnp.where(work.rewards != 0, abs(work.rewards), jnp.inf).min()
    paid += abs(work.terminal).mean() / len(paid)
    return (work.step_shares * (earned + paid)).sum() + jnp.where(
        smallest < jnp.inf, 0.1 * smallest, 1
    )


def _blocks(work: Workspace, rows: int) -> Float[Array, "H rows"]:
    """Cut the steps into so many blocks of equal length, and mark each step's block."""
    steps = len(work.amounts)
    return jnp.asarray(np.eye(rows)[np.arange(steps) * rows // steps], work.amounts.dtype)


def _with_slopes(
    work: Workspace, prices: Prices, temperature: Array, guess: Values
) -> tuple[Float[Array, "prices prices"], tuple[Prices, Answer]]:
    """Return the slopes of the unspent budgets in the prices, those budgets, and the arms' response.

    If there are fewer rows of prices than steps, each holds for a block of steps, on their average.
    """

    def unspent(prices: Prices) -> tuple[Prices, tuple[Prices, Answer]]:
        if len(prices) == len(work.amounts):
            left = unspent_by(work, answer := respond(work, prices, temperature, guess))
        else:
            blocks = _blocks(work, len(prices))
            answer = respond(work, _product(blocks, prices), temperature, guess)
            weights = blocks.T * work.step_shares[None] + 1e-30
            left = _product(weights / weights.sum(1, keepdims=True), unspent_by(work, answer))
        return left, (left, answer)

    slopes, found = jax.jacfwd(unspent, has_aux=True)(prices)
    return slopes.reshape(prices.size, prices.size), found


class _Search(NamedTuple):
    """The state of Newton's method. The next trial is at `prices` plus `step`."""

    prices: Prices
    unspent: Prices
    step: Prices
    values: Values
    temperature: Float[Array, ""]
    stride: Float[Array, ""]  # The longest step, in temperatures.
    warmer_prices: Prices  # The solution of the last stage, and its temperature.
    warmer: Float[Array, ""]
    is_done: Bool[Array, ""]
    iteration: Int[Array, ""]


class Effort(NamedTuple):
    """How hard a search tries.

    Attributes:
        iterations: The most Newton steps.
        rows: The most rows of prices. A longer horizon is cut into so many blocks.
        slack: By how much the spending may miss the budgets. If it is positive, a search that has
            not converged gives its last prices rather than NaN.
    """

    iterations: int = 400
    rows: int = 10**6
    slack: float = 0.0


_THOROUGH = Effort()


class Found(NamedTuple):
    """Where the search ended. The prices are NaN if it did not converge.

    Attributes:
        last_step: Newton's next step, which may be too small to add to the prices without loss.
    """

    prices: Prices
    values: Values
    temperature: Float[Array, ""]
    last_step: Prices


def _tolerated_miss(work: Workspace, answer: Answer, temperature: Array, scale: Array) -> Array:
    """Return the miss of the budgets that rounding alone can cause.

    Rounding blurs the Q-values, and a low temperature magnifies that in the undecided arms.
    """
    size = abs(answer.q_values).max(0, keepdims=True) + scale
    undecided = work.mean(answer.occupancy * (1 - answer.policy), size)
    return work.epsilon * (4 + 2 * (work.step_shares * undecided).sum() / temperature)


def _judged(last: _Search, moved: Prices, unspent: Prices) -> tuple[Array, Array, Array]:
    """Judge a trial by the dual's slope along it. Return whether it begins a stage, whether it is
    accepted, and the next stride.
    """
    slope_before = (moved * last.unspent).sum()
    slope_after = (moved * unspent).sum()
    is_first = jnp.isnan(slope_before)
    is_accepted = is_first | (slope_after <= 0.7 * abs(slope_before))
    stride = newton.next_stride(
        last.stride, slope_before, slope_after, is_accepted, _LONGEST_STRIDE
    )
    return is_first, is_accepted, stride


def _cooled(solved: _Search, goal: Array) -> _Search:
    """Begin the next stage. The last two stages' prices predict its own, along a line in the temperature."""
    prices = solved.prices
    temperature = solved.temperature
    colder = jnp.maximum(_COOLING * temperature, goal)
    drift = (prices - solved.warmer_prices) * (colder - temperature) / (temperature - solved.warmer)
    return solved._replace(
        unspent=jnp.nan * solved.unspent,
        step=drift,
        temperature=colder,
        stride=jnp.full_like(solved.stride, newton.FIRST_STRIDE),
        warmer_prices=prices,
        warmer=temperature,
    )


def _first_search(work: Workspace, rows: int, temperature: Array | None) -> _Search:
    hottest = jnp.maximum(work.reward_range, 1e-10 if temperature is None else temperature)
    zero = 0 * work.amounts[:rows]
    return _Search(
        prices=zero,
        unspent=jnp.nan * zero,
        step=zero,
        values=0 * work.start,
        temperature=hottest,
        stride=jnp.full_like(hottest, newton.FIRST_STRIDE),
        warmer_prices=zero,
        warmer=0 * hottest,
        is_done=jnp.array(False),
        iteration=jnp.array(0),
    )


def search(work: Workspace, temperature: Array | None, effort: Effort = _THOROUGH) -> Found:
    """Find the prices at a temperature, or at the lowest that the precision allows if it is None."""
    blocks = _blocks(work, min(effort.rows, len(work.amounts)))
    shares = _product(work.step_shares, blocks)[:, None]

    def advance(last: _Search) -> _Search:
        prices = work.valid(last.prices + last.step)
        warmth = last.temperature
        slopes, (unspent, answer) = _with_slopes(work, prices, warmth, last.values)
        is_first, is_accepted, stride = _judged(last, shares * (prices - last.prices), unspent)

        is_free = work.is_binding(prices) | (work.valid(-unspent) != 0)
        damping = (abs(unspent) + work.epsilon) / (stride * warmth)
        step = newton.newton_step(slopes, unspent, is_free, damping, solve_with_pivoting)
        scale = reward_scale(work, answer)
        miss = (shares * abs(unspent * is_free)).sum(0).max()
        goal = 0.2 * work.accuracy * scale if temperature is None else temperature
        noise = _tolerated_miss(work, answer, warmth, scale)
        is_cold = warmth <= goal * (1.5 if temperature is None else 1)
        is_solved = miss <= jnp.where(
            is_cold,
            noise + effort.slack,
            jnp.maximum(noise, 0.02 * jnp.minimum(warmth / scale, 0.1)),
        )

        same_stage = last._replace(
            prices=prices, unspent=unspent, step=step, values=answer.values[0], stride=stride
        )
        retreat = last._replace(step=newton.RETREAT * last.step, stride=stride)
        chosen = jax.tree.map(
            lambda *options: jnp.select(
                [is_solved & ~is_cold, is_solved | is_accepted], list(options[:2]), options[2]
            ),
            _cooled(same_stage, goal),
            same_stage,
            retreat,
        )
        has_failed = is_first & jnp.isnan(miss)
        return chosen._replace(
            is_done=is_solved & is_cold,
            iteration=jnp.where(has_failed, effort.iterations, last.iteration + 1),
        )

    first = _first_search(work, len(shares), temperature)
    found = jax.lax.while_loop(
        lambda s: ~s.is_done & (s.iteration < effort.iterations), advance, first
    )
    prices = jnp.where(found.is_done | bool(effort.slack), found.prices, jnp.nan)
    return Found(
        _product(blocks, prices), found.values, found.temperature, _product(blocks, found.step)
    )


def coldest_answer(work: Workspace) -> Answer:
    """Approximate the LP's own solution by that at the lowest temperature that the precision allows.

    Rounding the prices would show in the spending there, so the last step is taken to first order.
    """
    prices, values, temperature, step = search(work, None)
    answer, change = jax.jvp(lambda p: respond(work, p, temperature, values), (prices,), (step,))
    moved = jax.tree.map(jnp.add, answer, change)
    return moved._replace(prices=prices, policy=jnp.clip(moved.policy, 0, 1))


def at_solution(work: Workspace, temperature: Array, prices: Prices, values: Values) -> Answer:
    """Return the response to the prices that `search` found, with its exact first derivatives.

    The prices move with the model so as to keep the budgets met. By the implicit function theorem,
    their derivative is that of one Newton step from the solution.
    """
    slopes, _ = _with_slopes(*jax.lax.stop_gradient((work, prices, temperature)), values)
    unspent = unspent_by(work, respond(work, prices, temperature, values))
    damping = jnp.full_like(prices, work.epsilon) * slopes.diagonal().max() + 1e-30
    change = unspent - jax.lax.stop_gradient(unspent)
    step = newton.newton_step(slopes, change, work.is_binding(prices), damping, solve_with_pivoting)
    return respond(work, prices + step, temperature, values)
