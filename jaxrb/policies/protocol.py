"""The protocol that every policy follows.

The axes are S states, G groups, A actions, N arms in an array by arm, and B instances. In a fleet, S
counts the places: state s of type t is place t S + s. A policy's code is written for one run.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of, written_out
from jaxrb.model.errors import OK, InputError
from jaxrb.model.features import FEATURES, unmet_need
from jaxrb.model.records import pytree
from jaxrb.model.schedule import Schedule
from jaxrb.model.spec import Spec

MAX_ARMS = 10**9
MAX_LISTED_ARMS = 10**6

Diagnostics = dict[str, Array]


class PolicyUndefined(InputError):
    """An `InputError` for a policy that does not exist on an instance, or at some size.

    Examples:
        >>> try:
        ...     jaxrb.prepare(jaxrb.example("outreach"), "ftva")
        ... except jaxrb.PolicyUndefined as reason:
        ...     print(reason)
        ftva is undefined here: it needs identical arms, and this is a fleet.
    """


def undefined_here(name: str, reason: object) -> PolicyUndefined:
    return PolicyUndefined(f"{name} is undefined here: {reason}.")


class PolicyError(RuntimeError):
    """A `RuntimeError` for a policy that broke the protocol, as by overspending or losing arms.

    Examples:
        >>> try:
        ...     jaxrb.check_policy(jaxrb.Policy())
        ... except jaxrb.PolicyError as error:
        ...     print(error)
        Policy has no step method.
    """


class Context(NamedTuple):
    """What all the arms of a run share. A policy finds it in `budget.context`.

    Later releases may add fields, so read them by name.

    Attributes:
        step: The number of this step, from 0.
        phase: The number of this step's phase. Without phases it is 0.
        history: Under a signal with P phases, the latest few as the digits of a number in base P. The last
            digit is this step's, so the step before was in phase `history // P % P`. Otherwise it is
            the `phase`.
        left: If there is a total budget, what all the arms may still spend of each budget, which is
            infinite for the others. Otherwise it is None.

    Examples:
        >>> machines = jaxrb.Environment(jaxrb.example("maintenance").replace(horizon=9), 20)
        >>> int(machines.budget(jax.random.key(0), time=4).context.step)
        4
    """

    step: Integer = 0
    phase: Integer = 0
    history: Integer = 0
    left: Any = None


def context_at(schedule: Schedule | None, step: Integer, history: Integer | None = None) -> Context:
    """Return a step's context. Only a signal needs its `history`."""
    if schedule is None:
        return Context(step)
    if not schedule.is_signal:
        phase = schedule.phase_in_order(step)
        return Context(step, phase, phase)
    assert history is not None
    return Context(step, history % schedule.count, history)


@pytree
@dataclasses.dataclass(frozen=True, init=False)
class Budget:
    """What a policy may spend at this step. It unpacks to `pulls`, `arms` and `exact`.

    Attributes:
        pulls: The number of arms to pull. In a fleet, it is what may be spent of each budget. Of a total
            budget it is this step's share of what is left, and a policy may spend up to `context.left`.
        arms: The number of arms, N.
        exact: Whether all the pulls must be made; otherwise there may be fewer.
        context: What else all the arms share.
        step: The number of this step, from 0, as in the `context`.
        least: In a fleet with a floor or a forced action, what must be spent of each budget; otherwise
            None. For an at-least budget, `pulls` is all that the arms could spend.

    Examples:
        >>> environment = jaxrb.Environment(jaxrb.example("three-state"), 100)
        >>> pulls, arms, exact = environment.budget(jax.random.key(0))
        >>> int(pulls), int(arms), bool(exact)
        (40, 100, True)
    """

    pulls: Any
    arms: Any
    exact: Any
    context: Context
    least: Any

    _fields: ClassVar[tuple[str, ...]] = ("pulls", "arms", "exact")

    def __init__(
        self,
        pulls: Integer,
        arms: Integer,
        exact: Any,
        step: Integer = 0,
        least: Any = None,
        *,
        context: Context | None = None,
    ) -> None:
        context = Context(step) if context is None else context
        vars(self).update(pulls=pulls, arms=arms, exact=exact, context=context, least=least)

    @property
    def step(self) -> Integer:
        """The number of this step, from 0."""
        return self.context.step

    # Policies may treat a budget as a named tuple of its first three fields.
    def __iter__(self) -> Iterator[Any]:
        return iter(self._asdict().values())

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(self)[index]

    def _asdict(self) -> dict[str, HostOrDevice]:
        return {name: getattr(self, name) for name in self._fields}

    def _replace(self, **changes: Any) -> Self:
        if "step" in changes:
            changes["context"] = self.context._replace(step=changes.pop("step"))
        return dataclasses.replace(self, **changes)


