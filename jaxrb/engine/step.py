"""One step of one run: the policy decides, the decision is audited, and a mover moves the arms.

`rollout`, `simulate`, `check_policy` and `Controller` are all built from an `Engine`'s methods.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from jaxrb.engine.assembly import Run
from jaxrb.engine.audit import Fault, audit, discounted, earned, fault_bits
from jaxrb.engine.deadlines import with_deadlines_kept
from jaxrb.engine.metrics import Metrics
from jaxrb.engine.movers import MOVE, Mover, Switch
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import known_name
from jaxrb.policies.protocol import (
    Budget,
    Context,
    Decision,
    Diagnostics,
    Observation,
    Policy,
    PolicyError,
    State,
    name_of,
    observes,
)
from jaxrb.sampling import noise

_INIT = 10
_BUDGET = 12
_POLICY = 13
TOTAL_REWARD = "total reward"  # This is the record from which regret is computed.


class Outcome(NamedTuple):
    """What a step reports.

    Attributes:
        visits: The arms in each place under each action or, in continuous time, the time that they
            spent there. Rewards are computed from these, since sums of whole numbers do not drift.
        faults: The bits of any `Fault`.
        records: The diagnostics.
        measured: The value of each of the user's metrics, if there are any.
    """

    visits: PyTree
    faults: Int[HostOrDevice, "..."]
    records: Diagnostics
    measured: PyTree = None


def _outline(tree: PyTree) -> object:
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)


def _check_memory(who: str, given: PyTree, returned: PyTree) -> None:
    if _outline(returned) != _outline(given):
        raise PolicyError(
            f"{who} must return a memory like the one it was given, {_outline(given)}, "
            f"not {_outline(returned)}."
        )


def _key(pair: noise.Words, purpose: int) -> PRNGKeyArray:
    return noise.as_key(noise.branch(pair, purpose))


@dataclasses.dataclass(frozen=True)
class Engine:
    """Everything but array shapes that a compiled program depends on. `traced` names diagnostics."""

    policy: Policy
    mover: Mover
    traced: Sequence[str] | bool = False
    metrics: Metrics | None = None

    def start(self, run: Run, population: Array) -> tuple[State, Int[Array, ""]]:
        """Put the arms in the order that the policy asks for, and then call `init`."""
        order = (
            self.policy.line_up(run.params, population, run.quota.arms)
            if self.policy.per_arm
            else None
        )
        return self.init(run, population if order is None else population[order])

    def start_from(
        self, run: Run, counts: Int[Array, " C"], key: PRNGKeyArray
    ) -> tuple[State, Int[Array, ""]]:
        """Start from some counts. A per-arm policy gets its arms in an order that is drawn by the key."""
        population = self.mover.populate(counts, key)
        state, faults = self.start(run, population.astype(int))
        return state, faults | fault_bits({Fault.NOT_CONSERVED: counts.sum() != run.quota.arms})

    def init(self, run: Run, population: Array) -> tuple[State, Int[Array, ""]]:
        """Call `policy.init` and check the shapes of its answer. Return the state and any faults."""
        state = self.policy.init(run.params, population, _key(run.seed, _INIT))
        who = f"{name_of(self.policy)}.init"
        if not isinstance(state, State):
            raise PolicyError(f"{who} must return a jaxrb.State, not {type(state).__name__}.")
        state = jax.tree.map(jnp.asarray, state)
        usual = Policy.init(self.policy, None, population, _key(run.seed, _INIT)).population
        kept = (
            self.mover.ungrouped(state.population) if state.population.ndim == usual.ndim else None
        )
        if kept is None or kept.shape != population.shape or state.population.dtype != usual.dtype:
            groups = "" if self.policy.per_arm else "groups, "
            raise PolicyError(
                f"{who} must return a population of {usual.dtype}[{groups}{len(population)}], "
                f"not {_outline(state.population)}."
            )
        return state, fault_bits({Fault.NOT_CONSERVED: (kept != population).any()})

    def _ask(
        self, run: Run, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        """Call `policy.step` and check the shapes of its answer."""
        answer = self.policy.step(run.params, state, budget, key)
        who = f"{name_of(self.policy)}.step"
        if not (
            isinstance(answer, tuple)
            and len(answer) == 2
            and isinstance(answer[0], Decision)
            and isinstance(answer[1], dict)
        ):
            raise PolicyError(f"{who} must return a jaxrb.Decision and a dict of diagnostics.")
        (actions, memory), diagnostics = answer
        actions, wanted = self.mover.as_actions(actions, state.population)
        if _outline(actions) != wanted:
            raise PolicyError(
                f"{who} must return actions of shape {wanted}, not {_outline(actions)}."
            )
        _check_memory(who, state.memory, memory)
        return Decision(self.mover.stored(actions), memory), diagnostics

    def _overrule(
        self, run: Run, population: Array, actions: Array, visits: Array, budget: Budget
    ) -> Array:
        """Take back forbidden actions. With a budget of pulls, switch other arms to make up the total."""
        rules: Any = run.forbidden
        if not run.counts_pulls:
            return self.mover.stored(self.mover.forbid(population, actions, rules.allowed))
        pulled = ~rules.allowed[:, 0]
        rested = ~rules.allowed[:, 1]
        pulls = jnp.where(rested, 0, jnp.where(pulled, visits.sum(1), visits[:, 1])).sum()
        extra = jnp.where(budget.exact, budget.pulls - pulls, jnp.minimum(budget.pulls - pulls, 0))
        rule = Switch(pulled, rested, extra, rules.rank)
        return self.mover.stored(self.mover.switch(population, actions, budget.arms, rule))

    def _audited(
        self, run: Run, budget: Budget, state: State, pair: noise.Words
    ) -> tuple[Decision, Outcome]:
        """Get the policy's decision, check it against the budget, and record every diagnostic."""
        (actions, memory), records = self._ask(run, state, budget, _key(pair, _POLICY))
        found = audit(self.mover, run, budget, state.population, actions)
        is_excused = budget.least is not None and self.policy.traits.seeks_feasibility
        faults = fault_bits(
            {
                Fault.NEGATIVE: found.is_negative,
                Fault.NOT_CONSERVED: found.is_lost,
                Fault.BUDGET: found.is_broken.any() & (not is_excused),
            }
        )
        if run.forbidden is not None:
            asked = actions
            actions = self._overrule(run, state.population, asked, found.visits, budget)
            if run.deadlines is not None:
                actions = self.mover.stored(
                    with_deadlines_kept(
                        run.deadlines, run.forbidden, state.population, actions, budget
                    )
                )
            found = audit(self.mover, run, budget, state.population, actions)
            if run.counts_pulls:
                # A number of pulls that even overruling misses could not be met by any policy.
                faults = jnp.where(found.is_broken.any(), faults & ~int(Fault.BUDGET), faults)
            if "follows" in records:
                follows = self.mover.still_following(records["follows"], asked, actions)
                records = records | {"follows": follows}
        if run.forbidden is not None or is_excused:
            faults |= jnp.where(faults == 0, found.unmet, 0)
        by_counter = (-1, run.counters, self.mover.size // run.counters, self.mover.choices)
        by_state = found.visits.reshape(by_counter).sum(1)
        if run.counts_pulls:
            (by_state,) = by_state
        else:
            records = records | {"actions": by_state, "spent": found.spent}
        records = records | {"counts": by_state.sum(-1), "pulls": by_state[..., 1:].sum(-1)}
        return Decision(actions, memory), Outcome(found.visits, faults, records)

    def decide(
        self, run: Run, state: State, pair: noise.Words, context: Context
    ) -> tuple[Decision, Outcome, Budget]:
        """Take a step without moving the arms. Only the records that real arms need are kept."""
        run = run.at(context)
        budget = run.budget(_key(pair, _BUDGET), context)
        decision, outcome = self._audited(run, budget, state, pair)
        wanted = ("follows", "gains", "miss") if self.policy.traits.reports_gains else ("follows",)
        records = {name: outcome.records[name] for name in wanted if name in outcome.records}
        return decision, outcome._replace(records=records), budget

    def observe(self, run: Run, state: State, moves: Int[Array, "C A S"]) -> State:
        """Tell the policy of the moves that led to `state`, and of their rewards."""
        assert run.payments is not None
        seen = Observation(moves, earned(moves.sum(-1), run.payments.rewards))
        memory = self.policy.observe(run.params, state, seen)
        _check_memory(f"{name_of(self.policy)}.observe", state.memory, memory)
        return state._replace(memory=memory)

    def step_in_view(
        self, run: Run, state: State, pair: noise.Words, context: Context
    ) -> tuple[State, Outcome, Int[Array, "C A S"]]:
        """Take a step in discrete time, and count its moves. It keeps every diagnostic, undiscounted."""
        run = run.at(context)
        budget = run.budget(_key(pair, _BUDGET), context)
        (actions, memory), outcome = self._audited(run, budget, state, pair)
        population, moves = self.mover.move_in_view(
            run.tables, state.population, actions, noise.branch(pair, MOVE), run.quota.arms
        )
        state = State(population, memory)
        return self.observe(run, state, moves) if observes(self.policy) else state, outcome, moves

    def step(
        self, run: Run, state: State, pair: noise.Words, context: Context
    ) -> tuple[State, Outcome]:
        """Take a whole step. If the model has a discount, the visits are discounted."""
        phase = {} if run.schedule is None else {"phase": context.phase}
        run = run.at(context)
        if observes(self.policy):
            state, outcome, _ = self.step_in_view(run, state, pair, context)
        else:
            budget = run.budget(_key(pair, _BUDGET), context)
            decide = functools.partial(self._audited, run, budget)
            state, outcome = self.mover.advance(run.tables, decide, state, pair)
        visits = discounted(run, outcome.visits, context)
        if run.payments is not None and self.traced == (TOTAL_REWARD,):
            return state, Outcome(
                visits, outcome.faults, {TOTAL_REWARD: earned(visits, run.payments.rewards).sum()}
            )
        known = outcome.records | phase
        if self.traced is True:
            names = [name for name in known if name not in ("follows", "regrouping")]
        else:
            kind = f"{name_of(self.policy)} diagnostic"
            names = [known_name(name, known, kind) for name in self.traced or ()]
        records = {name: jnp.asarray(known[name]) for name in names}
        measured = self.metrics and self.metrics.of_step(known | {"step": context.step})
        return state, Outcome(visits, outcome.faults, records, measured)


def _is_key(leaf: HostOrDevice) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def leaf_on_host(leaf: Array) -> np.ndarray:
    """Convert an array of a policy's memory to NumPy. A random key becomes its words."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def leaf_like(fresh: Array, kept: np.ndarray) -> Any:
    """Undo `leaf_on_host`, giving the result the type of `fresh`."""
    return (
        jax.random.wrap_key_data(jnp.asarray(kept), impl=jax.random.key_impl(fresh))
        if _is_key(fresh)
        else kept.astype(fresh.dtype)
    )
