"""The population as an environment, for people who train their own agents."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrb.backends import refuse_if_forked
from jaxrb.engine.assembly import Run, assemble
from jaxrb.engine.audit import audit, discounted, reward_per_arm
from jaxrb.engine.choice import mover_for
from jaxrb.engine.movers import Mover
from jaxrb.engine.signal import next_phase
from jaxrb.engine.start import Initial, Start
from jaxrb.interface import pure
from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.features import FEATURES, require
from jaxrb.model.records import STATIC, pytree
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.policies.allocation.ranking import allocate, ranking_of, scores_of_array
from jaxrb.policies.protocol import Budget, Context, Policy, State, by_action, context_at
from jaxrb.sampling import noise

if TYPE_CHECKING:
    from gymnasium import Env
else:  # The package gymnasium is optional.
    Env = Any

_PROBLEMS = (
    "the counts do not sum to the arms",
    "a number is negative, or a state has fewer arms than pulls (in a fleet: not as many as actions)",
    "that breaks the budget",
    "an action is forbidden",
    "the time is outside the horizon",
)


def _accepted(run: Run, context: Context, pulls: Array) -> Budget:
    """Return the budget that an action is held to. An exact one that is not whole may go either way."""
    now = run.quota.at(context)
    may_round_up = now.chance > 0
    if run.counts_pulls:
        may_round_up &= pulls > now.down.most
    most = jnp.where(may_round_up, now.up.most, now.down.most)
    return Budget(most, now.arms, now.exact, least=now.down.least, context=context)


@jax.jit(static_argnums=(0, 1))
def _step(
    mover: Mover,
    horizon: int | None,
    run: Run,
    members: Int[Array, " T"],
    key: PRNGKeyArray,
    counts: Array,
    cells: Int[Array, "C A"],
    context: Context,
) -> tuple[Array, Array, Array]:
    """Audit an action and move the arms. Return their counts, their reward, and which problems there are."""
    run = run.at(context)
    assert run.payments is not None
    population = counts.reshape(1, -1)
    actions = cells[None]
    found = audit(mover, run, _accepted(run, context, cells[:, 1].sum()), population, actions)
    problems = jnp.stack(
        [
            (counts.reshape(len(members), -1).sum(1) != members).any(),
            found.is_negative | found.is_lost,
            found.is_broken.any(),
            ((cells > 0) & (run.payments.rewards == -jnp.inf)).any(),
            (context.step < 0) | (context.step >= (horizon or np.iinfo(np.int32).max)),
        ]
    )
    moved = mover.move(run.tables, population, actions, noise.words(noise.split(key)[1]))
    reward = reward_per_arm(mover, run, discounted(run, cells, context), moved, context)
    return jnp.where(problems.any(), counts, moved.reshape(counts.shape)), reward, problems


@jax.jit
def _best_actions(
    spec: Spec, scores: Array, counts: Array, budget: Budget, key: PRNGKeyArray
) -> Int[Array, "C A"]:
    spec = spec.stage(budget.context.phase)
    if spec.budgets.counts_pulls:  # A score of 0 still gets a pull that is spare.
        scores = jnp.where(scores == 0, jnp.finfo(scores.dtype).tiny, scores)
    ranking = ranking_of(spec, scores_of_array(spec, scores))
    return allocate(ranking, State(counts.reshape(1, -1)), budget, key).actions[0]


@pytree
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Environment:
    """N arms as an environment for your own agent, whose state is the number of arms in each state.

    Its methods are pure, and it is a pytree. In a fleet the counts have the shape (T, S), and an action
    counts the arms of each type and state that take each action, (T, S, A). With rates, a step is one
    tick of a Poisson clock, at which at most one arm jumps.

    Actions are whole numbers of arms, so `jax.grad` of a reward in an agent's scores is 0. For that
    gradient use `jaxrb.diff.sampled_reward`, `jaxrb.diff.gaussian` or `jaxrb.diff.mean_field`.

    Args:
        bandit: One instance, which may be traced.
        arms: The number of arms, which may be traced.
        initial: The first states, as in `rollout`.

    Attributes:
        bandit: The instance.
        arms: The number of arms.

    Raises:
        InputError: If the model is a batch.

    Examples:
        >>> env, key = jaxrb.Environment(jaxrb.example("three-state"), arms=100), jax.random.key(0)
        >>> counts = env.reset(key)
        >>> pulls = env.allocate(key, counts, scores=jnp.array([2.0, 1.0, 0.0]))
        >>> counts, reward = env.step(key, counts, pulls)
        >>> int(pulls.sum()), int(counts.sum())
        (40, 100)
    """

    bandit: Model
    arms: Integer
    _start: Start
    _run: Run
    _mover: Mover = dataclasses.field(metadata=STATIC)

    def __init__(
        self, bandit: Model, arms: Integer = 100, *, initial: Initial | Array = None
    ) -> None:
        bandit = pure.one_instance(bandit, "Environment")
        count = pure.checked_arms(arms, Policy())
        spec = spec_of(bandit)
        require(spec, "Environment", *FEATURES.keys() - {"total"})
        if spec.objective.is_continuous and spec.objective.discount:
            raise InputError(
                "With rates, an Environment steps by ticks, so it needs the long-run average reward."
            )
        arms = count or arms
        mover = mover_for(Policy(), spec, count)
        run = assemble(pure.countable(spec), arms, mover, overrules=False)
        start = pure.start_of(initial, bandit, arms)
        vars(self).update(bandit=bandit, arms=arms, _start=start, _run=run, _mover=mover)

    @property
    def _spec(self) -> Spec:
        return spec_of(self.bandit)

    def _context(self, time: Integer | None, phase: Integer | None) -> Context:
        spec = self._spec
        schedule = spec.schedule
        has_signal = schedule is not None and schedule.is_signal
        has_order = schedule is not None and not has_signal
        if has_signal and phase is None:
            raise InputError(
                "This model's phases follow a signal: give the step's phase, as from `phase`."
            )
        if phase is not None and not is_traced(phase):
            whole_number("phase", phase, 0, math.prod(spec.phase_axis) - 1)
        needs_the_time = (
            spec.objective.discount or spec.budgets.is_scheduled or spec.terminal is not None
        )
        if time is None and (needs_the_time or has_order):
            raise InputError(
                "This model has a discount, a terminal reward, or a budget or phase that changes: give the "
                "step's time."
            )
        history = None if phase is None else jnp.asarray(phase, int)
        return context_at(schedule, jnp.asarray(0 if time is None else time, int), history)

    def phase(self, key: PRNGKeyArray, time: Integer, previous: Integer = 0) -> Int[Array, ""]:
        """Look up a step's phase or, under a signal, draw it.

        Args:
            key: A JAX key, other than that of any step.
            time: The step's number, from 0.
            previous: The phase of the step before. It does not matter at step 0, or under an order.

        Returns:
            The phase's number, which is 0 if the model has no phases.
        """
        schedule = self._run.schedule
        time = jnp.asarray(time, int)
        if schedule is None or not schedule.is_signal:
            return jnp.asarray(context_at(schedule, time).phase, int)
        return jnp.where(time == 0, schedule.order[0], next_phase(schedule, previous, key))

    def reset(self, key: PRNGKeyArray) -> Int[Array, "*T S"]:
        """Draw the first counts.

        Args:
            key: A JAX key.

        Returns:
            The number of arms in each state.
        """
        refuse_if_forked()
        return pure.first_counts(key, self._start).reshape(self._spec.state_shape)

    def budget(
        self, key: PRNGKeyArray, time: Integer | None = None, phase: Integer | None = None
    ) -> Budget:
        """Look up a step's budget.

        Args:
            key: A JAX key. If the budget is exact and alpha N is not whole, the key rounds it at
                random.
            time: The step's number, from 0. It is needed with a discount, or a budget or phase that changes.
            phase: Under a signal, the step's phase.

        Returns:
            What may be spent.
        """
        context = self._context(time, phase)
        quota = jax.tree.map(jnp.asarray, self._run.at(context).quota)
        return quota.draw(noise.split(key)[0], context)

    def allocate(
        self,
        key: PRNGKeyArray,
        counts: HostOrDevice,
        scores: HostOrDevice,
        time: Integer | None = None,
        phase: Integer | None = None,
    ) -> Int[Array, "..."]:
        """Spend the budget by scores, to make an action that `step` accepts.

        Args:
            key: A JAX key.
            counts: The number of arms in each state.
            scores: A score for each state. The highest are pulled first, and an at-most budget
                skips those below 0. A fleet has a score for each type, state and action, whose sum
                over the arms is maximised.
            time: The step's number, as in `budget`.
            phase: Under a signal, the step's phase.

        Returns:
            The pulls in each state; in a fleet, the arms that take each action.
        """
        spec = self._spec.unlabelled()
        budget = self.budget(key, time, phase)
        scores = jnp.nan_to_num(jnp.asarray(scores, float))
        if scores.shape != (wanted := self._action_shape):
            raise InputError(f"scores must have shape {wanted}, not {scores.shape}.")
        cells = _best_actions(spec, scores, jnp.asarray(counts), budget, noise.split(key)[0])
        return cells[:, 1] if spec.budgets.counts_pulls else cells.reshape(wanted)

    @property
    def _action_shape(self) -> tuple[int, ...]:
        spec = self._spec
        return spec.state_shape if spec.budgets.counts_pulls else spec.cell_shape

    def _budget_in_words(self, context: Context) -> str:
        now = self._run.at(context).quota.at(context)
        mean = now.down.most + now.chance * (now.up.most - now.down.most)
        limits = ", ".join(f"{amount:.5g}" for amount in np.ravel(mean))
        if now.exact:
            return f"exactly {limits}"
        return (
            f"at most {limits}" if now.down.least is None else f"limited by floors, and by {limits}"
        )

    def step(
        self,
        key: PRNGKeyArray,
        counts: HostOrDevice,
        pulls: HostOrDevice,
        time: Integer | None = None,
        phase: Integer | None = None,
    ) -> tuple[Int[Array, "*T S"], Float[Array, ""]]:
        """Apply an action, and move the arms.

        An action that breaks the budget, exceeds the counts or is forbidden leaves the counts as
        they were and earns NaN. Where an exact alpha N is not whole, either neighbour is accepted.

        Args:
            key: A JAX key.
            counts: The number of arms in each state.
            pulls: The number of them to pull; in a fleet, the number that take each action.
            time: The step's number, as in `budget`.
            phase: Under a signal, the step's phase.

        Returns:
            The next counts, and the reward per arm, which is discounted if the model is.

        Raises:
            InputError: Outside `jit`, in place of a reward of NaN.
        """
        counts = jnp.asarray(counts)
        pulls = jnp.asarray(pulls)
        spec = self._spec
        for name, array, shape in (
            ("counts", counts, spec.state_shape),
            ("pulls", pulls, self._action_shape),
        ):
            if array.shape != shape or array.dtype.kind not in "iu":
                raise InputError(
                    f"{name} must be {' x '.join(map(str, shape))} integers, not "
                    f"{array.dtype}{list(array.shape)}."
                )
        counts = counts.astype(int)
        pulls = pulls.astype(int)
        context = self._context(time, phase)
        if spec.budgets.counts_pulls:
            cells = by_action(counts - pulls, pulls)
        else:
            cells = pulls.reshape(spec.num_places, spec.num_actions)
        moved, reward, faults = _step(
            self._mover,
            spec.objective.horizon,
            self._run,
            self._start.members,
            key,
            counts,
            cells,
            context,
        )
        if not is_traced(faults) and np.any(faults):
            raise InputError(
                f"Cannot pull {pulls.tolist()!s:.200} of {counts.tolist()!s:.200}: "
                f"{_PROBLEMS[np.argmax(faults)]}. There "
                f"are {self.arms} arms, and the budget is {self._budget_in_words(context)}."
            )
        return moved, jnp.where(~faults.any() & pure.is_runnable(spec, self.arms), reward, jnp.nan)

    def to_gymnasium(self, max_steps: int | None = None) -> Env:
        """Wrap the environment for Gymnasium.

        The agent observes each state's share of the arms, and gives the scores for `allocate`. With
        a horizon or a discount, it also observes the share of the steps that have passed, and the
        last step ends the episode. With phases, it last of all observes a 1 for the present one.

        Args:
            max_steps: The number of steps after which an episode is cut off.

        Returns:
            A `gymnasium.Env`.

        Raises:
            ImportError: If Gymnasium is not installed.
        """
        try:
            from jaxrb.interface.gym import PopulationEnv
        except ModuleNotFoundError as error:
            raise ImportError("to_gymnasium needs Gymnasium: pip install gymnasium") from error
        return PopulationEnv(self, self._action_shape, max_steps)
