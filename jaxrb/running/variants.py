"""Make a solved batch ready to run: round its shares to whole arms, and prepare a policy on it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxrb.engine.choice import policy_for
from jaxrb.engine.preparation import Preparation, prepare_policy
from jaxrb.engine.start import law_of_runs
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import OK
from jaxrb.model.population import with_whole_arms
from jaxrb.policies.protocol import Policy, PolicyUndefined, is_same
from jaxrb.policies.tuned import Tuned
from jaxrb.results.settings import Settings
from jaxrb.running.tiles import Tiles
from jaxrb.running.tiling import group_cells
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.lp import relax


class Belief(NamedTuple):
    """The flat batch on which policies are prepared, its LP, and its row for each true instance."""

    model: Model
    lp: AnyRelaxation
    rows: np.ndarray


class Variant(NamedTuple):
    """A flat batch whose shares are rounded to whole arms, and the positions in `arms` that give it."""

    model: Model
    lp: AnyRelaxation
    belief: Belief
    columns: list[int]

    def first_states(self, given: Model, settings: Settings) -> np.ndarray:
        """Return the law of the first states. `given` is the model with the user's own batch axes."""
        stationary = self.lp.solution.usual_states
        return law_of_runs(settings.initial, spec_of(given), stationary, settings.arms)

    def take(self, rows: Int[np.ndarray, " rows"]) -> "Variant":
        belief = self.belief._replace(rows=self.belief.rows[rows])
        return Variant(self.model[rows], self.lp[rows], belief, self.columns)


def variants_of(
    model: Model, lp: AnyRelaxation, belief: Belief | None, arms: Sequence[int]
) -> list[Variant]:
    """Round the model's shares for each N, and solve the LP once for each distinct outcome."""
    found: dict[bytes, Variant] = {}
    for column, count in enumerate(arms):
        ran = with_whole_arms(model, count)
        spec = spec_of(ran)
        key = b"" if ran is model else np.r_[spec.weights.ravel(), spec.start.ravel()].tobytes()
        if key not in found:
            own = lp if ran is model else relax(spec)
            planned = belief or Belief(ran, own, np.arange(len(lp.value)))
            if belief and key:
                planned = belief._replace(
                    model=(believed := with_whole_arms(belief.model, count)),
                    lp=relax(spec_of(believed)),
                )
            found[key] = Variant(ran, own, planned, [])
        found[key].columns.append(column)
    return list(found.values())


def _prepared(policy: Policy, belief: Belief) -> Preparation:
    """Prepare a policy for each true instance. For several settings, the batch repeats once for each."""
    if not isinstance(policy, Tuned):
        return prepare_policy(policy, belief.model, belief.lp).take(belief.rows)
    plans = []
    for member, rows in zip(
        policy.members, np.split(belief.rows, len(policy.members)), strict=True
    ):
        plan = _prepared(member, belief._replace(rows=rows))
        plans.append(plan._replace(params=policy.with_numbers(member, plan.params, len(rows))))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *plans)


def tiles_of(
    variant: Variant, policy: Policy, law: np.ndarray, settings: Settings, status: np.ndarray
) -> list[Tiles]:
    """Prepare a policy for each group of its runs that shares a program. Failures go to `status`."""
    spec = spec_of(variant.model)
    forms = {}
    # A missing bound stops a run only if the budget cannot be met, or the start was to be the LP's.
    cannot_run = variant.lp.solution.is_infeasible | np.isnan(law).reshape(len(law), -1).any(1)
    for column in variant.columns:
        status[:, column] = np.where(cannot_run, variant.lp.status, OK)
        try:
            forms[column] = policy_for(policy, variant.model, settings.arms[column])
        except PolicyUndefined as reason:
            status[status[:, column] == OK, column] = str(reason)

    plans: list[tuple[Policy, Preparation]] = []
    found = []
    work = settings.replications * settings.steps
    # A learner's arms are moved by whole chains, and so must be those that are paired with them.
    may_shorten = settings.devices[0].platform == "cpu" and not settings.learning
    for group in group_cells(forms, spec, settings.arms, work, may_shorten):
        plan = next((p for known, p in plans if is_same(known, group.policy)), None)
        if plan is None:
            plan = _prepared(group.policy, variant.belief)
            plans.append((group.policy, plan))
        cells = group.cells[status[*group.cells.T] == OK]
        status[*cells.T] = plan.status[cells[:, 0]]
        if len(cells := cells[status[*cells.T] == OK]):
            found.append(Tiles(spec, group._replace(cells=cells), plan, law, settings, status))
    return found
