"""Run the engine's decision step on real arms, which do their own moving."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from jaxrb.backends import refuse_if_forked
from jaxrb.control.assignment import Assignment, CountedArms, deal, real_population
from jaxrb.control.best_choice import best_choice
from jaxrb.control.estimates import estimate_of
from jaxrb.control.lessons import new_positions, types_of
from jaxrb.control.memory import Memory
from jaxrb.control.situation import Estimate, Situation
from jaxrb.engine.assembly import Run, assemble, in_precision
from jaxrb.engine.audit import Fault
from jaxrb.engine.choice import mover_for, needs_float64, policy_for
from jaxrb.engine.preparation import Preparation
from jaxrb.engine.step import Engine, leaf_like, leaf_on_host
from jaxrb.learners.base import Learner
from jaxrb.learners.model_based import ModelBased
from jaxrb.model.base import written_out
from jaxrb.model.errors import OK, InputError, warn
from jaxrb.policies.allocation.scores import may_be_needed, scores_of_solution
from jaxrb.policies.protocol import (
    Budget,
    Context,
    Policy,
    PolicyUndefined,
    State,
    is_same,
    name_of,
    undefined_here,
)

Places = Int[np.ndarray, " N"]


class Decided(NamedTuple):
    """A decision for the arms in order of seniority, and the memory that it leaves."""

    assignment: Assignment
    records: dict[str, np.ndarray]
    budget: Budget
    memory: Memory
    estimate: Estimate | None


class _Programs:
    """An engine's `init`, `observe` and `decide`, compiled."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.start = jax.jit(functools.partial(engine.init))
        self.observe = jax.jit(functools.partial(engine.observe))
        self.decide = jax.jit(functools.partial(engine.decide))
        self._has_a_row_per_arm: list[bool] | None = None

    def has_a_row_per_arm(self, run: Run, first: np.ndarray) -> list[bool]:
        """Say which arrays of the policy's memory grow with the number of arms."""
        if self._has_a_row_per_arm is None:
            longer = np.pad(first, (0, self.engine.mover.capacity))
            few, many = (
                jax.tree.leaves(self.start.eval_shape(run, x)[0].memory) for x in (first, longer)
            )
            self._has_a_row_per_arm = [x.shape != y.shape for x, y in zip(few, many, strict=True)]
        return self._has_a_row_per_arm


