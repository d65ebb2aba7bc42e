"""One step of one run: the policy decides, the decision is audited, and a mover moves the arms.

`rollout`, `simulate`, `check_policy` and `Controller` are all built from an `Engine`'s methods.
"""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrb.engine.movers import MOVE, Mover, Switch
from jaxrb.engine.step_budgets import StepBudgets
from jaxrb.model.arguments import Integer
from jaxrb.model.base import Model
from jaxrb.model.errors import known_name
from jaxrb.model.fleet import Fleet, resource_labels
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Observation,
    Policy,
    PolicyError,
    PolicyUndefined,
    State,
    name_of,
    observes,
)
from jaxrb.sampling import noise

_INIT, _BUDGET, _POLICY = 10, 12, 13
_FIRST_BUDGET, _BUDGETS_NAMED = 16, 24
TOTAL_REWARD = "total reward"  # This is the record from which regret is computed.


class Fault(enum.IntFlag):
    """The ways in which a step can go wrong, as bits that a compiled program can return.

    The higher bits say which of a fleet's first budgets could not be met.
    """

    NEGATIVE = 1
    NOT_CONSERVED = 2
    BUDGET = 4
    CANNOT_MEET = 8

    def describe(self) -> str:
        texts = {
            Fault.NEGATIVE: "gave an action to a negative number of arms (or pulled more than a state holds)",
            Fault.NOT_CONSERVED: (
                "did not conserve the arms: each state's actions must add up to its count, and be "
                "actions of the model"
            ),
            Fault.BUDGET: "broke the budget",
        }
        return " and ".join(text for fault, text in texts.items() if fault in self)

    @property
    def is_unmeetable_budget(self) -> bool:
        """Whether the only fault is a budget that cannot be met, for which the policy is not to blame."""
        return self % _FIRST_BUDGET == Fault.CANNOT_MEET

    def error(self, policy: Policy, when: str, model: Model) -> Exception:
        if self.is_unmeetable_budget and isinstance(model, Fleet):
            labels = list(map(repr, resource_labels(model)))
            missed = [
                label for k, label in enumerate(labels) if self // _FIRST_BUDGET >> k & 1
            ] or labels
            others = [label for label in labels if label not in missed]
            beside = f" together with {' and '.join(others)}" * bool(others)
            return PolicyUndefined(
                f"the budget cannot be met {when}: no allowed actions of whole arms were found that keep to "
                f"{' and '.join(missed)}{beside}"
            )
        if self.is_unmeetable_budget:
            return PolicyUndefined(
                f"the budget cannot be met {when}: too many arms are in states with a forbidden action"
            )
        return PolicyError(
            f"Policy {name_of(policy)!r} {self.describe()} {when}. jaxrb.check_policy shows an example."
        )


class ForbiddenActions(NamedTuple):
    """The actions that a model allows, and the order in which places get a pull that is left over."""

    allowed: Bool[Any, "*B C A"]
    rank: Int[Any, "*B C"] | None


class Run(NamedTuple):
    """The inputs that stay fixed during a run."""

    params: PyTree
    tables: PyTree
    step_budgets: StepBudgets
    seed: Any  # The seed is a pair of 32-bit words.
    rules: ForbiddenActions | None
    rewards: Float[Any, "*B C A"] | None = None  # These are needed only to be observed or recorded.


class Outcome(NamedTuple):
    """What a step reports.

    Attributes:
        visits: The arms in each place under each action or, in continuous time, the time that they
            spent there. Rewards are computed from these, since sums of whole numbers do not drift.
        faults: The bits of any `Fault`.
        records: The diagnostics.
    """

    visits: Any
    faults: Int[Any, "..."]
    records: Diagnostics


def _outline(tree: PyTree) -> Any:
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)


def _check_memory(who: str, given: PyTree, returned: PyTree) -> None:
    if _outline(returned) != _outline(given):
        raise PolicyError(
            f"{who} must return a memory like the one it was given, {_outline(given)}, "
            f"not {_outline(returned)}."
        )


def earned(visits: Array, rewards: Float[Any, "C A"]) -> Float[Array, "C A"]:
    """Return what the visits to each cell earn. A forbidden action that nobody takes earns 0."""
    return visits.astype(float) * jnp.where(visits > 0, jnp.asarray(rewards, float), 0)


def _flags(raised: dict[Fault, Any]) -> Int[Array, ""]:
    return sum((jnp.where(flag, int(fault), 0) for fault, flag in raised.items()), jnp.array(0))


def _unmet(step_budgets: StepBudgets, spent: Array, budget: Budget) -> Int[Array, ""]:
    """Return the fault of a budget that cannot be met, with a bit for each of a fleet's that is broken."""
    fault = _flags({Fault.CANNOT_MEET: step_budgets.broken_by(spent, budget)})
    if step_budgets.costs is None:
        return fault
    is_broken = step_budgets.each_broken(spent, budget)[:_BUDGETS_NAMED]
    return fault + jnp.where(is_broken, _FIRST_BUDGET << jnp.arange(len(is_broken)), 0).sum()


def _key(pair: noise.Words, purpose: int) -> PRNGKeyArray:
    return noise.as_key(noise.branch(pair, purpose))


