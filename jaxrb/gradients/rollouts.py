"""Differentiable runs of a policy that is given by a score for each state.

`score(params, distribution)` returns S numbers. A share sigmoid(score - t) of each state's arms is
pulled, with t set to meet the budget; a state with a forbidden action takes the other. All three
functions take one instance; use `vmap` for more. A budget that cannot be met gives NaN.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Shaped

from jaxrb.gradients.bridge import on_device
from jaxrb.gradients.dynamics import checkpointed_scan, unit_noise, with_noise
from jaxrb.gradients.soft_choice import soft_choice
from jaxrb.model.arguments import Integer, Numbers
from jaxrb.model.base import Model
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.features import require
from jaxrb.model.mean_field import mean_field_step, mean_reward
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.policies.allocation.rectification import fill_classes, spending
from jaxrb.policies.protocol import MAX_ARMS, Budget, by_action
from jaxrb.results.result import Trajectory
from jaxrb.sampling import binomial, multinomial, split, uniform
from jaxrb.sampling.quantiles import SINGLE_PRECISION_LIMIT
from jaxrb.solvers.device.derivatives import refusing_derivative, refusing_second_derivative

Score = Callable[[PyTree, Array], Array]
_MAX_STEPS = 10**7


def _first_distribution(spec: Spec, initial: Numbers | None) -> Float[Array, " C"]:
    """Check the first distribution of states. A fleet has one for each type, or one for them all."""
    if initial is None:
        return spec.start.ravel()
    is_valid = np.shape(initial) in (spec.state_shape, (spec.num_states,))
    if is_valid and not is_traced(initial):
        shares = np.asarray(initial)
        is_valid = shares.min() >= 0 and abs(shares.sum(-1) - 1).max() < 1e-5
    if not is_valid:
        raise InputError(f"initial must be a distribution over the {spec.num_states} states.")
    return jnp.broadcast_to(jnp.asarray(initial, float), spec.state_shape).ravel()


def _length(spec: Spec, steps: int | None) -> int:
    objective = spec.objective
    if steps is None and not objective.is_total:
        raise InputError("steps is missing: only a horizon or a discount settles it.")
    most = objective.most_steps(_MAX_STEPS)
    return whole_number("steps", objective.length if steps is None else steps, 1, most)


class _ScoredRun:
    """One instance under a scoring policy, as the three kinds of run share it."""

    def __init__(self, spec: Spec, score: Score, params: PyTree, initial: Numbers | None) -> None:
        if spec.batch_shape:
            raise InputError("This takes one instance; map it over a batch with jax.vmap.")
        self.spec = spec.normalised()
        # Traced input cannot be refused, so an invalid model gives NaN, in its derivatives too.
        self.validity = jnp.where(self.spec.is_valid & (spec.kernel.dense >= 0).all(), 1, jnp.nan)
        self._score = functools.partial(score, params)
        self.initial = _first_distribution(self.spec, initial)

    def chances(self, distribution: Float[Array, " C"], step: Integer = 0) -> Float[Array, "C A"]:
        """Return the chance of each action in each place, or NaN if the budgets cannot be met."""
        scores = self._score(distribution.reshape(self.spec.state_shape))
        return soft_choice(self.spec, scores, distribution, step) * self.validity

    def follow(
        self, steps: int | None, noise: Callable[[Array, Array, Array], Array] | None = None
    ) -> Trajectory:
        """Run the population in discrete time. `noise(step, occupancy, mean)` disturbs each move."""

        def advance(distribution: Array, step: Array) -> tuple[Array, Trajectory]:
            occupancy = distribution[:, None] * self.chances(distribution, step)
            disturb = None if noise is None else functools.partial(noise, step, occupancy)
            moved, reward = mean_field_step(self.spec, occupancy, step, disturb)
            return moved, Trajectory(distribution.reshape(self.spec.state_shape), reward)

        return checkpointed_scan(advance, self.initial, _length(self.spec, steps))

    def flow(self, steps: int | None) -> Trajectory:
        """Solve the mean field's differential equation, and the reward in each unit of time."""
        kernel = self.spec.kernel

        def change(now: tuple[Array, Array], time: Array) -> tuple[Array, Array]:
            occupancy = now[0][:, None] * self.chances(now[0])
            leaving = (occupancy * kernel.rows.sum(-1)).sum(-1)
            return kernel.forward(occupancy) - leaving, mean_reward(self.spec, occupancy, time)

        times = jnp.arange(_length(self.spec, steps) + 1.0)
        tolerance = max(10 * float(jnp.finfo(times.dtype).eps), 1e-9)
        path, earned = odeint(
            change, (self.initial, times[0]), times, rtol=tolerance, atol=tolerance, mxstep=10**6
        )
        return Trajectory(path[:-1], jnp.diff(earned))


