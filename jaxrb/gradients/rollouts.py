"""Differentiable runs of a policy that is given by a score for each state.

`score(params, distribution)` returns S numbers. A share sigmoid(score - t) of each state's arms is
pulled, with t set to meet the budget; a state with a forbidden action takes the other. All three
functions take one instance; use `vmap` for more. A budget that cannot be met gives NaN.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Shaped

from jaxrb.gradients.bridge import on_device
from jaxrb.gradients.dynamics import (
    checkpointed_scan,
    gaussian_step,
    mean_step,
    occupancy,
    unit_noise,
)
from jaxrb.gradients.fleet_step import FleetStep
from jaxrb.model.arguments import Integer
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, require
from jaxrb.model.continuous import off_diagonal
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import is_valid
from jaxrb.model.population import first_shares
from jaxrb.model.validation import is_traced
from jaxrb.policies.allocation.rectification import fill_classes, spending
from jaxrb.policies.allocation.soft import pull_shares
from jaxrb.policies.protocol import MAX_ARMS, Budget, at_step, by_action
from jaxrb.results.result import Trajectory
from jaxrb.sampling import binomial, multinomial, split, uniform
from jaxrb.sampling.quantiles import SINGLE_PRECISION_LIMIT
from jaxrb.solvers.device.derivatives import refusing_derivative, refusing_second_derivative

Score = Callable[[Any, Array], Array]
_MAX_STEPS = 10**7


def _require_one(model: Model) -> None:
    if model.batch_shape:
        raise InputError("This takes one instance; map it over a batch with jax.vmap.")


def _first_distribution(model: Model, initial: Any) -> Float[Array, "... S"]:
    """Check the first distribution of states. A fleet has one for each type, or one for them all."""
    initial, shape = first_shares(model) if initial is None else initial, model.rewards.shape[:-1]
    if np.shape(initial) not in (shape, shape[-1:]) or not (
        is_traced(initial)
        or (
            np.asarray(initial).min() >= 0 and abs(np.sum(np.asarray(initial), -1) - 1).max() < 1e-5
        )
    ):
        raise InputError(f"initial must be a distribution over the {model.num_states} states.")
    return jnp.broadcast_to(jnp.asarray(initial, float), shape)


def _length(model: Model, steps: int | None) -> int:
    if steps is None and not model.length:
        raise InputError("steps is missing: only a horizon or a discount settles it.")
    most = model.objective.most_steps(_MAX_STEPS)
    return whole_number("steps", model.length if steps is None else steps, 1, most)


class _Problem:
    """One instance and a scoring policy, with the arrays that the three kinds of run share."""

    def __init__(self, bandit: Bandit, score: Score, params: PyTree, initial: Any) -> None:
        _require_one(bandit)
        self.bandit = bandit
        self.rewards = jnp.asarray(bandit.rewards)
        self.alpha = jnp.asarray(bandit.alpha)
        self.transitions = bandit.transitions / bandit.transitions.sum(-1, keepdims=True)
        # Traced input cannot be refused, so an invalid model gives NaN, in its derivatives too.
        self.validity = jnp.where(is_valid(bandit), 1, jnp.nan)
        self.allowed = self.rewards != -jnp.inf
        self.rewards = jnp.where(self.allowed, self.rewards, 0) * self.validity
        self.score, self.params, self.exact = score, params, bandit.budget == "exact"
        self.initial = _first_distribution(bandit, initial)

    def shares(self, distribution: Float[Array, " S"], time: Integer = 0) -> Float[Array, " S"]:
        """Return the share of each state's arms that is pulled, or NaN if the budget cannot be met."""
        alpha = at_step(jnp.atleast_1d(self.alpha), time)
        scores = jnp.asarray(self.score(self.params, distribution), float)
        if scores.shape != distribution.shape:
            raise InputError(f"score must return shape {distribution.shape}, not {scores.shape}.")
        may_rest, may_pull = self.allowed.T
        free = jnp.where(may_rest & may_pull, distribution, 0)
        forced = jnp.where(may_rest, 0, distribution).sum()
        shares = pull_shares(scores, free, alpha - forced, self.exact)
        meets = (forced <= alpha + 1e-6) & (
            (forced + free.sum() >= alpha - 1e-6) | (not self.exact)
        )
        shares = jnp.where(may_rest & may_pull, shares, may_pull.astype(shares.dtype))
        return shares * jnp.where(meets, self.validity, jnp.nan)

    def follow(self, move: Callable[[Array, Array], Array], steps: int | None) -> Trajectory:
        """Run the population in discrete time, with `move` as its transition."""

        def step(distribution: Array, time: Array) -> tuple[Array, Trajectory]:
            cells = occupancy(distribution, self.shares(distribution, time))
            weight = self.bandit.objective.discount_factor ** time.astype(cells.dtype)
            moved, reward = move(cells, time), (cells * self.rewards).sum()
            if self.bandit.terminal is not None:
                at_the_end = (
                    self.bandit.objective.discount_factor * (moved * self.bandit.terminal).sum()
                )
                reward += jnp.where(time + 1 == self.bandit.horizon, at_the_end, 0)
            return moved, Trajectory(distribution, weight * reward)

        return checkpointed_scan(step, self.initial, _length(self.bandit, steps))

    def flow(self, rates: Float[Array, "S 2 S"], steps: int | None) -> Trajectory:
        """Solve the mean field's differential equation, and the reward in each unit of time."""

        def change(now: tuple[Array, Array], time: Array) -> tuple[Array, Array]:
            cells = occupancy(now[0], self.shares(now[0]))
            reward = self.bandit.objective.discount_factor**time * (cells * self.rewards).sum()
            return mean_step(rates, cells) - (cells * rates.sum(-1)).sum(-1), reward

        times = jnp.arange(_length(self.bandit, steps) + 1.0)
        tolerance = max(10 * float(jnp.finfo(rates.dtype).eps), 1e-9)
        path, earned = odeint(
            change, (self.initial, times[0]), times, rtol=tolerance, atol=tolerance, mxstep=10**6
        )
        return Trajectory(path[:-1], jnp.diff(earned))