@dataclasses.dataclass(frozen=True)
class Engine:
    """Everything but array shapes that a compiled program depends on. `traced` names diagnostics."""

    policy: Policy
    mover: Mover
    traced: Sequence[str] | bool = False

    def start(self, run: Run, population: Array) -> tuple[State, Int[Array, ""]]:
        """Put the arms in the order that the policy asks for, and then call `init`."""
        order = (
            self.policy.line_up(run.params, population, run.step_budgets.arms)
            if self.policy.per_arm
            else None
        )
        return self.init(run, population if order is None else population[order])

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
            raise PolicyError(
                f"{who} must return a population of {usual.dtype}"
                f"[{'groups, ' * (usual.ndim - 1)}{len(population)}], not {_outline(state.population)}."
            )
        return state, _flags({Fault.NOT_CONSERVED: (kept != population).any()})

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
        rules: Any = run.rules
        if run.step_budgets.costs is not None:
            return self.mover.stored(self.mover.forbid(population, actions, rules.allowed))
        pulled, rested = ~rules.allowed[:, 0], ~rules.allowed[:, 1]
        pulls = jnp.where(rested, 0, jnp.where(pulled, visits.sum(1), visits[:, 1])).sum()
        extra = jnp.where(budget.exact, budget.pulls - pulls, jnp.minimum(budget.pulls - pulls, 0))
        rule = Switch(pulled, rested, extra, rules.rank)
        return self.mover.stored(self.mover.switch(population, actions, budget.arms, rule))

    def _audited(
        self, run: Run, budget: Budget, state: State, pair: noise.Words
    ) -> tuple[Decision, Outcome]:
        """Get the policy's decision, check it against the budget, and record every diagnostic."""
        (actions, memory), records = self._ask(run, state, budget, _key(pair, _POLICY))
        visits, negative, lost = self.mover.tally(state.population, actions, budget.arms)
        spent = self.mover.spent(run.step_budgets, state.population, actions, visits)
        broken = run.step_budgets.broken_by(spent, budget)
        is_excused = budget.least is not None and self.policy._seeks_feasibility
        faults = _flags(
            {
                Fault.NEGATIVE: negative,
                Fault.NOT_CONSERVED: lost,
                Fault.BUDGET: broken & (not is_excused),
            }
        )
        if run.rules is not None:
            asked, actions = actions, self._overrule(run, state.population, actions, visits, budget)
            visits = self.mover.tally(state.population, actions, budget.arms)[0]
            spent = self.mover.spent(run.step_budgets, state.population, actions, visits)
            if run.step_budgets.costs is None:
                # A number of pulls that even overruling misses could not be met by any policy.
                is_impossible = run.step_budgets.broken_by(spent, budget)
                faults = jnp.where(is_impossible, faults & ~int(Fault.BUDGET), faults)
            if "follows" in records:
                records = records | {
                    "follows": self.mover.still_following(records["follows"], asked, actions)
                }
        if run.rules is not None or is_excused:
            faults |= jnp.where(faults == 0, _unmet(run.step_budgets, spent, budget), 0)
        by_state = visits
        if run.step_budgets.costs is not None:
            by_state = visits.reshape(-1, self.mover.size, self.mover.choices)
            records = records | {"actions": by_state, "spent": spent}
        records = records | {"counts": by_state.sum(-1), "pulls": by_state[..., 1:].sum(-1)}
        return Decision(actions, memory), Outcome(visits, faults, records)

    def decide(
        self, run: Run, state: State, pair: noise.Words, time: Integer
    ) -> tuple[Decision, Outcome, Budget]:
        """Take a step without moving the arms. The only record is `follows`, if the policy gives it."""
        budget = run.step_budgets.draw(_key(pair, _BUDGET), time)
        decision, outcome = self._audited(run, budget, state, pair)
        follows = {"follows": outcome.records["follows"]} if "follows" in outcome.records else {}
        return decision, outcome._replace(records=follows), budget

    def observe(self, run: Run, state: State, moves: Int[Array, "C A S"]) -> State:
        """Tell the policy of the moves that led to `state`, and of their rewards."""
        assert run.rewards is not None
        seen = Observation(moves, earned(moves.sum(-1), run.rewards))
        memory = self.policy.observe(run.params, state, seen)
        _check_memory(f"{name_of(self.policy)}.observe", state.memory, memory)
        return state._replace(memory=memory)

    def step(
        self, run: Run, state: State, pair: noise.Words, time: Integer
    ) -> tuple[State, Outcome]:
        """Take a whole step. If the model has a discount, the visits are discounted."""
        decide = functools.partial(
            self._audited, run, run.step_budgets.draw(_key(pair, _BUDGET), time)
        )
        if observes(self.policy):
            (actions, memory), outcome = decide(state, pair)
            population, moves = self.mover.move_in_view(
                run.tables,
                state.population,
                actions,
                noise.branch(pair, MOVE),
                run.step_budgets.arms,
            )
            state = self.observe(run, State(population, memory), moves)
        else:
            state, outcome = self.mover.advance(run.tables, decide, state, pair)
        visits = run.step_budgets.discounted(outcome.visits, time)
        if run.rewards is not None and self.traced == (TOTAL_REWARD,):
            return state, Outcome(
                visits, outcome.faults, {TOTAL_REWARD: earned(visits, run.rewards).sum()}
            )
        if self.traced is True:
            names = [name for name in outcome.records if name not in ("follows", "regrouping")]
        else:
            kind = f"{name_of(self.policy)} diagnostic"
            names = [known_name(name, outcome.records, kind) for name in self.traced or ()]
        records = {name: jnp.asarray(outcome.records[name]) for name in names}
        return state, Outcome(visits, outcome.faults, records)


def _is_key(leaf: Any) -> bool:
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
