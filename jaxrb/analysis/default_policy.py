"""Choose a policy for real arms, when the user names none."""

from typing import NamedTuple

import numpy as np

from jaxrb.analysis.trajectory import follow_order
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import OK
from jaxrb.model.features import FEATURES, features, unmet_need
from jaxrb.model.spec import Spec
from jaxrb.policies.single_arm import lp_order
from jaxrb.solvers.lp import relax_long_run
from jaxrb.solvers.totals import timed

_STEPS = 1000
_MOST_STARTS = 8
# lp-index is given up if its mean field loses this share of what is at stake in a step.
_TOLERATED_LOSS = 0.005
# Beyond this many states, one plan of lp-update takes many seconds.
_MOST_STATES_PLANNED = 100
# Beyond this many pairs of a place and an action, lp-update could plan only a step or two.
_MOST_CELLS_PLANNED = 1000


class Choice(NamedTuple):
    policy: str
    reason: str


def _index_falls_short(spec: Spec) -> bool:
    """Say whether lp-index, with infinitely many arms, cycles or is trapped from some start."""
    flat = spec.flat
    size = spec.num_states
    lp = relax_long_run(flat)
    if lp.status[0] != OK or spec.forbids:
        return False
    crowded = np.unique(np.linspace(0, size - 1, _MOST_STARTS).round().astype(int))
    starts = np.vstack([np.full(size, 1 / size), np.eye(size)[crowded]])
    rewards = follow_order(flat, lp_order(flat, lp), starts[None], _STEPS).reward[0]
    earlier, later = (part.mean(1) for part in np.split(rewards[:, _STEPS // 2 :], 2, 1))
    shortfall = lp.value - later
    # A mean field that is still closing the gap is only slow.
    has_settled = later - earlier < 0.05 * shortfall
    return bool((has_settled & (shortfall > _TOLERATED_LOSS * lp.solution.reward_scale)).any())


def default_policy(model: Model) -> Choice:
    """Return a policy that does well with a real number of arms, and the reason for it."""
    if model.rules or model.fairness:
        return Choice(
            "lp-index", "it follows the plan that was made for the programme's rules and aims"
        )
    spec = spec_of(model)
    if spec.schedule is not None:
        return Choice(
            "lp-index", "it gives each phase's budget to the arms that gain most, given what comes"
        )
    if model.length and spec.rewards.size <= _MOST_CELLS_PLANNED:
        return Choice("lp-update", "it plans the coming steps from today's states")
    has_an_index = not unmet_need(spec, list(FEATURES), ["two actions", "one budget"])
    is_timed = spec.objective.is_total and not spec.objective.is_continuous
    if has_an_index and is_timed and not model.horizon and not timed.methods_for(spec):
        return Choice("whittle", "the model is too large for its LP, and this index needs none")
    if features(spec) or not _index_falls_short(spec):
        return Choice("lp-index", "it gives the budget to the arms that gain most")
    policy = "lp-update" if model.num_states <= _MOST_STATES_PLANNED else "set-expansion-lp"
    return Choice(policy, "a fixed order of the states can fall well short on this model")