def mean_field(
    bandit: Model, score: Score, params: PyTree, steps: int | None = None, *, initial: Any = None
) -> Trajectory:
    """Run infinitely many arms, differentiably.

    The distribution of states follows x(t + 1) = sum over s and a of x(s) pi(a | s, x) P(s, a, .).
    For identical arms, the policy pulls a share sigmoid(score - p) of each state's arms, where the
    price p is set to meet the budget. In a fleet it takes a softmax, over the actions, of their
    scores less their costs at the prices that keep every budget.

    Derivatives in the model, `params` and `initial` are exact for that limit, up to the third; a fleet
    has first derivatives only. With rates, the differential equation is solved to a tolerance, and only
    reverse-mode derivatives exist.

    Args:
        bandit: One `Bandit` or `Fleet`, with any objective. It may be traced.
        score: A function `(params, distribution)` that returns a number for each state. In a fleet,
            the distribution is (T, S), and the scores are (T, S, A) or, for a pull against resting,
            (T, S).
        params: Any pytree, which is passed to `score`.
        steps: The number of steps, or of units of time. A horizon or a discount gives a default.
        initial: The first distribution of states. By default it is the model's, or else uniform.

    Returns:
        Each step's distribution and reward. With a horizon or a discount, the rewards sum to the
        total. They are NaN if the traced model is not valid, or the budget cannot be met.

    Raises:
        InputError: If the model is a batch, or the scores have the wrong shape.

    Examples:
        >>> bandit = jaxrb.example("three-state")
        >>> reward = lambda scores: jaxrb.diff.mean_field(bandit, lambda p, x: p, scores, 20).reward.mean()
        >>> jax.grad(reward)(jnp.zeros(3)) > 0
        Array([ True, False, False], dtype=bool)
    """
    model = on_device(bandit, "mean_field", "fleet", "horizon", "discount", "rates")
    if isinstance(model, Fleet):
        _require_one(model)
        require(model, "For a fleet, mean_field", "fleet", "horizon", "discount")
        step = FleetStep(model, lambda distribution: score(params, distribution))
        return checkpointed_scan(step, _first_distribution(model, initial), _length(model, steps))
    problem = _Problem(model, score, params, initial)
    if problem.bandit.rates is not None:
        return problem.flow(off_diagonal(problem.bandit.rates), steps)
    return problem.follow(lambda cells, _: mean_step(problem.transitions, cells), steps)


def gaussian(
    bandit: Bandit,
    score: Score,
    params: PyTree,
    steps: int,
    arms: int,
    key: PRNGKeyArray,
    *,
    initial: Any = None,
) -> Trajectory:
    """Run `mean_field` with Gaussian noise that has the covariance of the moves of N arms.

    Derivatives are exact for the sampled path, and so are approximate for N real arms. The
    approximation is poor where a state holds only a few arms.

    Args:
        bandit: One `Bandit` in discrete time. It may be traced.
        score: A function `(params, distribution)` that returns a number for each state.
        params: Any pytree, which is passed to `score`.
        steps: The number of steps.
        arms: The number of arms, N.
        key: A JAX key.
        initial: The first distribution of states. By default it is the model's, or else uniform.

    Returns:
        Each step's distribution and reward.

    Raises:
        InputError: If the model is a batch or a fleet, or has rates.

    Examples:
        >>> bandit, key = jaxrb.example("three-state"), jax.random.key(0)
        >>> jaxrb.diff.gaussian(bandit, lambda p, x: p, jnp.zeros(3), 20, 100, key).reward.shape
        (20,)
    """
    problem = _Problem(on_device(bandit, "gaussian", "horizon", "discount"), score, params, initial)
    count = arms if is_traced(arms) else float(whole_number("arms", arms, 1, MAX_ARMS))
    return problem.follow(
        lambda cells, time: gaussian_step(
            problem.transitions,
            cells,
            count,
            unit_noise(jax.random.fold_in(key, time), problem.transitions),
        ),
        steps,
    )


_fixed_alpha = refusing_derivative(
    "sampled_reward has no derivative in alpha, since the budget is a whole number of arms. "
    "Use mean_field, gaussian or lp_value for that, or hold alpha with jax.lax.stop_gradient."
)
_only_once = refusing_second_derivative(
    "sampled_reward estimates first derivatives only. Use mean_field or gaussian for higher ones."
)


