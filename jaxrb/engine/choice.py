"""Choose the form of a policy that runs, the mover that moves its arms, and its precision."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxrb.engine import counts, likeliest
from jaxrb.engine.assembly import quota_of
from jaxrb.engine.deadlines import shortage_in_words
from jaxrb.engine.jumps import JumpMover
from jaxrb.engine.movers import ArmListMover, BinomialChainMover, CountMover, Mover
from jaxrb.engine.quota import inexact_budgets
from jaxrb.engine.sparse_movers import (
    FactoredListMover,
    SparseCountMover,
    SparseJumpMover,
    SparseListMover,
)
from jaxrb.model.base import Model, spec_of
from jaxrb.model.factored_kernel import FactoredKernel
from jaxrb.model.labels import resource_labels
from jaxrb.model.sparse import NEEDS_DENSE
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.policies.protocol import MAX_LISTED_ARMS, Policy, PolicyUndefined, observes
from jaxrb.sampling.quantiles import SINGLE_PRECISION_LIMIT
from jaxrb.sampling.selection import WORD

# These are nanoseconds on one core: for a binomial draw, for moving an arm, and for each cell that
# an arm is compared with.
_DRAW_COST = 10.0
_ARM_COST = 5.5
_LINE_COST = 0.08
_COST_WITH_STRAYS = 1.4  # A binomial of a shortened chain stands for so many of a whole one.
# These are jumps in one unit of time: the most that a 32-bit clock can tell apart, and the most
# that are allowed.
_JUMPS_IN_32_BITS = 10**5
MAX_JUMPS = 10**7


def _jumps(spec: Spec, arms: int) -> float:
    """Return the most jumps that N arms can make in a unit of time, or 0 if that is not known."""
    fastest = spec.kernel.fastest
    if fastest is None or is_traced(fastest):
        return 0.0
    return arms * float(np.max(fastest))


def _check_sparse_run(policy: Policy, arms: int | None) -> None:
    if observes(policy):
        raise PolicyUndefined(f"a policy that observes its moves {NEEDS_DENSE}")
    if (arms or 0) > MAX_LISTED_ARMS:
        raise PolicyUndefined(f"a sparse model runs at most {MAX_LISTED_ARMS:,} arms")


def check_max_wait(spec: Spec, arms: int | None) -> None:
    if spec.budgets.is_total.any():
        raise PolicyUndefined("max_wait cannot be promised under a total budget, which may run out")
    if arms is None or is_traced(spec):
        return
    spec = jax.tree.map(np.asarray, spec)
    if shortage := shortage_in_words(spec, quota_of(spec, np.full(spec.batch_shape, arms), True)):
        raise PolicyUndefined(shortage)


def policy_for(policy: Policy, model: Model, arms: int | None, real: bool = False) -> Policy:
    """Return the form of a policy for this model and, if it is known, this N.

    Raises:
        PolicyUndefined: If there is none.
    """
    policy = policy.for_model(model)
    spec = spec_of(model)
    budgets = spec.budgets
    needs_a_unit = (
        not budgets.counts_pulls and budgets.is_exact.any() and not is_traced(budgets.costs)
    )
    if needs_a_unit and (wrong := inexact_budgets(budgets)).any():
        raise PolicyUndefined(
            f"{resource_labels(spec)[np.argwhere(wrong)[0, -1]]!r} is exact, but its costs are "
            "not multiples of "
            "any unit, so they cannot add up to it on a step. Round the costs, or give a floor and a ceiling"
        )
    if arms is not None:
        policy = policy.for_size(arms, spec.num_places, real)
    if spec.kernel.is_sparse:
        _check_sparse_run(policy, arms)
    if spec.max_wait:
        check_max_wait(spec, arms)
    if spec.objective.is_continuous and observes(policy):
        raise PolicyUndefined(
            "a policy that observes its moves needs discrete time, and the model has rates"
        )
    if spec.objective.is_continuous and not real:
        if policy.per_arm:
            raise PolicyUndefined(
                "continuous time runs on counts, and this policy keeps a list of arms"
            )
        if (jumps := _jumps(spec, arms or 0)) > MAX_JUMPS:
            raise PolicyUndefined(
                f"{arms:,} arms may jump {jumps:.2g} times in a unit of time, and the limit is "
                f"{MAX_JUMPS:.0e}: use fewer arms, or a shorter unit"
            )
    return policy


def needs_float64(policy: Policy, arms: int, spec: Spec | None = None) -> bool:
    """Say whether a run needs 64 bits: for counts beyond a million, or as the policy or JAX asks."""
    wanted = policy.traits.float64
    large = arms > SINGLE_PRECISION_LIMIT and not policy.per_arm
    large |= spec is not None and _jumps(spec, arms) > _JUMPS_IN_32_BITS
    return large or (bool(jax.enable_x64.value) if wanted is None else wanted)


def _rounded_up(arms: int, multiple: int) -> int:
    return -(-arms // multiple) * multiple


def _sparse_mover(policy: Policy, spec: Spec, arms: int | None) -> Mover:
    size = spec.num_states
    if spec.objective.is_continuous and not policy.per_arm:
        return SparseJumpMover(size, 2, size, decay=float(np.log(spec.objective.discount_factor)))
    kind = SparseListMover if policy.per_arm else SparseCountMover
    return kind(size, 2, size, _rounded_up(arms or MAX_LISTED_ARMS, WORD))


def _list_mover(spec: Spec, arms: int) -> Mover:
    numbered = not spec.budgets.counts_pulls
    costs = spec.budgets.costs
    is_flat = numbered and not is_traced(costs) and not np.ptp(np.asarray(costs), axis=-3).any()
    sizes = (spec.num_places, spec.num_actions, spec.num_states, _rounded_up(arms, WORD))
    if isinstance(spec.kernel, FactoredKernel):
        return FactoredListMover(*sizes, numbered, is_flat, spec.kernel.following)
    return ArmListMover(*sizes, numbered, is_flat)


def choose_movers(
    policy: Policy, spec: Spec, arms: int | None, overruled: bool = False, may_shorten: bool = False
) -> list[tuple[Mover, Int[np.ndarray, " _"]]]:
    """Sort a batch's instances by their cheapest mover. `arms` is None if N is traced.

    Each instance is judged by its own numbers alone, so its results do not depend on its neighbours.
    `may_shorten` allows the `LikeliestMover`, which suits only a CPU.
    """
    if spec.kernel.is_sparse:
        return [(_sparse_mover(policy, spec, arms), np.arange(np.size(spec.kernel.ticks)))]
    count = math.prod(spec.batch_shape)
    every = np.arange(count)
    if policy.per_arm:
        assert arms is not None
        return [(_list_mover(spec, arms), every)]
    *_, places, choices, size = spec.kernel.rows.shape
    transitions: Any = spec.kernel.rows.reshape(count, -1, places, choices, size)
    traits = policy.traits
    known = not isinstance(transitions, jax.core.Tracer)
    if spec.objective.is_continuous:
        decay = float(np.log(spec.objective.discount_factor))
        return [(JumpMover(places, choices, size, decay=decay), every)]
    one_split = traits.splits_one_state and not overruled and (places, choices) == (size, 2)
    chains = BinomialChainMover(places, choices, size, one_split=one_split)
    draws = np.full(count, float(chains.draws))
    if known:
        sparse = counts.SPARSE_COST * np.count_nonzero(np.asarray(transitions), (2, 3, 4)).max(1)
        draws = np.where(2 * sparse < draws, sparse, draws)
    strays = np.full(count, np.inf)
    is_small = likeliest.FEWEST_STATES <= size <= likeliest.MOST_STATES
    if (
        may_shorten
        and arms
        and is_small
        and (places, choices) == (size, 2)
        and not observes(policy)
    ):
        shortened = likeliest.LikeliestMover(places, choices, size, one_split=one_split)
        fewer_draws = _COST_WITH_STRAYS * shortened.draws
        by_phase = likeliest.share_of_strays(transitions.reshape(-1, places, choices, size))
        strays = np.where(fewer_draws < draws, arms * by_phase.reshape(count, -1).max(1), np.inf)
        draws = np.where(strays <= likeliest.MOST_STRAYS, fewer_draws, draws)
    each = _ARM_COST + _LINE_COST * traits.groups * places * choices
    by_arms = (arms or np.inf) * each < _DRAW_COST * traits.groups * draws
    by_likeliest = (strays <= likeliest.MOST_STRAYS) & ~by_arms
    by_chains = ~(by_likeliest | by_arms)
    chosen: list[tuple[Mover, np.ndarray]] = []
    if arms and by_arms.any():
        chosen.append((CountMover(places, choices, size, _rounded_up(arms, 8)), every[by_arms]))
    if by_likeliest.any():
        # A tile waits for its run with the most strays, so instances with as many go together.
        chosen.append((shortened, every[by_likeliest][np.argsort(strays[by_likeliest])]))
    if by_chains.any():
        packed = chains
        if known:
            packed = chains.packed(
                np.asarray(transitions)[by_chains].reshape(-1, places, choices, size)
            )
        chosen.append((packed, every[by_chains]))
    return chosen


def mover_for(policy: Policy, spec: Spec, arms: int | None, overruled: bool = False) -> Mover:
    """Return the cheapest mover for a single instance."""
    return choose_movers(policy, spec, arms, overruled)[0][0]
