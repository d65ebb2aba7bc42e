"""The population as an environment, for people who train their own agents."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrb.interface import pure
from jaxrb.model.bandit import Bandit, is_traced
from jaxrb.model.errors import InputError
from jaxrb.model.form import form_of
from jaxrb.policies.priority import Order, pull_in_order
from jaxrb.policies.protocol import Budget, Policy, by_action
from jaxrb.sampling import noise
from jaxrb.simulation.allowance import Allowance, allowance
from jaxrb.simulation.movers import Mover, choose_movers
from jaxrb.simulation.settings import Initial


@jax.jit(static_argnums=0)
def _step(
    mover: Mover,
    tables: Any,
    allowed: Allowance,
    rewards: Array,
    key: PRNGKeyArray,
    counts: Array,
    pulls: Array,
) -> tuple[Array, Array, Array]:
    cells = by_action(counts - pulls, pulls)
    most = allowed.whole + (allowed.fraction > 0).astype(int)
    faults = jnp.stack(
        [
            counts.sum() != allowed.arms,
            (cells < 0).any(),
            (pulls.sum() > most) | (allowed.exact & (pulls.sum() < allowed.whole)),
            ((cells > 0) & (rewards == -jnp.inf)).any(),
        ]
    )
    moved = mover.move(tables, counts[None], cells[None], noise.words(noise.split(key)[1]))[0]
    return (
        jnp.where(faults.any(), counts, moved),
        pure.reward_of(cells, rewards, allowed.arms),
        faults,
    )


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Environment:
    """N arms whose state is their counts. Its methods are pure, and it is a pytree.

    Attributes:
        bandit: one instance. It may be traced, and so may `arms`.
        arms: N.
    """

    bandit: Bandit
    arms: Any
    _start: Any
    _tables: Any
    _mover: Mover

    def __init__(
        self, bandit: Bandit, arms: Any = 100, *, initial: Initial | Array = "uniform"
    ) -> None:
        """`initial` is as in `rollout`."""
        bandit, count = pure.one_instance(bandit, "Environment"), pure.checked_arms(arms, Policy())
        form = form_of(bandit)
        ((mover, _),) = choose_movers(Policy(), form.transitions[None], count)
        start, tables = pure.start_of(initial, bandit, count), pure.tables_of(mover, form)
        vars(self).update(
            bandit=bandit, arms=count or arms, _start=start, _tables=tables, _mover=mover
        )

    def tree_flatten(self) -> tuple[tuple[Any, ...], Mover]:
        return (self.bandit, self.arms, self._start, self._tables), self._mover

    @classmethod
    def tree_unflatten(cls, mover: Mover, leaves: Any) -> "Environment":
        environment = object.__new__(cls)
        vars(environment).update(
            zip(("bandit", "arms", "_start", "_tables"), leaves, strict=True), _mover=mover
        )
        return environment

    def _allowance(self) -> Allowance:
        return jax.tree.map(jnp.asarray, allowance(form_of(self.bandit), self.arms))

    def reset(self, key: PRNGKeyArray) -> Int[Array, " S"]:
        """The first counts."""
        return pure.first_counts(key, self._start, self.arms)

    def budget(self, key: PRNGKeyArray) -> Budget:
        """A step's budget. If it is exact and alpha N is not whole, the key rounds it at random."""
        return self._allowance().draw(noise.split(key)[0])

    def allocate(self, key: PRNGKeyArray, counts: Any, scores: Any) -> Int[Array, " S"]:
        """Pulls for `step`, in order of falling score. An at-most budget skips scores below 0."""
        may_rest, may_pull = (jnp.asarray(self.bandit.rewards) != -jnp.inf).T
        scores = jnp.nan_to_num(jnp.asarray(scores, float))
        scores = jnp.where(may_rest & may_pull, scores, jnp.where(may_pull, jnp.inf, -jnp.inf))
        order = Order(jnp.argsort(jnp.argsort(-scores)), scores >= 0)
        return pull_in_order(order, jnp.asarray(counts), self.budget(key))

    def step(
        self, key: PRNGKeyArray, counts: Any, pulls: Any
    ) -> tuple[Int[Array, " S"], Float[Array, ""]]:
        """The next counts and the reward per arm, after pulling `pulls[s]` arms in each state s.

        Where alpha N is not whole, an exact budget takes either neighbour; `budget` keeps the mean.
        Pulls that break the budget, exceed the counts or are forbidden leave the counts as they
        were and earn NaN. Outside `jit` they raise `InputError`.
        """
        counts, pulls, size = jnp.asarray(counts), jnp.asarray(pulls), self.bandit.num_states
        for name, array in (("counts", counts), ("pulls", pulls)):
            if array.shape != (size,) or array.dtype.kind not in "iu":
                raise InputError(
                    f"{name} must be {size} integers, not {array.dtype}{list(array.shape)}."
                )
        allowed, rewards = self._allowance(), jnp.asarray(self.bandit.rewards, float)
        moved, reward, faults = _step(
            self._mover, self._tables, allowed, rewards, key, counts.astype(int), pulls.astype(int)
        )
        if not is_traced(faults) and np.any(faults):
            kind = "exactly" if allowed.exact else "at most"
            problems = (
                f"the counts do not sum to the {self.arms} arms",
                "a state has fewer arms than pulls, or negative pulls",
                f"the budget is {kind} {allowed.whole + allowed.fraction:.6g} pulls",
                "an action is forbidden",
            )
            raise InputError(
                f"Cannot pull {pulls.tolist()} of {counts.tolist()}: {problems[np.argmax(faults)]}."
            )
        sound = ~faults.any() & pure.is_runnable(form_of(self.bandit), self.arms)
        return moved, jnp.where(sound, reward, jnp.nan)

    def to_gymnasium(self, max_steps: int | None = None) -> Any:
        """A `gymnasium.Env` that observes each state's share of the arms and takes scores to `allocate`.

        Episodes are cut after `max_steps`, if that is given.
        """
        try:
            from jaxrb.interface.gym import PopulationEnv
        except ModuleNotFoundError as error:
            raise ImportError("to_gymnasium needs Gymnasium: pip install gymnasium") from error
        return PopulationEnv(self, max_steps)
