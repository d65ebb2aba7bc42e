"""What a policy is.

Axes: S states, G groups, A actions, N arms in a per-arm array, B instances. In a fleet, S counts the
*places*: state s of type t is place t S + s. Code is written for one run.
"""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray, Shaped

from jaxrb.model.base import Model, unmet_need
from jaxrb.model.errors import OK, InputError

MAX_ARMS = 10**9
MAX_LISTED_ARMS = 10**6

Diagnostics = dict[str, Array]


class PolicyUndefined(InputError):
    """The policy does not exist on this instance, or at this size. The message says why."""


def undefined_here(name: str, reason: object) -> PolicyUndefined:
    return PolicyUndefined(f"{name} is undefined here: {reason}.")


class PolicyError(RuntimeError):
    """A policy broke the protocol."""


class _Budget(NamedTuple):
    pulls: Any
    arms: Int[Any, "..."]
    exact: Bool[Any, "..."]


@jax.tree_util.register_pytree_node_class
class Budget(_Budget):
    """This step's budget: pull exactly `pulls` of the `arms`, or at most that if not `exact`.

    It unpacks to those three. It also has `step`, the number of this step, counted from 0.
    In a fleet, `pulls` is what may be spent of each budget.
    """

    step: Any = 0

    def __new__(cls, pulls: Any, arms: Any, exact: Any, step: Any = 0) -> Self:
        budget = tuple.__new__(cls, (pulls, arms, exact))
        budget.step = step
        return budget

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | {"step": self.step} | changes)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self.step), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        return cls(*leaves)


class Traits(NamedTuple):
    """What a policy tells the engine, so that it can be run well. The defaults are always safe.

    Attributes:
        splits_one_state: there is one group, and at most one state has arms under both actions.
            Moving them then takes half the draws.
        groups: about how many it keeps, for the choice of a mover.
        float64: whether it computes in 64 bits. None follows JAX's setting.
        calls_host: it has a callback, which takes the runs one by one, so small tiles are best.
    """

    splits_one_state: bool = False
    groups: int = 1
    float64: bool | None = None
    calls_host: bool = False


class State(NamedTuple):
    """What a run carries from step to step.

    Attributes:
        population: how many arms of each group are in each state. For a `per_arm` policy, each
            arm's state instead; entries from `budget.arms` on are padding.
        memory: any pytree of arrays that the policy keeps for itself.
    """

    population: Int[Array, "G S"] | Int[Array, " N"]
    memory: Any = None


class Decision(NamedTuple):
    """What a policy does in one step.

    Attributes:
        actions: how many arms of each group and state take each action. Arms may change group here,
            and stay in that group as they move. For a `per_arm` policy, whether each is pulled;
            in a fleet, the number of its action.
        memory: the next `State.memory`.
    """

    actions: Int[Array, "G S A"] | Shaped[Array, " N"]
    memory: Any = None

    @classmethod
    def pull(
        cls, counts: Int[Array, "*G S"], pulls: Int[Array, "*G S"], memory: Any = None
    ) -> "Decision":
        """Pull `pulls` of the arms in `counts`, and rest the others."""
        return cls(by_action(jnp.atleast_2d(counts - pulls), jnp.atleast_2d(pulls)), memory)


def by_action(
    rest: Shaped[Array, "*cells"], pull: Shaped[Array, "*cells"]
) -> Shaped[Array, "*cells 2"]:
    """Stack on a last axis, by selection: unlike a concatenation, that vectorises on the CPU."""
    is_pull = jax.lax.broadcasted_iota(jnp.int32, (*rest.shape, 2), rest.ndim) == 1
    return jnp.where(is_pull, pull[..., None], rest[..., None])


def at_step(array: Shaped[Any, "H ..."], step: Any) -> Shaped[Any, "..."]:
    """This step's row; past the end, the last."""
    if len(array) == 1:
        return array[0]
    return jax.lax.dynamic_index_in_dim(jnp.asarray(array), step, keepdims=False)


class Policy:
    """Subclass this and write `step`; everything else has a default.

    `init` and `step` must be pure, since they run under `jit` and `vmap`. The policy only chooses
    actions: the simulator moves the arms, pays the rewards and checks the budget. Make the subclass
    a frozen dataclass and its compiled program is reused from call to call.
    """

    per_arm: ClassVar[bool] = False
    traits: ClassVar[Traits] = Traits()
    # What it can run on, besides identical arms and a long-run average in discrete time.
    serves: ClassVar[tuple[str, ...]] = ("fleet", "horizon", "discount", "rates")

    def prepare(self, bandit: Any, lp: Any) -> Any:
        """On the host: the arrays that `init` and `step` need for one instance, as a pytree.

        Raise `PolicyUndefined` if the policy does not exist on it.
        """
        return None

    def init(
        self, params: Any, population: Int[Array, " S"] | Int[Array, " N"], key: PRNGKeyArray
    ) -> State:
        """The first state, from the initial counts (or each arm's state): one group by default."""
        return State(population if self.per_arm else population[None])

    def step(
        self, params: Any, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        """Choose the actions. Diagnostics cost nothing unless a trace asks for them."""
        raise PolicyError(f"{type(self).__name__} has no step method.")

    def for_model(self, model: Model) -> "Policy":
        """The form of this policy for a model of this kind and shape; its numbers may be traced.

        Raise `PolicyUndefined` if there is none. By default, `serves` decides.
        """
        if reason := unmet_need(model, self.serves):
            raise PolicyUndefined(f"it {reason}")
        return self

    def line_up(
        self, params: Any, population: Int[Array, " N"], arms: Int[Array, ""]
    ) -> Int[Array, " N"] | None:
        """For a `per_arm` policy: an order to put the arms in before `init`, with the padding last."""
        return None

    def for_size(self, arms: int, states: int, real: bool = False) -> "Policy":
        """The form of this policy that runs N arms; `real` if they are a controller's.

        Raise `PolicyUndefined` if there is none.
        """
        if self.per_arm and arms > MAX_LISTED_ARMS:
            raise PolicyUndefined(f"a per-arm policy runs at most {MAX_LISTED_ARMS:,} arms")
        return self

    def prepare_batch(self, bandit: Any, lp: Any) -> tuple[Any, Shaped[np.ndarray, " B"]]:
        """`prepare` for a batch with one axis, and each instance's status: "ok", or why not.

        Override it where NumPy can do all the instances at once.
        """
        status = np.full(len(bandit.rewards), OK, object)
        prepared = {}
        for i in range(len(status)):
            try:
                prepared[i] = self.prepare(bandit[i], lp[i])
            except PolicyUndefined as reason:
                status[i] = str(reason)
        filler = next(iter(prepared.values()), None)
        every = [prepared.get(i, filler) for i in range(len(status))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *every), status


def name_of(policy: Policy) -> str:
    return str(getattr(policy, "name", type(policy).__name__))


def is_same(one: Policy, other: Policy) -> bool:
    return one is other or one == other


def is_frozen(policy: Policy) -> bool:
    """Whether equal policies must behave alike, so that they can share a program."""
    settings = vars(type(policy)).get("__dataclass_params__")
    try:
        hash(policy)
    except TypeError:
        return False
    return settings is not None and settings.frozen