class Traits(NamedTuple):
    """What a policy tells the engine of how it behaves. The defaults are always safe.

    Attributes:
        splits_one_state: Whether there is one group, and at most one state has arms under both
            actions. Moving the arms then takes half as many draws.
        groups: About how many groups the policy keeps, which helps to choose how the arms are moved.
        float64: Whether the policy computes in 64 bits. None follows JAX's setting.
        calls_host: Whether it has a callback. That takes the runs one by one, so few go together.
        memoryless: Whether the counts and the budget alone settle its decision. In continuous time it is
            then asked only when an arm jumps.
        seeks_feasibility: Whether it searches for a way to meet a fleet's floors and forced actions, as
            `allocate` does. A miss then makes the policy undefined there, and is not its error.
        maximises_gains: Whether it aims at the greatest sum of the LP's gains, and may fall short of that
            in rounding. A `Controller` then replaces its decision by the exact optimum.
        reports_gains: Whether its diagnostics include "gains": what it finds each action in each place
            to be worth over resting, in shape (S, A). `explain` then quotes those in place of the LP's.

    Examples:
        >>> class Mine(jaxrb.Policy):
        ...     traits = jaxrb.Traits(splits_one_state=True)
    """

    splits_one_state: bool = False
    groups: int = 1
    float64: bool | None = None
    calls_host: bool = False
    memoryless: bool = False
    seeks_feasibility: bool = False
    maximises_gains: bool = False
    reports_gains: bool = False


class State(NamedTuple):
    """What a run carries from one step to the next.

    Attributes:
        population: The number of arms of each group in each state. For a `per_arm` policy it is
            each arm's state instead, and the entries from `budget.arms` on are padding.
        memory: Any pytree of arrays that the policy keeps for itself.

    Examples:
        >>> jaxrb.State(jnp.array([[6, 4]]), memory={"steps": 0}).population.shape  # one group
        (1, 2)
    """

    population: Int[Array, "G S"] | Int[Array, " N"]
    memory: PyTree = None


class Decision(NamedTuple):
    """What a policy does at one step.

    Attributes:
        actions: The number of arms of each group and state that take each action. Arms may change
            group here, and stay in the new group as they move. For a `per_arm` policy it says
            whether each arm is pulled or, in a fleet, gives the number of its action.
        memory: The next `State.memory`.

    Examples:
        >>> jaxrb.Decision.pull(counts=jnp.array([6, 4]), pulls=jnp.array([1, 4])).actions.tolist()
        [[[5, 1], [0, 4]]]
    """

    actions: Int[Array, "G S A"] | Shaped[Array, " N"]
    memory: PyTree = None

    @classmethod
    def pull(
        cls, counts: Int[Array, "*G S"], pulls: Int[Array, "*G S"], memory: PyTree = None
    ) -> "Decision":
        """Pull some of the arms, and rest the others.

        Args:
            counts: The arms in each state, or in each group and state.
            pulls: How many of those to pull.
            memory: The next `State.memory`.

        Returns:
            The decision.
        """
        return cls(by_action(jnp.atleast_2d(counts - pulls), jnp.atleast_2d(pulls)), memory)


