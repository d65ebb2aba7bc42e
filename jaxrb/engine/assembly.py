"""Assemble the inputs of a run from a `Spec`. Every way into the engine goes through `assemble`."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrb.engine.deadlines import Deadlines, deadlines_of
from jaxrb.engine.movers import Mover
from jaxrb.engine.quota import Quota, costs_by_cell, quota_for
from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.records import STATIC, pytree
from jaxrb.model.schedule import Schedule
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import Budget, Context
from jaxrb.sampling.lanes import array_module, at_step


class ForbiddenActions(NamedTuple):
    """The actions that a model allows, and the order in which places get a pull that is left over."""

    allowed: Bool[HostOrDevice, "... C A"]
    rank: Int[HostOrDevice, "*B _"] | None


class Payments(NamedTuple):
    """The rewards; and, if there is one, the terminal reward and the horizon after which it is paid."""

    rewards: Float[HostOrDevice, "... C A"]
    terminal: Float[HostOrDevice, "*B C"] | None
    horizon: Int[HostOrDevice, "*B"] | None


@pytree
@dataclasses.dataclass(frozen=True)
class Run:
    """The inputs that stay fixed during a run. What a program does not need is None.

    With phases, the tables, the quota's limits, the costs, the allowed actions and the rewards have an axis
    of those after the runs', until `at` picks one.

    Attributes:
        params: What the policy prepared.
        tables: What the mover draws from.
        quota: What may be spent at each step.
        costs: The cost of each place and action, unless the pulls are simply counted.
        decay: The logarithm of the discount.
        forbidden: What is needed to overrule forbidden actions.
        payments: The rewards, if they are observed or recorded on the device.
        seed: A pair of 32-bit words.
        schedule: The sequence of the phases.
        deadlines: What is needed to keep the rule `max_wait`.
        pace: The share of what is left of a total budget that each step gets; NaN for the other budgets.
        counters: The number of values that the counter of any rules has.
        counts_pulls: As in `Budgets`.
    """

    params: PyTree
    tables: PyTree
    quota: Quota
    costs: Float[HostOrDevice, "... K cells"] | None
    decay: Float[HostOrDevice, "*B"] | None
    forbidden: ForbiddenActions | None
    payments: Payments | None
    seed: Any
    schedule: Schedule | None
    deadlines: Deadlines | None
    pace: Float[HostOrDevice, "*B H K"] | None
    counters: int = dataclasses.field(metadata=STATIC)
    counts_pulls: bool = dataclasses.field(metadata=STATIC)

    def seeded(self, seed: Any) -> Self:
        return dataclasses.replace(self, seed=seed)

    def budget(self, key: PRNGKeyArray, context: Context) -> Budget:
        """Draw one run's budget for a step, once `at` has picked its phase."""
        budget = self.quota.draw(key, context)
        if self.pace is None or self.costs is None:
            return budget
        share = at_step(self.pace, context.step)
        # Half a pull is added, so that on average the share is not rounded down.
        half = jnp.where(self.costs > 0, self.costs, jnp.inf).min(1) / 2
        paced = jnp.minimum(share * context.left + half, context.left)
        return budget._replace(pulls=jnp.where(jnp.isnan(share), budget.pulls, paced))

    def at(self, context: Context) -> Self:
        """Keep only the arrays of one run's present phase. The result has no phases."""
        if self.schedule is None:
            return self

        def todays(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda array: at_step(array, context.phase), tree)

        quota = self.quota
        down, up, chance = todays((quota.down, quota.up, quota.chance))
        forbidden = self.forbidden
        payments = self.payments
        deadlines = self.deadlines
        return dataclasses.replace(
            self,
            tables=todays(self.tables),
            quota=quota._replace(down=down, up=up, chance=chance),
            costs=todays(self.costs),
            forbidden=forbidden and forbidden._replace(allowed=todays(forbidden.allowed)),
            payments=payments and payments._replace(rewards=todays(payments.rewards)),
            deadlines=deadlines and deadlines._replace(pulls=todays(deadlines.pulls)),
            schedule=None,
        )


