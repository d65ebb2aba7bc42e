"""Prepare a policy on the host, for a batch in which some instances may have no solution."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree, Shaped

from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import OK
from jaxrb.policies.protocol import Policy
from jaxrb.solvers.answers.solution import is_infeasible
from jaxrb.solvers.answers.views import AnyRelaxation, LPNeeded, Unsolved
from jaxrb.solvers.arms.indices import ranks


class Preparation(NamedTuple):
    """A policy's parameters for each of B instances.

    Attributes:
        params: What the policy prepared. Where `status` is not "ok", they are another instance's.
        rank: The order of the states by LP index, for correcting forbidden actions.
        status: "ok", or the reason why the policy cannot run.
    """

    params: PyTree
    rank: Int[np.ndarray, "B C"] | None
    status: Shaped[np.ndarray, " B"]

    def take(self, rows: Any) -> "Preparation":
        return jax.tree.map(lambda leaf: leaf[rows], self)


def _ranks(model: Model, lp: AnyRelaxation | None) -> Int[np.ndarray, "B C"] | None:
    spec = spec_of(model)
    if not spec.budgets.counts_pulls:  # A fleet's forbidden actions become the first allowed one.
        return None
    if lp is None:
        return ranks(np.zeros((len(spec), spec.num_states)))
    return ranks(lp.solution.advantages[:, 0, :, 1])


def prepare_without_lp(policy: Policy, model: Model) -> Preparation | None:
    """Prepare a policy on a flat batch, or return None if the policy turns out to use the LP."""
    try:
        params, status = policy.prepare_batch(model, Unsolved())
    except LPNeeded:
        return None
    return Preparation(params, _ranks(model, None), status.astype(object))


def prepare_policy(policy: Policy, model: Model, lp: AnyRelaxation) -> Preparation:
    """Prepare a policy on a flat batch. Where the LP failed, only a policy that needs none can run."""
    solved = np.flatnonzero(lp.status == OK)
    status = lp.status.copy()
    params = None
    if len(solved) == len(status):
        params, status[:] = policy.prepare_batch(model, lp)
    elif (unaided := prepare_without_lp(policy, model)) is not None:
        params = unaided.params
        status = np.where(is_infeasible(status), status, unaided.status)
    elif len(solved):
        params, status[solved] = policy.prepare_batch(model[solved], lp[solved])
        nearest = np.minimum(np.searchsorted(solved, np.arange(len(status))), len(solved) - 1)
        params = jax.tree.map(lambda leaf: leaf[nearest], params)
    return Preparation(params, _ranks(model, lp), status)
