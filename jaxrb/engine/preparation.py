"""Prepare a policy on the host, for a batch in which some instances may have no solution."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped

from jaxrb.engine.assembly import pace_of
from jaxrb.model.base import Model, spec_of
from jaxrb.model.budgets import AT_MOST
from jaxrb.model.errors import OK
from jaxrb.policies.protocol import Policy
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.arms.indices import ranks


class Preparation(NamedTuple):
    """A policy's parameters for each of B instances.

    Attributes:
        params: What the policy prepared. Where `status` is not "ok", they are another instance's.
        rank: The order of the states by LP index, for correcting forbidden actions.
        status: "ok", or the reason why the policy cannot run.
        pace: How the plan spreads any total budget over the steps, as in `Run`.
    """

    params: PyTree
    rank: Int[np.ndarray, "B C"] | None
    status: Shaped[np.ndarray, " B"]
    pace: Float[np.ndarray, "B H K"] | None = None

    def take(self, rows: Any) -> "Preparation":
        return jax.tree.map(lambda leaf: leaf[rows], self)


def _ranks(model: Model, lp: AnyRelaxation | None) -> Int[np.ndarray, "B C"] | None:
    spec = spec_of(model)
    if not (spec.budgets.counts_pulls or spec.max_wait):
        return None  # A fleet's forbidden actions become the first allowed one.
    if lp is None:
        return ranks(np.zeros((len(spec), spec.num_places)))
    return ranks(lp.solution.advantages[:, 0, :, 1:].max(-1))


class _SolvedWhenRead:
    """Stands for an LP's solution, which is computed when any of its attributes is first read."""

    def __init__(self, solve: Callable[[], AnyRelaxation]) -> None:
        self._solve = solve

    def __getitem__(self, instance: object) -> "_SolvedWhenRead":
        solve = object.__getattribute__(self, "_solve")
        return _SolvedWhenRead(functools.cache(lambda: solve()[instance]))

    def __getattribute__(self, name: str) -> object:
        return getattr(object.__getattribute__(self, "_solve")(), name)


def _on_the_solved(policy: Policy, model: Model, lp: AnyRelaxation) -> Preparation:
    """Prepare a policy on the instances whose LP was solved. The others get a neighbour's parameters."""
    status = lp.status.copy()
    solved = np.flatnonzero(status == OK)
    params = None
    if len(solved):
        params, status[solved] = policy.prepare_batch(model[solved], lp[solved])
        nearest = np.minimum(np.searchsorted(solved, np.arange(len(status))), len(solved) - 1)
        params = jax.tree.map(lambda leaf: leaf[nearest], params)
    return Preparation(params, _ranks(model, lp), status)


def prepare_lazily(policy: Policy, model: Model, solve: Callable[[], AnyRelaxation]) -> Preparation:
    """Prepare a policy on a flat batch, and solve the LP only if the policy reads it."""
    if spec_of(model).budgets.is_total.any():
        return prepare_policy(policy, model, solve())
    return _lazily(policy, model, solve)


def _lazily(policy: Policy, model: Model, solve: Callable[[], AnyRelaxation]) -> Preparation:
    read: list[AnyRelaxation] = []

    def lp() -> AnyRelaxation:
        if not read:
            read.append(solve())
        return read[0]

    def has_failed() -> bool:
        return bool(read and (read[0].status != OK).any())

    try:
        with np.errstate(invalid="ignore"):
            params, status = policy.prepare_batch(model, _SolvedWhenRead(lp))
    except Exception:
        if (
            not has_failed()
        ):  # Otherwise the policy may only have choked on a failed instance's NaN.
            raise
    if has_failed():
        return _on_the_solved(policy, model, lp())
    return Preparation(params, _ranks(model, read[0] if read else None), status.astype(object))


def _paced(model: Model, lp: AnyRelaxation) -> tuple[Model, Float[np.ndarray, "B H K"] | None]:
    """Replace each total budget by a ceiling for each step, which is what the plan spends then."""
    spec = spec_of(model)
    is_total = spec.budgets.is_total
    if not is_total.any():
        return model, None
    amounts = spec.budgets.over(spec.objective.steps).amounts
    planned = np.maximum(np.nan_to_num(np.broadcast_to(lp.solution.spending, amounts.shape)), 0)
    spare = np.maximum(amounts - planned.sum(1, keepdims=True), 0)
    kinds = np.where(is_total, AT_MOST, spec.budgets.kinds).tolist()
    by_step = model.replace(budgets=np.where(is_total, planned + spare, amounts), budget=kinds)
    return by_step, pace_of(spec, planned, spare)


def prepare_policy(policy: Policy, model: Model, lp: AnyRelaxation) -> Preparation:
    """Prepare a policy on a flat batch. Where the LP failed, only a policy that needs none can run."""
    model, pace = _paced(model, lp)
    if (lp.status == OK).all():
        params, status = policy.prepare_batch(model, lp)
    else:
        params, _, status, _ = _lazily(policy, model, lambda: lp)
        status = np.where(lp.solution.is_infeasible, lp.status, status)
    return Preparation(params, _ranks(model, lp), status.astype(object), pace)
