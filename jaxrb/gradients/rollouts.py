"""Differentiable runs of a policy that is given by a score for each state.

`score(params, distribution)` returns S numbers. A share sigmoid(score - t) of each state's arms is
pulled, with t set to meet the budget; a state with a forbidden action takes the other. All three
functions take one instance; use `vmap` for more. A budget that cannot be met gives NaN.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.engine.quota import quota_for
from jaxrb.gradients.bridge import on_device
from jaxrb.gradients.dynamics import checkpointed_scan, unit_noise, with_noise
from jaxrb.gradients.soft_choice import soft_choice
from jaxrb.gradients.stability import watched
from jaxrb.gradients.traced_scores import TracedScore, compiled, traced_score
from jaxrb.model.arguments import Integer, Numbers
from jaxrb.model.base import Model
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.features import require
from jaxrb.model.mean_field import mean_field_step, mean_reward
from jaxrb.model.records import STATIC, pytree
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.policies.protocol import MAX_ARMS, Context
from jaxrb.policies.scored import Score, granted, log_likelihood, scores_in_phase
from jaxrb.results.result import Trajectory
from jaxrb.sampling import multinomial, split
from jaxrb.sampling.quantiles import SINGLE_PRECISION_LIMIT
from jaxrb.solvers.device.derivatives import refusing_derivative, refusing_second_derivative

_MAX_STEPS = 10**7
_MOST_PATHS = 5000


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


@pytree
@dataclasses.dataclass(frozen=True)
class _ScoredRun:
    """One instance under a scoring policy. It has Gaussian noise if it has a number of `arms`.

    If the model has phases, the run has the phase of each of its steps.
    """

    spec: Spec
    score: TracedScore = dataclasses.field(metadata=STATIC)
    params: PyTree
    initial: Float[Array, " C"]
    arms: Float[Array, ""] | None = None
    key: PRNGKeyArray | None = None
    phases: Int[Array, " steps"] | None = None

    def phase(self, step: Integer) -> Integer:
        return 0 if self.phases is None else self.phases[step]

    @property
    def validity(self) -> Float[Array, ""]:
        """Traced input cannot be refused, so an invalid model gives NaN, in its derivatives too."""
        return jnp.where(self.spec.is_valid & (self.spec.kernel.dense >= 0).all(), 1, jnp.nan)

    def chances(self, distribution: Float[Array, " C"], step: Integer = 0) -> Float[Array, "C A"]:
        """Return the chance of each action in each place, or NaN if the budgets cannot be met."""
        scores = self.score(self.params, distribution.reshape(self.spec.state_shape))
        phase = self.phase(step)
        scores = scores_in_phase(self.spec, scores, phase)
        return soft_choice(self.spec.stage(phase), scores, distribution, step) * self.validity

    def advance(self, distribution: Float[Array, " C"], step: Array) -> tuple[Array, Trajectory]:
        occupancy = distribution[:, None] * self.chances(distribution, step)
        disturb = None
        if self.key is not None and self.arms is not None:
            draws = unit_noise(jax.random.fold_in(self.key, step), self.spec.kernel.dense)
            disturb = functools.partial(with_noise, occupancy, self.arms, draws)
        moved, reward = mean_field_step(self.spec.stage(self.phase(step)), occupancy, step, disturb)
        return moved, Trajectory(distribution.reshape(self.spec.state_shape), reward)


def _scored_run(spec: Spec, score: Score, params: PyTree, initial: Numbers | None) -> _ScoredRun:
    if spec.batch_shape:
        raise InputError("This takes one instance; map it over a batch with jax.vmap.")
    spec = spec.unlabelled().normalised()
    first = _first_distribution(spec, initial)
    return _ScoredRun(spec, *traced_score(score, params, first.reshape(spec.state_shape)), first)


def _follow(steps: int, run: _ScoredRun) -> Trajectory:
    """Run the population in discrete time."""
    return watched(_ScoredRun.advance, run, checkpointed_scan(run.advance, run.initial, steps))


def _follow_every_path(steps: int, run: _ScoredRun) -> Trajectory:
    """Average the population over all the paths that a signal can take."""
    schedule = run.spec.schedule
    assert schedule is not None
    later = np.indices((schedule.count,) * (steps - 1)).reshape(
        steps - 1, schedule.count ** (steps - 1)
    )
    paths = jnp.asarray(np.insert(later, 0, schedule.order[0], 0).T)
    chances = schedule.chain[paths[:, :-1], paths[:, 1:]].prod(1)
    runs = jax.vmap(lambda path: _follow(steps, dataclasses.replace(run, phases=path)))(paths)
    return jax.tree.map(lambda x: jnp.tensordot(chances, x, 1, precision="highest"), runs)


def _phases_of_steps(spec: Spec, steps: int, given: Numbers | None) -> Int[Array, " steps"] | None:
    """Return each step's phase, or None if the model has none or a signal leaves them open."""
    schedule = spec.schedule
    if given is not None:
        if schedule is None:
            raise InputError("phases is for a Phased model.")
        path = jnp.asarray(given)
        is_valid = path.shape == (steps,) and path.dtype.kind in "iu"
        if not is_valid or not (is_traced(path) or np.isin(given, np.arange(schedule.count)).all()):
            raise InputError(
                f"phases must have a number below {schedule.count} for each of the {steps:,} steps."
            )
        return path
    if schedule is None:
        return None
    if not schedule.is_signal:
        return jnp.asarray(schedule.phases_of_rows(steps))
    if (steps - 1) * np.log(schedule.count) > np.log(_MOST_PATHS):
        raise InputError(
            f"The signal has over {_MOST_PATHS:,} paths of {steps:,} steps, which is too many to average. "
            "Give one as `phases`, or several under jax.vmap. rollout(..., trace='phase') draws a path."
        )
    return None


