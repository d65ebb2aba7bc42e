"""Try networks on the exact simulator: to choose among them, and to correct a small fleet's values."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Shaped

from jaxrb.gradients.refitting import corrections
from jaxrb.gradients.untrained import STRICT_UNIT
from jaxrb.model.base import Model, spec_of, spec_without_rules
from jaxrb.model.spec import Spec
from jaxrb.policies.learned import ByNetwork, Trained
from jaxrb.policies.network import Scorer
from jaxrb.results.result import Result
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import evaluate
from jaxrb.solvers.answers.views import AnyRelaxation

_MAX_BAD_STARTS = 12
_MAX_BAD_STARTS_OF_A_FLEET = 3
_REFITS = 3
# A trial takes so many steps over all its runs, or fewer if those would have more than so many cells.
_STEPS_IN_ALL = 40_000
_CELLS_IN_ALL = 10**7
_LONG_RUN = 2000


@dataclasses.dataclass(frozen=True)
class _Candidates(ByNetwork):
    """Runs the given network on each instance, and asks nothing of the model."""

    scorer: Scorer = dataclasses.field(compare=False)

    def prepare_batch(
        self, bandit: Model, lp: AnyRelaxation
    ) -> tuple[Trained, Shaped[np.ndarray, " B"]]:
        return Trained(spec_of(bandit).unlabelled(), self.scorer), lp.status


def _trial(
    model: Model, lp: AnyRelaxation, scorers: Scorer, arms: list[int], seed: int, **given: Any
) -> Result:
    """Simulate each of some networks on its own copy of one instance, all with the same noise."""
    copies = np.zeros(len(scorers.network.centre), int)
    # The seeds are from the top of the range, so that any result reported later comes from other runs.
    settings = Settings(arms, seed=2**63 - 1 - seed % 2**32, **given).suited_to(spec_of(model))
    return evaluate(model[copies], lp[copies], {"": _Candidates(scorers)}, settings)[0]


def _affordable_steps(spec: Spec) -> int:
    return min(_STEPS_IN_ALL, _CELLS_IN_ALL // spec.num_cells)


def _starts(spec: Spec) -> Float[np.ndarray, "starts T S"]:
    """Return the uniform start, and some in which each type's arms are all in one state."""
    size = spec.num_states
    most = _MAX_BAD_STARTS_OF_A_FLEET if spec.has_types else _MAX_BAD_STARTS
    states = np.unique(np.linspace(0, size - 1, most).round().astype(int))
    crowded = np.eye(size)[states, None] * spec.is_real
    uniform = spec.uniform_start
    return np.r_[uniform, np.where(crowded.any(-1, keepdims=True), crowded, uniform)]


def merits(
    model: Model, lp: AnyRelaxation, candidates: Scorer, arms: list[int], seed: int
) -> Float[np.ndarray, " candidates"]:
    """Score the candidates for a batch of one instance by their rewards, times the square root of each N."""
    spec = spec_of(model)
    count = len(candidates.network.centre)
    if length := spec.objective.length:
        runs = int(np.clip(10 * _affordable_steps(spec) // length, 32, 4000))
        result = _trial(model, lp, candidates, arms, seed, steps=None, replications=runs, burn_in=0)
        return result.reward @ np.sqrt(arms)
    if spec.schedule is None and spec.counters is None:
        # Reduced costs rank the candidates as the rewards do, with far less noise.
        costs = np.where(spec.allowed, lp.solution.step_costs[:, 0], np.inf)
        model = model.replace(rewards=-costs.reshape(1, *spec.cell_shape))
    starts = _starts(spec_without_rules(model)).reshape(-1, *spec.plain_shape)
    steps = int(np.clip(_affordable_steps(spec) // 8, 100, _LONG_RUN))
    steps = max(steps, 3 * spec.objective.period)
    result = _trial(
        model,
        lp,
        jax.tree.map(lambda array: array.repeat(len(starts), 0), candidates),
        arms,
        seed,
        steps=steps,
        replications=2,
        burn_in=steps // 5,
        initial=np.concatenate([starts] * count),
    )
    return (result.reward @ np.sqrt(arms)).reshape(count, -1).mean(1)


def refitted(model: Model, lp: AnyRelaxation, strict: Scorer, arms: int, seed: int) -> list[Scorer]:
    """Improve the LP's scores of a batch of one fleet in a few rounds, and return those of each round."""
    spec = spec_of(model)
    assert strict.extension is not None
    rows = strict.extension.planned.shape[1]
    steps = _affordable_steps(spec)
    if length := spec.objective.length:
        given = {"steps": None, "replications": int(np.clip(3 * steps // length, 16, 4000))}
    else:
        given = {"steps": steps // 16, "replications": 16}
    unit = STRICT_UNIT * lp.solution.reward_scale[0]
    found = [strict]
    for turn in range(_REFITS):
        result = _trial(
            model, lp, found[-1], [arms], seed + 1 + turn, burn_in=0, trace="actions", **given
        )
        if np.isnan(result.reward).any():
            break
        by_step = result.trace["actions"][0, 0]
        actions = by_step.reshape(*by_step.shape[:2], *spec.rewards.shape[1:]).astype(float)
        changes = corrections(spec[0], lp.solution, actions)[:rows, :, 1:] * np.sqrt(arms) / unit
        changes = np.broadcast_to(
            changes.reshape(1, len(changes), -1), strict.extension.planned.shape
        )
        extension = strict.extension._replace(for_few_arms=changes.astype(np.float32))
        found.append(strict._replace(extension=extension))
    return found[1:]