class Observation(NamedTuple):
    """What happened in one step, for a policy that has an `observe` method.

    Attributes:
        moves: The number of arms that were in each state, took each action and went to each next state.
            In a fleet, the first axis lists the states of every type in turn, and the last axis has the
            states of the arm's own type.
        rewards: The sum of the rewards of the arms in each state that took each action, without any
            discount.

    Examples:
        >>> seen = jaxrb.Observation(moves=jnp.ones((3, 2, 3), int), rewards=jnp.zeros((3, 2)))
        >>> int(seen.moves[:, 1].sum())  # the number of pulls
        9
    """

    moves: Int[Array, "C A S"]
    rewards: Float[Array, "C A"]


def by_action(
    rest: Shaped[Array, "*cells"], pull: Shaped[Array, "*cells"]
) -> Shaped[Array, "*cells 2"]:
    """Stack two arrays on a last axis by selection, which vectorises on a CPU as concatenation does not."""
    is_pull = jax.lax.broadcasted_iota(jnp.int32, (*rest.shape, 2), rest.ndim) == 1
    return jnp.where(is_pull, pull[..., None], rest[..., None])


class Policy:
    """The base of every policy. Subclass it and write `step`; everything else has a default.

    `init`, `step` and `observe` must be pure, since they run under `jit` and `vmap`. A policy only chooses
    actions. The simulator moves the arms, pays the rewards and checks the budget. If the subclass
    is a frozen dataclass, its compiled program is reused from call to call.

    Attributes:
        per_arm: Whether the policy sees each arm's state, rather than counts of arms.
        ignores_ids: Whether a `per_arm` policy treats all arms alike. `simulate` then lists them type by
            type rather than at random, which is faster.
        traits: What the engine may assume about the policy.
        serves: What the policy can run on besides identical arms with a long-run average in
            discrete time: any of "fleet", "horizon", "discount", "rates", "sparse", "phases", "total"
            and "fairness".
        needs: What it further asks of a model: any of "two actions", "one budget" and "no forced
            spending", which rules out floors, exact budgets and forced actions.

    Examples:
        >>> class LowestFirst(jaxrb.Policy):
        ...     def step(self, params, state, budget, key):
        ...         counts = state.population[0]
        ...         pulls = jaxrb.sampling.take_lowest(counts, jnp.arange(len(counts)), budget.pulls)
        ...         return jaxrb.Decision.pull(counts, pulls), {}
        >>> jaxrb.check_policy(LowestFirst(), arms=10, steps=2)
    """

    per_arm: ClassVar[bool] = False
    ignores_ids: ClassVar[bool] = False
    traits: ClassVar[Traits] = Traits()
    serves: ClassVar[tuple[str, ...]] = tuple(FEATURES)
    needs: ClassVar[tuple[str, ...]] = ()

    def prepare(self, bandit: Model, lp: Any) -> PyTree:
        """Compute, on the host, whatever `init` and `step` need for one instance.

        Args:
            bandit: The instance. If it has rules, its states include their counters.
            lp: Its LP's solution, as `solve_lp` gives it.

        Returns:
            A pytree of arrays, which `init` and `step` receive as `params`.

        Raises:
            PolicyUndefined: If the policy does not exist on this instance.
        """
        return None

    def init(
        self, params: PyTree, population: Int[Array, " S"] | Int[Array, " N"], key: PRNGKeyArray
    ) -> State:
        """Make the first state of a run. By default all the arms are in one group.

        Args:
            params: What `prepare` returned.
            population: The first counts or, for a `per_arm` policy, each arm's first state.
            key: A JAX key.

        Returns:
            The state that the first `step` receives.
        """
        return State(population if self.per_arm else population[None])

    def step(
        self, params: PyTree, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        """Choose this step's actions.

        Args:
            params: What `prepare` returned.
            state: The arms' present states, and the policy's memory.
            budget: What may be spent.
            key: A JAX key, for any randomness.

        Returns:
            The decision, and a dict of diagnostics. These cost nothing unless a trace asks for them.
        """
        raise PolicyError(f"{type(self).__name__} has no step method.")

    def observe(self, params: PyTree, state: State, seen: Observation) -> PyTree:
        """Learn from a step once the arms have moved. Only a policy that overrides this is told.

        Args:
            params: What `prepare` returned.
            state: The arms' new states, and the memory that `step` returned.
            seen: The step's moves and rewards.

        Returns:
            The memory that the next `step` receives.
        """
        return state.memory

    def for_model(self, model: Model) -> "Policy":
        """Pick the form of this policy that suits a kind of model. By default, `serves` and `needs` decide.

        Args:
            model: The model. Only its kind and shape may be used, since its numbers may be traced.

        Returns:
            The policy to run, which is usually this one.

        Raises:
            PolicyUndefined: If no form suits the model.
        """
        if reason := unmet_need(spec_of(model), self.serves, self.needs):
            raise PolicyUndefined(f"it {reason}")
        return self

    def line_up(
        self, params: PyTree, population: Int[Array, " N"], arms: Int[Array, ""]
    ) -> Int[Array, " N"] | None:
        """Put the arms of a `per_arm` policy in order before `init`.

        Args:
            params: What `prepare` returned.
            population: Each arm's first state, followed by padding.
            arms: The number of arms.

        Returns:
            A permutation that leaves the padding last, or None to keep the order.
        """
        return None

    def for_size(self, arms: int, states: int, real: bool = False) -> "Policy":
        """Pick the form of this policy that suits a number of arms.

        Args:
            arms: The number of arms.
            states: The number of states; in a fleet, of places.
            real: Whether the arms are a `Controller`'s.

        Returns:
            The policy to run, which is usually this one.

        Raises:
            PolicyUndefined: If no form can run so many arms.
        """
        if self.per_arm and arms > MAX_LISTED_ARMS:
            raise PolicyUndefined(f"a per-arm policy runs at most {MAX_LISTED_ARMS:,} arms")
        return self

    def _as_shown(self, model: Model) -> Model:
        """Give `prepare` a model whose states are those of the population, with any rules' counters."""
        return written_out(model)

    def prepare_batch(self, bandit: Model, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        """Prepare every instance of a batch. Override this if NumPy can do them all at once.

        Args:
            bandit: A batch with one axis.
            lp: The LP's solutions for that batch.

        Returns:
            The parameters, stacked on a first axis, and each instance's status: "ok", or why the
            policy is undefined there.
        """
        status = all_defined(spec_of(bandit))
        prepared = {}
        for i in range(len(status)):
            try:
                prepared[i] = self.prepare(self._as_shown(bandit[i]), lp[i])
            except PolicyUndefined as reason:
                status[i] = str(reason)
        filler = next(iter(prepared.values()), None)
        every = [prepared.get(i, filler) for i in range(len(status))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *every), status


def all_defined(spec: Spec) -> Shaped[np.ndarray, " B"]:
    """Return the status "ok" for each instance of a flat batch."""
    return np.full(len(spec), OK, object)


def name_of(policy: Policy) -> str:
    return str(getattr(policy, "name", type(policy).__name__))


def observes(policy: Policy) -> bool:
    """Say whether a policy asks to be told each step's moves and rewards."""
    return type(policy).observe is not Policy.observe


def is_same(one: Policy, other: Policy) -> bool:
    return one is other or one == other


def is_frozen(policy: Policy) -> bool:
    """Say whether equal policies of this class must behave alike, so that they can share a program."""
    settings = vars(type(policy)).get("__dataclass_params__")
    try:
        hash(policy)
    except TypeError:
        return False
    return settings is not None and settings.frozen