def _log_likelihood(counts: Array, chances: Array) -> Float[Array, ""]:
    return (counts.astype(chances.dtype) * jnp.log(jnp.maximum(chances, 1e-30))).sum()


def sampled_reward(
    bandit: Bandit,
    score: Score,
    params: PyTree,
    steps: int,
    arms: int,
    key: PRNGKeyArray,
    *,
    replications: int = 64,
    decay: float = 1.0,
    initial: Any = None,
) -> Float[Array, ""]:
    """Simulate N real arms, and give their mean reward a likelihood-ratio gradient.

    Each arm asks for a pull with its state's share as the chance, and the budget is then met by
    overruling arms that are chosen uniformly. The gradient's baseline is the other replications'
    reward at the same step.

    Args:
        bandit: One `Bandit` with a long-run average. It may be traced.
        score: A function `(params, distribution)` that returns a number for each state, as in
            `mean_field`.
        params: Any pytree, which is passed to `score`.
        steps: The number of steps.
        arms: The number of arms, N.
        key: A JAX key.
        replications: The number of independent runs.
        decay: The factor by which credit for a choice fades with each step. At 1, the first
            derivatives in `params`, the rewards, and the positive entries of the transitions and
            `initial` are unbiased. A smaller one trades some bias for much less variance in long
            runs.
        initial: The first distribution of states. By default it is the model's, or else uniform.

    Returns:
        The mean reward per arm and step.

    Raises:
        InputError: If the model is a batch or a fleet, or has another objective.
        TypeError: If it is differentiated twice; or in alpha, since the budget is a whole number of arms.

    Examples:
        >>> bandit, key = jaxrb.example("three-state"), jax.random.key(0)
        >>> print(f"{jaxrb.diff.sampled_reward(bandit, lambda p, x: p, jnp.zeros(3), 20, 100, key):.2f}")
        0.07
    """
    problem = _Problem(on_device(bandit, "sampled_reward"), score, params, initial)
    arms = whole_number("arms", arms, 1, SINGLE_PRECISION_LIMIT)
    steps = whole_number("steps", steps, 1, _MAX_STEPS)
    replications = whole_number("replications", replications, 2, 10**6)
    if not 0 <= decay <= 1:
        raise InputError(f"decay must be between 0 and 1, not {decay}.")
    mean = _fixed_alpha(problem.alpha) * arms
    mean = jnp.where(
        jnp.abs(mean - jnp.round(mean)) <= 2 * jnp.finfo(mean.dtype).eps * mean,
        jnp.round(mean),
        mean,
    )
    held = jax.lax.stop_gradient

    def advance(counts: Array, key: PRNGKeyArray) -> tuple[Array, Array, Array, Array]:
        budget_key, asking_key, tie_key, move_key = split(key, 4)
        extra = problem.exact & (uniform(budget_key).astype(mean.dtype) < mean % 1)
        pulls = jnp.floor(mean).astype(counts.dtype) + extra.astype(counts.dtype)
        shares = jnp.clip(problem.shares(counts.astype(mean.dtype) / arms), 0, 1)
        eager = binomial(asking_key, counts, held(shares))
        forced = jnp.where(problem.allowed[:, 0], 0, counts)
        willing = jnp.where(problem.allowed.all(1)[None], jnp.stack([eager, counts - eager]), 0)
        budget = Budget(pulls - forced.sum(), jnp.array(arms), jnp.array(problem.exact))
        pulled = forced + fill_classes(tie_key, willing, spending(budget, willing[0].sum())).sum(0)
        cells = by_action(counts - pulled, pulled)
        flows = multinomial(move_key, cells, held(problem.transitions))
        asked = _log_likelihood(eager, shares) + _log_likelihood(counts - eager, 1 - shares)
        meets = jnp.where(problem.exact, pulled.sum() == pulls, pulled.sum() <= pulls)
        reward = jnp.where(
            meets, (cells.astype(mean.dtype) * problem.rewards).sum() / arms, jnp.nan
        )
        return flows.sum((0, 1)), reward, asked, _log_likelihood(flows, problem.transitions)

    def keys(time: Array | int) -> Shaped[PRNGKeyArray, " R"]:
        return jax.random.split(jax.random.fold_in(key, time), replications)

    def step(carry: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
        counts, credit = carry
        counts, reward, asked, moved = jax.vmap(advance)(counts, keys(time + 1))
        # The credit is 0, but has the gradient of the log-likelihood of everything that led to this
        # reward.
        credit += asked - held(asked)
        advantage = held(reward - reward.mean()) * replications / (replications - 1)
        return (counts, decay * credit + moved - held(moved)), (reward + advantage * credit).mean()

    counts = jax.vmap(lambda key: multinomial(key, jnp.array(arms), held(problem.initial)))(keys(0))
    began = jax.vmap(_log_likelihood, (0, None))(counts, problem.initial / problem.initial.sum())
    return _only_once(checkpointed_scan(step, (counts, began - held(began)), steps).mean())