class Decider:
    """A policy that is prepared and compiled for one number of arms, mix of types and budget."""

    policy: Policy
    situation: Situation
    preparation: Preparation
    _programs: _Programs

    def __init__(
        self,
        policy: Policy,
        situation: Situation,
        arms: int,
        pulls: ArrayLike | None,
        last: "Decider | None",
    ) -> None:
        """Reuse what still serves of the `last` decider's preparation and programs."""
        refuse_if_forked()
        self.situation = situation
        model = situation.model[0]
        try:
            self.policy = policy_for(policy, model, arms, real=True)
            last = last if last is not None and is_same(last.policy, self.policy) else None
            if last is not None and last.situation is situation:
                self.preparation = last.preparation
            else:
                self.preparation = situation.prepare(self.policy)
            if self.preparation.status != OK:
                raise PolicyUndefined(self.preparation.status)
        except PolicyUndefined as reason:
            raise undefined_here(name_of(policy), reason) from None

        # Nothing is moved, so a policy on counts takes the mover that is the same for every N.
        spec = situation.spec[0]
        self._float64 = needs_float64(self.policy, arms)
        mover = mover_for(self.policy, spec, arms if self.policy.per_arm else None)
        if last is not None and last._programs.engine.mover == mover:
            self._programs = last._programs
        else:
            self._programs = _Programs(Engine(self.policy, mover))
        params, rank, _, pace = self.preparation
        run = assemble(spec, arms, None, params, rank, pace, overrules=spec.forbids)
        if (
            pulls is not None and spec.budgets.counts_pulls
        ):  # An alpha cannot stand for none or all.
            run = dataclasses.replace(
                run, quota=run.quota.fixed_at(min(int(np.asarray(pulls)), arms))
            )
        self._run: Run = in_precision(run, self._float64)

    def left_of_totals(self, spent: list[float]) -> Float[np.ndarray, " K"]:
        """Return a `Context.left`, given what has been spent."""
        left = np.maximum(self._run.quota.down.most[0] - np.array(spent), 0)
        return np.where(self.situation.spec.budgets.is_total, left, np.inf)

    def first_order(self, places: Places, rng: np.random.Generator) -> Int[np.ndarray, " N"]:
        """Rank the first arms by seniority: as given, unless the policy has an order of its own."""
        as_given = np.arange(len(places))
        shuffled = rng.permutation(len(places))
        if not self.policy.per_arm or type(self.policy).line_up is Policy.line_up:
            return as_given
        population = real_population(self._programs.engine.mover, places[shuffled], rng).first()
        with jax.enable_x64(self._float64):
            arguments = self._run.params, population, self._run.quota.arms
            order = self.policy.line_up(*jax.tree.map(jnp.asarray, arguments))
        return as_given if order is None else shuffled[np.asarray(order)[: len(places)]]

    def _recall(
        self, run: Run, arms: CountedArms, memory: Memory, kept: Int[np.ndarray, " kept"]
    ) -> tuple[State, np.ndarray, int]:
        """Return the policy's state, each arm's group, and the number of groups.

        The arms that were `kept` carry on from the memory, and the others start as at a first step.
        """
        first = in_precision(arms.first(), self._float64)
        fresh, _ = self._programs.start(run, first)
        leaves, structure = jax.tree.flatten(fresh.memory)
        groups, group_count = arms.groups_in(np.asarray(fresh.population))
        fits = group_count == memory.group_count and len(leaves) in (0, len(memory.leaves))
        if memory.steps and not fits:
            warn("The policy keeps another kind of memory for this N or model, and starts afresh.")
        elif memory.steps:
            groups[: len(kept)] = memory.groups[kept]
            for i, is_by_arm in enumerate(
                self._programs.has_a_row_per_arm(run, first) if leaves else ()
            ):
                stored = memory.leaves[i]
                if is_by_arm:
                    stored = np.concatenate([stored[kept], leaf_on_host(leaves[i])[len(kept) :]])
                elif isinstance(self.policy, Learner) and memory.last is not None:
                    stored = self._for_todays_types(stored, memory.last.types)
                if stored.shape != leaf_on_host(leaves[i]).shape and not is_by_arm:
                    raise InputError(
                        "The memory is for a model of another shape. Use another file to start afresh."
                    )
                leaves[i] = leaf_like(leaves[i], stored)
        population = in_precision(arms.population(groups, group_count), self._float64)
        return State(population, jax.tree.unflatten(structure, leaves)), groups, group_count

    def _for_todays_types(self, by_type: np.ndarray, old_types: list[str]) -> np.ndarray:
        """Reorder an array of a learner's memory by the model's present types. New types begin at zero."""
        positions = new_positions(old_types, types := types_of(self.situation.model))
        if gone := int((positions < 0).sum()):
            warn(
                f"What was learned of {gone:,} of the types is forgotten, since the model no longer has them."
            )
        reordered = np.zeros((len(types), *by_type.shape[1:]), by_type.dtype)
        reordered[positions[positions >= 0]] = by_type[positions >= 0]
        return reordered

    def _optimal(
        self, places: Places, actions: Places, budget: Budget, rng: np.random.Generator
    ) -> Places | None:
        """Replace the device's answer to a fleet's knapsack by the best one. Return None if none fits."""
        now = self.situation.plan_at(budget.context)
        spec = self.situation.spec.stage(int(budget.context.phase))
        limits = np.asarray(budget.pulls, float)
        (costs,) = spec.budgets.costs
        scores = scores_of_solution(now)
        gains = scores.gains(spec)
        is_useful = (gains > 0) | scores.must_act | may_be_needed(spec)[:, None]
        gains = np.where(is_useful, gains, -np.inf)[0, 0]
        if budget.least is not None:
            costs = np.concatenate([costs, -costs], -1)
            limits = np.r_[limits, -np.asarray(budget.least, float)]
        given = np.bincount(places * gains.shape[1] + actions, minlength=gains.size).reshape(
            gains.shape
        )
        if (found := best_choice(gains, costs, limits, given)) is None:
            return None
        best, shortfall = found
        if shortfall:
            warn(
                f"The list could not be proven the best in the time allowed. Another could gain up to "
                f"{shortfall:.2g} more, against this one's {gains[best > 0] @ best[best > 0]:.4g}."
            )
        return actions if (best == given).all() else deal(rng, places, best)

    def decide(
        self,
        places: Places,
        memory: Memory,
        context: Context,
        kept: Int[np.ndarray, " kept"],
        moves: Int[np.ndarray, "C A S"] | None,
        rng: np.random.Generator,
    ) -> Decided:
        """Choose an action for each arm. The arms are in order of seniority, the `kept` ones first.

        A policy that observes is first told of the `moves` since its last decision.
        """
        refuse_if_forked()
        seed, step_words = map(tuple, rng.integers(2**32, size=(2, 2), dtype=np.uint32))
        step = self.situation.spec.objective.planned_step(int(context.step))
        context = in_precision(context._replace(step=step), self._float64)
        run = self._run.seeded(seed)
        arms = real_population(self._programs.engine.mover, places, rng)
        with jax.enable_x64(self._float64):
            state, groups, group_count = self._recall(run, arms, memory, kept)
            if moves is not None:
                state = self._programs.observe(
                    run.at(context), state, in_precision(moves, self._float64)
                )
            decision, outcome, budget = self._programs.decide(run, state, step_words, context)
            estimate = None
            if isinstance(self.policy, ModelBased):
                estimate = estimate_of(
                    self.policy,
                    written_out(self.situation.model[0]),
                    run.params,
                    state.memory,
                    context.step,
                )
        fault = Fault(int(outcome.faults))
        # The exact knapsack knows nothing of the arms that fall due later.
        is_improved = self.policy.traits.maximises_gains and not self.situation.spec.max_wait
        if fault and not (is_improved and fault.is_unmeetable_budget):
            raise fault.error(self.policy, "on these arms", self.situation.spec)
        actions = np.asarray(decision.actions)
        follows = np.asarray(outcome.records.get("follows", np.zeros_like(actions)))
        assignment = arms.assign(groups, actions, follows)
        if (
            is_improved
            and (best := self._optimal(places, assignment.actions, budget, rng)) is not None
        ):
            assignment = assignment._replace(actions=best)
        elif fault:
            raise fault.error(self.policy, "on these arms", self.situation.spec)
        memory = memory._replace(
            steps=memory.steps + 1,
            groups=assignment.groups,
            group_count=group_count,
            leaves=list(map(leaf_on_host, jax.tree.leaves(decision.memory))),
        )
        return Decided(assignment, jax.device_get(outcome.records), budget, memory, estimate)
