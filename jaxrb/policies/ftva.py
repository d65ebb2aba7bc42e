"""Follow the virtual advice (Hong, Xie, Chen and Wang, 2023).

Each arm has a virtual twin that follows the optimal single-armed policy, and copies its twin's
action if the budget allows. An arm in its twin's state that takes its twin's action moves with it.
Such a twin is recorded as virtual state S, "wherever the arm goes", so the policy never has to move
a real arm. The two forms have one law; each is used where it is cheaper.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped, UInt32

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.policies.allocation.rectification import fill_classes, spending
from jaxrb.policies.protocol import (
    MAX_LISTED_ARMS,
    Budget,
    Decision,
    Diagnostics,
    Policy,
    PolicyUndefined,
    State,
    Traits,
    by_action,
)
from jaxrb.policies.single_arm import describe_following
from jaxrb.sampling import binomial, multinomial, split
from jaxrb.sampling.alias import alias_table, bernoulli, categorical
from jaxrb.sampling.lanes import stored
from jaxrb.sampling.selection import choose, count_marked
from jaxrb.solvers.lp import Relaxation

_MAX_STATES_ON_COUNTS = 64


class VirtualArms(NamedTuple):
    """What moves the virtual twins. Both forms share it, so it can be prepared before N is known."""

    pull: Float[HostOrDevice, "*B S"]
    stationary: Float[HostOrDevice, "*B S"]
    transitions: Float[HostOrDevice, "*B S 2 S"]
    start: UInt32[HostOrDevice, "*B 1 width"]
    moves: UInt32[HostOrDevice, "*B 2*S width"]


class _FTVA(Policy):
    name = "ftva"
    serves = ("rates",)
    traits = Traits(float64=False)

    def for_model(self, model: Model) -> Policy:
        super().for_model(model)
        return InContinuousTime() if model.objective.is_continuous else self

    def prepare_batch(
        self, bandit: Model, lp: Relaxation
    ) -> tuple[VirtualArms, Shaped[np.ndarray, " B"]]:
        kernel = spec_of(bandit).kernel
        rows = kernel.dense.reshape(len(lp.value), -1, kernel.dense.shape[-1])
        tables = alias_table(lp.stationary[:, None]), alias_table(rows)
        return VirtualArms(lp.policy, lp.stationary, kernel.rows, *tables), lp.status


@dataclasses.dataclass(frozen=True)
class OnArms(_FTVA):
    """FTVA on a list of arms, whose memory is each arm's virtual state."""

    per_arm = True

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        if real or arms <= min(MAX_LISTED_ARMS, 4 * states**3 - 20):
            return self
        if states > _MAX_STATES_ON_COUNTS:
            raise PolicyUndefined(
                f"ftva runs more than {MAX_LISTED_ARMS:,} arms only up to {_MAX_STATES_ON_COUNTS} states"
            )
        return OnCounts()

    def init(self, params: VirtualArms, population: Int[Array, " N"], key: PRNGKeyArray) -> State:
        return State(population, categorical(key, params.start, jnp.zeros_like(population)))

    def step(
        self, params: VirtualArms, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        sampling_key, tie_key, move_key = split(key, 3)
        real = state.population
        together = len(params.pull)
        present = jnp.arange(len(real)) < budget.arms
        virtual = jnp.where(state.memory == together, real, state.memory)
        advice = bernoulli(sampling_key, params.pull, virtual)
        equal = virtual == real

        # The budget goes to four classes in this order: (pull, in the twin's state), (pull,
        # elsewhere), (rest, elsewhere), (rest, in the twin's state).
        place = jnp.where(advice, jnp.where(equal, 0, 1), jnp.where(equal, 3, 2))
        place = stored(jnp.where(present, place, 4))
        ends = jnp.stack([count_marked(place <= k) for k in range(3)])
        pulls = spending(budget, ends[1])
        divided = (ends <= pulls).sum()
        taken = jnp.where(ends <= pulls, ends, 0).max()
        actions = (place < divided) | choose(tie_key, place == divided, pulls - taken)

        follows = actions == (place < 2)
        moved = categorical(move_key, params.moves, 2 * virtual + (place < 2).astype(virtual.dtype))
        decision = Decision(actions, jnp.where(equal & follows, together, moved))
        return decision, describe_following(present & follows, budget.arms)


@dataclasses.dataclass(frozen=True)
class OnCounts(_FTVA):
    """FTVA on counts, with one group of arms for each virtual state."""

    traits = Traits(groups=4, float64=False)

    def init(self, params: VirtualArms, population: Int[Array, " S"], key: PRNGKeyArray) -> State:
        return State(jnp.pad(multinomial(key, population, params.stationary).T, ((0, 1), (0, 0))))

    def _advised(
        self, params: VirtualArms, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Array, Array, Diagnostics]:
        """Count the arms that part from their twins, and those that do not.

        Both arrays have the axes (virtual state, advice, real state, action).
        """
        sampling_key, tie_key = split(key)
        size = len(params.pull)
        equal = jnp.eye(size, dtype=state.population.dtype)
        # The axes are the virtual state and the real state.
        pairs = state.population[:-1] + equal * state.population[-1:]
        eager = binomial(sampling_key, pairs, params.pull[:, None])
        reluctant = pairs - eager

        classes = jnp.stack(
            [eager * equal, eager * (1 - equal), reluctant * (1 - equal), reluctant * equal]
        )
        pulls = fill_classes(tie_key, classes.reshape(4, -1), spending(budget, eager.sum()))
        wanted, unwanted = pulls.reshape(2, 2, size, size).sum(1)

        cells = jnp.stack(
            [by_action(reluctant - unwanted, unwanted), by_action(eager - wanted, wanted)], 1
        )
        obedient = cells * jnp.eye(2, dtype=cells.dtype)[None, :, None]
        together = obedient * equal[:, None, :, None]
        return cells - together, together, {"following": obedient.sum() / budget.arms}

    def step(
        self, params: VirtualArms, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        apart, together, diagnostics = self._advised(params, state, budget, key)
        moved = multinomial(split(key, 3)[2], apart, params.transitions[:, :, None, None])
        actions = jnp.concatenate(
            [jnp.moveaxis(moved.sum((0, 1)), -1, 0), together.sum((0, 1))[None]]
        )
        return Decision(actions), diagnostics


@dataclasses.dataclass(frozen=True)
class InContinuousTime(OnCounts):
    """FTVA-CT. A twin that has parted from its arm jumps by itself, which changes the arm's group."""

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        if real:
            raise PolicyUndefined(
                "in continuous time its twins jump between your calls, which it cannot time"
            )
        if states > _MAX_STATES_ON_COUNTS:
            raise PolicyUndefined(
                f"in continuous time ftva runs up to {_MAX_STATES_ON_COUNTS} states"
            )
        return self

    def step(
        self, params: VirtualArms, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        apart, together, diagnostics = self._advised(params, state, budget, key)
        actions = jnp.concatenate([apart.sum(1), together.sum((0, 1))[None]])
        rates = params.transitions
        exits = params.transitions.sum(-1)
        jumps = (apart.sum(3).astype(rates.dtype)[..., None] * rates[:, :, None]).sum(1)

        # Empty events top the total rate up to a bound that the advice does not change. Otherwise advice
        # that hastens the next event would be held for less time, and the twins would not follow pi*.
        pairs = (apart + together).sum((1, 3)).astype(rates.dtype)
        bound = ((pairs.sum(0) + pairs.sum(1)) * exits.max(1)).sum()
        idle = bound - jumps.sum() - (actions.sum(0).astype(rates.dtype) * exits).sum()
        regrouping = jnp.pad(jumps, ((0, 1), (0, 0), (0, 1))).at[0, 0, 0].set(idle)
        return Decision(actions), diagnostics | {"regrouping": regrouping}


FTVA = OnArms()
