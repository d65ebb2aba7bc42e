"""The networks from which training begins. They ignore the counts, and follow the LP's plan."""

import numpy as np
from jaxtyping import Float

from jaxrb.engine.assembly import in_precision
from jaxrb.model.features import features
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.scores import scores_of_solution
from jaxrb.policies.learned import signature_of
from jaxrb.policies.network import Extension, Network, Scorer
from jaxrb.policies.windows import units_by_row
from jaxrb.solvers.answers.solution import Solution

_UNITS = 32
# In the soft network the worst action loses this much score, and the rarest has this chance in the plan.
_SOFT_RANGE = 3.0
_LEAST_CHANCE = 0.01
# In the strict one, identical arms' states are this far apart, and a fleet has this share of the
# reward scale as its unit.
_RANK_GAP = 20.0
STRICT_UNIT = 1e-3
_LARGEST_SCORE = 1e7


def _gains(
    spec: Spec, plan: Solution, unit: Float[np.ndarray, " B"]
) -> Float[np.ndarray, "B H C A"]:
    """Return what each action gains over resting if it is free, in the given unit."""
    with np.errstate(invalid="ignore"):
        gains = scores_of_solution(plan).gains(spec) / unit[:, None, None, None]
    return np.where(np.isfinite(gains), np.clip(gains, -_LARGEST_SCORE, _LARGEST_SCORE), 0)


def _log_odds(plan: Solution) -> Float[np.ndarray, "B H C A"]:
    """Return the logarithm of each action's odds against resting, in the plan."""
    logs = np.log(np.maximum(plan.policy, _LEAST_CHANCE))
    return logs - logs[..., :1]


def _by_rank(plan: Solution) -> Float[np.ndarray, "B H S 2"]:
    """Score identical arms by the rank of their state's LP index, with 0 where pulls stop being useful."""
    index = plan.advantages[..., 1]
    rank = (index[..., None, :] < index[..., None]).sum(-1)
    useless = (plan.gains[..., 1] <= 0).sum(-1, keepdims=True)
    return np.stack([0 * rank, _RANK_GAP * (rank - useless + 0.5)], -1)


def _scorer(
    spec: Spec,
    plan: Solution,
    scores: Float[np.ndarray, "B H C A"],
    unit: Float[np.ndarray, " B"],
    sizes: Float[np.ndarray, " G"],
    hidden: Float[np.ndarray, "C U"],
) -> Scorer:
    count, rows = scores.shape[:2]
    units = hidden.shape[1]
    planned = scores[..., 1:].reshape(count, rows, -1)
    outputs = planned.shape[-1]
    path = plan.mass.sum(-1)
    network = Network(
        centre=path[:, 0],
        hidden=np.tile(hidden, (count, 1, 1)),
        hidden_bias=np.zeros((count, units)),
        output=np.zeros((count, units, outputs)),
        output_bias=np.zeros((count, outputs)),
    )
    if not features(spec) and len(sizes) == 1:
        return Scorer(network._replace(output_bias=planned[:, 0]), None)
    # In the long run, the budgets alone settle how the few split places are split.
    is_split = ((plan.policy > 1e-6).sum(-1) > 1) & (rows > 1 or spec.objective.is_total)
    extension = Extension(
        path=path - path[:, :1],
        planned=planned,
        for_few_arms=0 * planned,
        is_split=1.0 * is_split.repeat(spec.num_actions - 1, -1),
        prices=plan.prices * units_by_row(spec, rows) / unit[:, None, None],
        sizes=np.tile(np.log(sizes[[0, -1]]), (count, 1)),
        signature=signature_of(spec),
        step_hidden=np.zeros((count, rows, units)),
        step_output=0 * planned,
        size_hidden=np.zeros((count, units)),
        size_output=np.zeros((count, outputs)),
    )
    return Scorer(network, extension)


def untrained(
    spec: Spec, plan: Solution, sizes: Float[np.ndarray, " G"], has_units: bool, seed: int
) -> tuple[Scorer, Scorer]:
    """Return two networks for a flat batch: the plan softened, for gradient descent, and lp-index."""
    units = _UNITS if has_units else 0
    hidden = np.random.default_rng(seed).normal(0, spec.num_places**-0.5, (spec.num_places, units))
    costs = plan.capped_reduced_costs
    worst = np.where(plan.reduced_costs < np.inf, costs, 0).max((1, 2, 3))
    soft_unit = np.where(worst > 0, worst, plan.reward_scale) / _SOFT_RANGE
    strict_unit = STRICT_UNIT * plan.reward_scale
    order = _by_rank(plan) if spec.budgets.counts_pulls else _gains(spec, plan, strict_unit)
    odds = _log_odds(plan)
    soft = _scorer(spec, plan, _gains(spec, plan, soft_unit) + odds, soft_unit, sizes, hidden)
    strict = _scorer(spec, plan, order + odds, strict_unit, sizes, hidden)
    return in_precision((soft, strict), False)