def _flow(steps: int, run: _ScoredRun) -> Trajectory:
    """Solve the mean field's differential equation, and the reward in each unit of time."""
    kernel = run.spec.kernel

    def change(now: tuple[Array, Array], time: Array) -> tuple[Array, Array]:
        occupancy = now[0][:, None] * run.chances(now[0])
        leaving = (occupancy * kernel.rows.sum(-1)).sum(-1)
        return kernel.forward(occupancy) - leaving, mean_reward(run.spec, occupancy, time)

    times = jnp.arange(steps + 1.0)
    tolerance = max(10 * float(jnp.finfo(times.dtype).eps), 1e-9)
    path, earned = odeint(
        change, (run.initial, times[0]), times, rtol=tolerance, atol=tolerance, mxstep=10**6
    )
    return Trajectory(path[:-1], jnp.diff(earned))


def mean_field(
    bandit: Model,
    score: Score,
    params: PyTree,
    steps: int | None = None,
    *,
    initial: Numbers | None = None,
    phases: Numbers | None = None,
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
        bandit: One instance of any dense model. It may be traced.
        score: A function `(params, distribution)` that returns a number for each state. In a fleet,
            the distribution is (T, S), and the scores are (T, S, A) or, for a pull against resting,
            (T, S). With phases, the scores may have a first axis with a row for each.
        params: Any pytree, which is passed to `score`.
        steps: The number of steps, or of units of time. A horizon or a discount gives a default.
        initial: The first distribution of states. By default it is the model's, or else uniform.
        phases: The phase of each step, in place of the model's order or signal. Without it, a signal's
            paths are all averaged by their chances, which is possible for about a dozen steps.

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
    spec = on_device(bandit, "mean_field", "fleet", "horizon", "discount", "rates", "phases")
    if spec.has_types:
        require(spec, "For a fleet, mean_field", "fleet", "horizon", "discount", "phases")
    run = _scored_run(spec, score, params, initial)
    steps = _length(spec, steps)
    run = dataclasses.replace(run, phases=_phases_of_steps(spec, steps, phases))
    method = _flow if spec.objective.is_continuous else _follow
    if spec.schedule is not None and run.phases is None:
        method = _follow_every_path
    return compiled(run.score, method, steps)(run)


def gaussian(
    bandit: Model,
    score: Score,
    params: PyTree,
    steps: int,
    arms: Integer,
    key: PRNGKeyArray,
    *,
    initial: Numbers | None = None,
) -> Trajectory:
    """Run `mean_field` with Gaussian noise that has the covariance of the moves of N arms.

    Derivatives are exact for the sampled path, and so are approximate for N real arms. The
    approximation is poor where a state holds only a few arms. On unstable arms the derivatives of a
    long path explode, and there is then a warning; `jaxrb.diff.reward` has no such trouble.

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
    run = _scored_run(on_device(bandit, "gaussian", "horizon", "discount"), score, params, initial)
    count = arms if is_traced(arms) else float(whole_number("arms", arms, 1, MAX_ARMS))
    run = dataclasses.replace(run, arms=jnp.asarray(count, float), key=key)
    return compiled(run.score, _follow, _length(run.spec, steps))(run)


_fixed_alpha = refusing_derivative(
    "sampled_reward has no derivative in alpha, since the budget is a whole number of arms. "
    "Use jaxrb.diff.reward for that, or hold alpha with jax.lax.stop_gradient."
)
_only_once = refusing_second_derivative(
    "sampled_reward estimates first derivatives only. Use mean_field or gaussian for higher ones."
)


def _sample(
    steps: int, arms: int, replications: int, run: _ScoredRun, decay: Array, key: PRNGKeyArray
) -> Float[Array, ""]:
    held = jax.lax.stop_gradient
    spec = run.spec
    quota = quota_for(held(spec.budgets), arms, False)

    def advance(counts: Array, key: PRNGKeyArray) -> tuple[Array, Array, Array, Array]:
        """Return the next counts, the reward, and the log-likelihoods of the wishes and of the moves."""
        budget_key, wish_key, tie_key, move_key = split(key, 4)
        budget = quota.draw(budget_key, Context(0))
        chances = jnp.clip(run.chances(counts.astype(float) / arms), 0, 1)
        wishes = multinomial(wish_key, counts, held(chances))
        cells = granted(held(spec), wishes, budget, tie_key)[0]
        flows = multinomial(move_key, cells, held(spec.kernel.dense))
        unspent = budget.pulls - cells[:, 1].sum()
        is_within_budget = unspent == 0 if spec.budgets.all_exact else unspent >= 0
        reward = (cells.astype(float) * spec.finite_rewards).sum() / arms * run.validity
        return (
            flows.sum((0, 1)),
            jnp.where(is_within_budget, reward, jnp.nan),
            log_likelihood(wishes, chances),
            log_likelihood(flows, spec.kernel.dense),
        )

    def keys(time: Array | int) -> Shaped[PRNGKeyArray, " R"]:
        return jax.random.split(jax.random.fold_in(key, time), replications)

    def step(carry: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
        counts, credit = carry
        counts, reward, asked, moved = jax.vmap(advance)(counts, keys(time + 1))
        # The credit is 0, but has the gradient of the log-likelihood of all that led to this reward.
        credit += asked - held(asked)
        advantage = held(reward - reward.mean()) * replications / (replications - 1)
        return (counts, decay * credit + moved - held(moved)), (reward + advantage * credit).mean()

    counts = jax.vmap(lambda key: multinomial(key, jnp.array(arms), held(run.initial)))(keys(0))
    began = jax.vmap(log_likelihood, (0, None))(counts, run.initial / run.initial.sum())
    return checkpointed_scan(step, (counts, began - held(began)), steps).mean()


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
    reward at the same step. `jaxrb.diff.reward` with a `jaxrb.Scored` policy runs the same arms with far
    less noise in the gradient, and a small bias.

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
    run = _scored_run(on_device(bandit, "sampled_reward"), score, params, initial)
    arms = whole_number("arms", arms, 1, SINGLE_PRECISION_LIMIT)
    steps = whole_number("steps", steps, 1, _MAX_STEPS)
    replications = whole_number("replications", replications, 2, 10**6)
    if not 0 <= decay <= 1:
        raise InputError(f"decay must be between 0 and 1, not {decay}.")
    spec = run.spec.with_budgets(amounts=_fixed_alpha(run.spec.budgets.amounts))
    program = compiled(run.score, _sample, steps, arms, replications)
    return _only_once(program(dataclasses.replace(run, spec=spec), jnp.asarray(decay, float), key))