def _tables(mover: Mover, spec: Spec, instances: Int[np.ndarray, " runs"] | None) -> PyTree:
    if spec.kernel.is_sparse:  # All the instances have the same moves.
        runs = np.shape(instances) if instances is not None else ()
        tables = mover.tables(spec.kernel.rows)
        return jax.tree.map(lambda table: np.broadcast_to(table, (*runs, *table.shape)), tables)
    rows = mover.rows(spec.kernel)
    copies: Any = 0
    if instances is not None:
        distinct, copies = np.unique(instances, return_inverse=True)
        rows = rows[distinct]
    tables = mover.tables(rows.reshape(-1, *rows.shape[-3:]))
    lead = rows.shape[:-3] if instances is not None else (1, *spec.phase_axis)
    return jax.tree.map(lambda table: table.reshape(*lead, *table.shape[1:])[copies], tables)


def quota_of(spec: Spec, arms: Integer, is_forced: bool) -> Quota:
    """Scale a model's budgets to N arms, in each of its phases."""
    if spec.schedule is None:
        return quota_for(spec.budgets, arms, is_forced)
    quota = quota_for(spec.budgets, array_module(arms).asarray(arms)[..., None], is_forced)
    return quota._replace(arms=quota.arms[..., 0], exact=quota.exact[..., 0])


def pace_of(
    spec: Spec, planned: Float[np.ndarray, "*B H K"], spare: Any
) -> Float[np.ndarray, "*B H K"]:
    """Return each step's share of what is left of a total budget. `spare` is what the plan never spends."""
    from_now_on = np.flip(np.flip(planned, -2).cumsum(-2), -2)
    return np.where(
        spec.budgets.is_total, (planned + spare + 1e-12) / (from_now_on + spare + 1e-12), np.nan
    )


def assemble(
    spec: Spec,
    arms: Integer,
    mover: Mover | None,
    params: PyTree = None,
    rank: Any = None,
    pace: Any = None,
    *,
    overrules: bool,
    pays: bool = True,
    instances: Int[np.ndarray, " runs"] | None = None,
) -> Run:
    """Gather what one run needs, or several side by side. Its seed is still to be given.

    Args:
        spec: One instance or, with `instances`, a flat batch.
        arms: The number of arms in each run.
        mover: The mover, or None for real arms, which do their own moving.
        params: What the policy prepared for each run.
        rank: For identical arms, the order in which states make up for a forbidden action.
        pace: How a total budget is spread over the steps. By default that is evenly.
        overrules: Whether forbidden actions are to be overruled.
        pays: Whether the rewards are needed on the device.
        instances: The instance of each run.
    """
    tables = None if mover is None else _tables(mover, spec, instances)
    # This is asked of the whole batch, so that all its tiles share one program.
    is_forced = spec.forces_spending
    own = spec if instances is None else spec[instances]
    batch = own.batch_shape
    objective = spec.objective
    horizon = None if own.terminal is None else np.full(batch, objective.horizon)
    quota = quota_of(own, arms, is_forced)
    if pace is None and spec.budgets.is_total.any():
        pace = pace_of(spec, np.ones((*batch, objective.steps, spec.num_budgets)), 0)
    return Run(
        params=params,
        tables=tables,
        quota=quota,
        costs=None if spec.budgets.counts_pulls else costs_by_cell(own.budgets),
        decay=np.full(batch, np.log(objective.discount)) if objective.discount else None,
        forbidden=ForbiddenActions(own.allowed, rank) if overrules else None,
        payments=Payments(own.rewards, own.terminal, horizon) if pays else None,
        seed=None,
        schedule=own.schedule,
        deadlines=deadlines_of(own, quota) if overrules else None,
        pace=pace,
        counters=1 if spec.counters is None else len(spec.counters),
        counts_pulls=spec.budgets.counts_pulls,
    )


def in_precision(tree: PyTree, float64: bool) -> PyTree:
    """Cast a pytree of host arrays to the 32 or 64 bits in which a program runs."""
    kinds = {"f": np.float64, "i": np.int64} if float64 else {"f": np.float32, "i": np.int32}

    def narrow(leaf: HostOrDevice) -> np.ndarray:
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype(kinds.get(array.dtype.kind, array.dtype), copy=False)

    return jax.tree.map(narrow, tree)