def mean_field(
    bandit: Model,
    score: Score,
    params: PyTree,
    steps: int | None = None,
    *,
    initial: Numbers | None = None,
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
    spec = on_device(bandit, "mean_field", "fleet", "horizon", "discount", "rates")
    if spec.has_types:
        require(spec, "For a fleet, mean_field", "fleet", "horizon", "discount")
    run = _ScoredRun(spec, score, params, initial)
    return run.flow(steps) if spec.objective.is_continuous else run.follow(steps)


def gaussian(
    bandit: Model,
    score: Score,
    params: PyTree,
    steps: int,
    arms: int,
    key: PRNGKeyArray,
    *,
    initial: Numbers | None = None,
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
    run = _ScoredRun(on_device(bandit, "gaussian", "horizon", "discount"), score, params, initial)
    count = arms if is_traced(arms) else float(whole_number("arms", arms, 1, MAX_ARMS))

    def noise(step: Array, occupancy: Array, mean: Array) -> Array:
        draws = unit_noise(jax.random.fold_in(key, step), run.spec.kernel.dense)
        return with_noise(occupancy, count, draws, mean)

    return run.follow(steps, noise)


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
    bandit: Model,
    score: Score,
    params: PyTree,
    steps: int,
    arms: int,
    key: PRNGKeyArray,
    *,
    replications: int = 64,
    decay: float = 1.0,
    initial: Numbers | None = None,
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
    run = _ScoredRun(on_device(bandit, "sampled_reward"), score, params, initial)
    arms = whole_number("arms", arms, 1, SINGLE_PRECISION_LIMIT)
    steps = whole_number("steps", steps, 1, _MAX_STEPS)
    replications = whole_number("replications", replications, 2, 10**6)
    if not 0 <= decay <= 1:
        raise InputError(f"decay must be between 0 and 1, not {decay}.")
    spec = run.spec
    is_exact = spec.budgets.all_exact
    mean = _fixed_alpha(spec.alpha) * arms
    mean = jnp.where(
        jnp.abs(mean - jnp.round(mean)) <= 2 * jnp.finfo(mean.dtype).eps * mean,
        jnp.round(mean),
        mean,
    )
    held = jax.lax.stop_gradient

    def advance(counts: Array, key: PRNGKeyArray) -> tuple[Array, Array, Array, Array]:
        budget_key, asking_key, tie_key, move_key = split(key, 4)
        extra = is_exact & (uniform(budget_key).astype(mean.dtype) < mean % 1)
        pulls = jnp.floor(mean).astype(counts.dtype) + extra.astype(counts.dtype)
        shares = jnp.clip(run.chances(counts.astype(mean.dtype) / arms)[:, 1], 0, 1)
        eager = binomial(asking_key, counts, held(shares))
        forced = jnp.where(spec.allowed[:, 0], 0, counts)
        willing = jnp.where(spec.allowed.all(1)[None], jnp.stack([eager, counts - eager]), 0)
        budget = Budget(pulls - forced.sum(), jnp.array(arms), jnp.array(is_exact))
        pulled = forced + fill_classes(tie_key, willing, spending(budget, willing[0].sum())).sum(0)
        cells = by_action(counts - pulled, pulled)
        flows = multinomial(move_key, cells, held(spec.kernel.dense))
        asked = _log_likelihood(eager, shares) + _log_likelihood(counts - eager, 1 - shares)
        meets = jnp.where(is_exact, pulled.sum() == pulls, pulled.sum() <= pulls)
        reward = jnp.where(
            meets,
            (cells.astype(mean.dtype) * spec.finite_rewards).sum() / arms * run.validity,
            jnp.nan,
        )
        return flows.sum((0, 1)), reward, asked, _log_likelihood(flows, spec.kernel.dense)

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

    counts = jax.vmap(lambda key: multinomial(key, jnp.array(arms), held(run.initial)))(keys(0))
    began = jax.vmap(_log_likelihood, (0, None))(counts, run.initial / run.initial.sum())
    return _only_once(checkpointed_scan(step, (counts, began - held(began)), steps).mean())
