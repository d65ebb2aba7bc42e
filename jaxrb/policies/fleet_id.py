"""The ID policy with reassignment (Zhang, Hong and Wang, 2025), for fleets.

Each arm draws an ideal action from its type's optimal policy. The longest prefix of IDs that fits every
budget takes them, and the other arms take action 0.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped, UInt32

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.schedule import Layout
from jaxrb.model.spec import Spec
from jaxrb.policies.by_row import ByRow, for_each_phase, for_each_row, todays
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State, Traits
from jaxrb.policies.single_arm import describe_following
from jaxrb.sampling.alias import alias_table, categorical
from jaxrb.sampling.lanes import array_module, at_step, contract, lookup
from jaxrb.sampling.selection import fitting_prefix
from jaxrb.solvers.answers.views import AnyRelaxation

_NEIGHBOURS = 32


class IdealActions(NamedTuple):
    """What the ID policy needs to know of a fleet.

    Attributes:
        policy: The alias tables of each step's optimal policy.
        costs: The cost of each place and action.
        kind: The type of each place.
        spenders: Whether a place's type spends at least a quarter of an arm's share of an active
            budget.
        stretch: The paper's d. Every run of so many IDs holds a spender of each active budget.
    """

    policy: UInt32[HostOrDevice, "*B H C width"] | ByRow
    costs: Float[HostOrDevice, "*B K cells"] | ByRow
    kind: Int[HostOrDevice, "*B C"]
    spenders: Bool[HostOrDevice, "*B K C"]
    stretch: Float[HostOrDevice, "*B"]


def ideal_actions(
    spec: Spec,
    policy: Float[HostOrDevice, "B H C A"],
    occupancy: Float[HostOrDevice, "B H C A"],
    layout: Layout | None,
) -> IdealActions:
    """Prepare a flat batch, given the policy and the occupancy of its LP or of a device's plan."""
    xp = array_module(policy, spec.rewards)
    kinds = spec.num_budgets
    usual = spec.averaged().budgets
    amounts = xp.maximum(usual.amounts[:, : policy.shape[1]].mean(1), 1e-30)[..., None]
    by_type = (spec.by_type(x) for x in (occupancy.mean(1), usual.costs))
    usage = contract("btsa,btsak->bkt", *by_type) / amounts
    usage = xp.where((usage * spec.weights[:, None]).sum(-1, keepdims=True) >= 0.5, usage, 0)
    spenders = xp.repeat(usage >= 0.25, spec.num_states, -1)
    stretch = xp.ceil(xp.maximum(4 * usage.max((1, 2)) - 1, 1) * kinds)
    costs = for_each_phase(
        spec, lambda x: x.budgets.costs.reshape(*x.batch_shape, -1, kinds).swapaxes(-2, -1)
    )
    kind = np.broadcast_to(np.arange(spec.num_places) // spec.num_states, spenders[:, 0].shape)
    return IdealActions(for_each_row(alias_table(policy), layout), costs, kind, spenders, stretch)


def _taking_turns(kinds: Int[Array, " N"], arms: Int[Array, ""]) -> Int[Array, " N"]:
    """Order the arms so that each type is spread evenly, from its own start. Padding comes last."""
    number = jnp.arange(len(kinds))
    kinds, order = jax.lax.sort_key_val(
        jnp.where(number < arms, kinds, jnp.iinfo(kinds.dtype).max), number
    )
    first, end = (
        jnp.searchsorted(kinds, kinds, side).astype(number.dtype) for side in ("left", "right")
    )
    # Neighbouring types start together, so that their tables are read in order.
    start = ((kinds // _NEIGHBOURS).astype(jnp.uint32) * np.uint32(0x9E3779B9) >> 8).astype(
        float
    ) / 2**24
    turn = ((number - first).astype(float) + start) / (end - first).astype(float)
    return order[jnp.argsort(jnp.where(number < arms, turn, 2))]


@dataclasses.dataclass(frozen=True)
class FleetID(Policy):
    name = "id"
    per_arm = True
    needs = ("no forced spending",)  # It rests the arms that do not fit.
    traits = Traits(float64=False)

    def prepare_batch(
        self, bandit: Model, lp: AnyRelaxation
    ) -> tuple[IdealActions, Shaped[np.ndarray, " B"]]:
        solution = lp.solution
        return ideal_actions(
            spec_of(bandit), solution.policy, solution.occupancy, solution.layout
        ), lp.status

    def line_up(
        self, params: IdealActions, population: Int[Array, " N"], arms: Int[Array, ""]
    ) -> Int[Array, " N"]:
        """Begin each stretch of IDs with a spender of each active budget, and let the types take
        turns.

        The paper orders the other arms at random, which would set each replication apart for good.
        """
        order = _taking_turns(params.kind[population], arms)
        population = population[order]
        stretches = jnp.floor(arms.astype(float) / params.stretch)
        rest = jnp.arange(len(population)) < arms
        stretch = jnp.full(population.shape, jnp.inf)
        for spenders in params.spenders:
            candidates = rest & spenders[population]
            number = jnp.cumsum(candidates).astype(float) - 1
            chosen = candidates & (number < stretches)
            rest = rest & ~chosen
            stretch = jnp.where(chosen, number, stretch)
        among_rest = (jnp.cumsum(rest).astype(float) - 0.5) / jnp.maximum(rest.sum(), 1).astype(
            float
        )
        return order[jnp.argsort(jnp.where(rest, among_rest * stretches, stretch))]

    def step(
        self, params: IdealActions, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        places = state.population
        ids = jnp.arange(len(state.population))
        table = at_step(todays(params.policy, budget.context), budget.step)
        costs = todays(params.costs, budget.context)
        ideal = categorical(key, table, places)
        cells = places * (costs.shape[1] // len(table)) + ideal
        prefix, _ = fitting_prefix(jnp.stack([lookup(own, cells) for own in costs]), budget.pulls)
        actions = jnp.where(ids < prefix, ideal, 0)
        diagnostics = describe_following((ids < budget.arms) & (actions == ideal), budget.arms)
        return Decision(actions), diagnostics | {"conforming": jnp.minimum(prefix, budget.arms)}
