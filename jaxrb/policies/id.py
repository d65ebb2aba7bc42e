"""The ID policy (Algorithms 3 and 6 of the paper): arms take their ideal actions in order of ID.

The paper                       Here
S_t(i)                          states
pi*(1 | s)                      pull
The ideal action of arm i       ideal
The first N_t^pi* arms          conforms
A_t(i)                          actions
alpha N, and (1 - alpha) N      budget.pulls, and rests
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.model.base import Model, spec_of
from jaxrb.model.features import features
from jaxrb.policies.by_row import for_each_row, todays
from jaxrb.policies.fleet_id import FleetID
from jaxrb.policies.protocol import (
    MAX_LISTED_ARMS,
    Budget,
    Decision,
    Diagnostics,
    Policy,
    PolicyUndefined,
    State,
    Traits,
)
from jaxrb.policies.single_arm import (
    SingleArm,
    describe_following,
    describe_set,
    distance,
    single_arm,
)
from jaxrb.sampling.alias import bernoulli
from jaxrb.sampling.lanes import at_step
from jaxrb.sampling.linear import solve_with_pivoting
from jaxrb.sampling.selection import running_count
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.lp import Relaxation


def _in_order(
    pull: Float[Array, " S"], states: Int[Array, " N"], budget: Budget, key: PRNGKeyArray
) -> tuple[Decision, Diagnostics]:
    """Draw each arm's ideal action, and grant it unless the earlier IDs have used up the pulls or rests."""
    ids = jnp.arange(1, len(states) + 1)
    rests = budget.arms - budget.pulls

    # Line 2, action sampling.
    ideal = bernoulli(key, pull, states)

    # Lines 3 to 9, action rectification. Whichever limit is passed first decides for all the later arms.
    pulls_so_far = running_count(ideal)
    out_of_pulls = pulls_so_far > budget.pulls  # Lines 4 and 5: these later arms rest.
    out_of_rests = budget.exact & (ids - pulls_so_far > rests)  # Lines 7 and 8: these are pulled.
    actions = ~out_of_pulls & (ideal | out_of_rests)

    is_present = ids <= budget.arms
    conforms = is_present & ~out_of_pulls & ~out_of_rests
    diagnostics = describe_following(is_present & (actions == ideal), budget.arms)
    return Decision(actions), diagnostics | {"conforming": conforms.sum()}


@dataclasses.dataclass(frozen=True)
class TimedID(Policy):
    """The ID policy with a horizon, a discount or phases, where each step has its own ideal actions.

    It also serves a sparse arm, whose matrix W would be too large to describe a focus set by.
    """

    name = "id"
    per_arm = True
    traits = Traits(float64=False)

    def prepare_batch(
        self, bandit: Model, lp: AnyRelaxation
    ) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        solution = lp.solution
        return for_each_row(solution.policy[..., 1], solution.layout), lp.status

    def step(
        self, params: PyTree, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        chances = at_step(todays(params, budget.context), budget.step)
        return _in_order(chances, state.population, budget, key)


@dataclasses.dataclass(frozen=True)
class IDPolicy(Policy):
    """The ID policy on identical arms with a long-run average."""

    name = "id"
    per_arm = True
    serves = ("fleet", "horizon", "discount", "sparse", "phases", "total", "fairness")
    traits = Traits(float64=False)

    def prepare(self, bandit: Model, lp: Relaxation) -> SingleArm:
        return single_arm(spec_of(bandit), lp)

    def step(
        self, params: SingleArm, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        decision, diagnostics = _in_order(params.pull, state.population, budget, key)
        return decision, _describe_prefix(params, state.population, budget.arms) | diagnostics

    def for_model(self, model: Model) -> Policy:
        super().for_model(model)
        spec = spec_of(model)
        if not spec.budgets.counts_pulls:
            return FleetID().for_model(model)
        return TimedID() if features(spec) else self

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        if arms > MAX_LISTED_ARMS:
            raise PolicyUndefined(f"id runs at most {MAX_LISTED_ARMS:,} arms; use block-id beyond")
        return self


def _describe_prefix(arm: SingleArm, states: Int[Array, " C"], arms: Int[Array, ""]) -> Diagnostics:
    """Describe the focus set of the paper's analysis, which is the first N m_d arms."""
    sizes = jnp.arange(len(states) + 1)
    prefixes = jnp.cumsum(jax.nn.one_hot(states, len(arm.pull), dtype=states.dtype), axis=0)
    prefixes = jnp.pad(prefixes, ((1, 0), (0, 0)))
    envelope = jax.lax.cummax(jax.vmap(partial(distance, arm))(prefixes))
    pull_norm = jnp.sqrt((arm.pull * solve_with_pivoting(arm.weights, arm.pull)).sum())
    size = jnp.where(
        pull_norm * envelope <= arm.beta * (arms - sizes).astype(float), sizes, 0
    ).max()
    described = describe_set(arm, prefixes[size], arms)
    described |= {"m_d": described["focus_size"], "h_id": envelope[size] / arms.astype(float)}
    # Without W there is no such set.
    return {
        name: jnp.where(jnp.isnan(arm.lambda_w), jnp.nan, x.astype(float))
        for name, x in described.items()
    }


ID = IDPolicy()
