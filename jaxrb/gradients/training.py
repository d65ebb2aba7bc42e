"""`train`: make some candidates from the LP's plan, and then let the exact simulator choose among them."""

import dataclasses
import itertools
import math
import operator
from typing import Self

import jax
import numpy as np
from jaxtyping import Float, PyTree, Shaped

from jaxrb.engine.assembly import in_precision
from jaxrb.engine.choice import policy_for
from jaxrb.engine.devices import usual_devices
from jaxrb.engine.quota import quota_for
from jaxrb.gradients import descent, trials
from jaxrb.gradients.untrained import untrained
from jaxrb.model.arguments import Seed, Sizes
from jaxrb.model.base import Model, flattened, on_host, spec_of
from jaxrb.model.errors import OK, InputError, seed_number, warn, whole_number
from jaxrb.model.features import require
from jaxrb.model.population import with_whole_arms
from jaxrb.model.spec import Spec
from jaxrb.policies.learned import ByNetwork, Learned, Trained, arms_to_train_for
from jaxrb.policies.network import Scorer
from jaxrb.policies.protocol import PolicyUndefined, undefined_here
from jaxrb.policies.windows import units_by_row
from jaxrb.running.evaluation import Progress, share_of_progress
from jaxrb.running.threads import ThreadPool, dispatch_threads
from jaxrb.sampling.noise import as_key
from jaxrb.solvers.answers.solution import Solution, budgets_by_row
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.lp import relax, with_one_price_for_each_phase

MAX_STATES = 200
MAX_HORIZON = 1000
ITERATIONS = 1600
_CHECKPOINTS = (0.1, 0.3, 0.6, 0.85, 1.0)
_SIZES_IN_A_RANGE = 8
# An episode ends once a discount has brought its steps down to this weight.
_LAST_WEIGHT = 0.01
# A fleet's Gaussian approximation is used if it has so many arms for each place.
_ARMS_IN_A_PLACE = 2
_MOST_PLACES_REFITTED = 2000
_ACCELERATOR_BYTES = 2**30

_descend = jax.jit(jax.vmap(descent.descend, (0, 0, None, None)))
_begin = jax.jit(jax.vmap(descent.begin))


def _mean_amounts(spec: Spec, arms: int, rows: int) -> Float[np.ndarray, "B H K"]:
    """Return the mean of each row's budgets for each arm, once they are rounded for so many arms."""
    quota = quota_for(spec.budgets, arms, spec.forces_spending)
    down, up = (
        most if least is None else np.where(spec.budgets.has_ceiling, most, least)
        for most, least in (quota.down, quota.up)
    )
    mean = (1 - quota.chance) * down + quota.chance * up
    rounded = spec.with_budgets(amounts=mean.reshape(spec.budgets.amounts.shape) / arms)
    return budgets_by_row(rounded, rows).amounts


def _task(spec: Spec, plan: Solution, sizes: Float[np.ndarray, " G"]) -> descent.Task:
    costs = plan.capped_reduced_costs
    idle = np.where(spec.budgets.is_exact, 0, plan.prices)
    highest_idle = abs(idle * units_by_row(spec, plan.rows)).max((1, 2))
    scale = np.maximum(np.maximum(costs.max((1, 2, 3)), highest_idle), 1e-300)[:, None, None]
    amounts = np.stack([_mean_amounts(spec, int(arms), plan.rows) for arms in sizes], 1)
    arms = np.tile(sizes, (len(spec), 1))
    fields = (spec.unlabelled(), costs / scale[..., None], idle / scale, amounts, arms)
    return in_precision(descent.Task._make(fields), False)


def _checkpoints(
    task: descent.Task, start: Scorer, iterations: int, seed: int, progress: Progress | None
) -> list[Scorer]:
    """Train each instance separately: one to a core on a CPU, and many at once on an accelerator."""
    count = len(task.spec)
    devices = usual_devices()[:1]
    noise_bytes = 16 * descent.STEPS_IN_A_GRADIENT * task.spec.kernel.dense[0].size
    width = (
        1 if devices[0].platform == "cpu" else max(1, min(count, _ACCELERATOR_BYTES // noise_bytes))
    )
    tiles = [slice(first, first + width) for first in range(0, count, width)]
    key = as_key(tuple(np.random.SeedSequence(seed).generate_state(2)))
    ends = [0, *(math.ceil(iterations * share) for share in _CHECKPOINTS)]

    def advance(tile: slice, state: PyTree, first: int, last: int) -> PyTree:
        with jax.enable_x64(False):
            own_task, own_start = jax.tree.map(lambda x: x[tile], (task, start))
            state = _descend(
                own_task,
                state or _begin(own_task, own_start),
                key,
                np.array([first, last, iterations], np.int32),
            )
            return jax.device_get(state)

    states = [advance(tile, None, 0, 0) for tile in tiles]
    kept = []
    with ThreadPool(dispatch_threads(devices)) as pool:
        for first, last in itertools.pairwise(ends):
            running = [
                pool.submit(advance, *pair, first, last) for pair in zip(tiles, states, strict=True)
            ]
            for done, future in enumerate(running):
                states[done] = pool.result(future)
                if progress is not None:
                    progress((first + (last - first) * (done + 1) / len(tiles)) / iterations)
            kept.append(
                jax.tree.map(lambda *x: np.concatenate(x), *(state.scorer for state in states))
            )
    return kept


def _best(
    model: Model, lp: AnyRelaxation, scorers: list[Scorer], arms: list[int], seed: int
) -> Scorer:
    """Choose among the candidates for a batch of one instance."""
    finite = [x for x in scorers if all(np.isfinite(array).all() for array in jax.tree.leaves(x))]
    if len(finite) == 1:
        return finite[0]
    stacked = jax.tree.map(lambda *arrays: np.concatenate(arrays), *finite)
    return finite[
        np.nan_to_num(trials.merits(model, lp, stacked, arms, seed), nan=-np.inf).argmax()
    ]


def _fit(
    model: Model,
    lp: AnyRelaxation,
    arms: int | tuple[int, int],
    iterations: int,
    seed: int,
    progress: Progress | None,
) -> Scorer:
    """Train a network for each instance of a flat batch."""
    spec = spec_of(model)
    ends = np.atleast_1d(arms)
    sizes = np.unique(np.geomspace(ends[0], ends[-1], _SIZES_IN_A_RANGE).round())
    lp = with_one_price_for_each_phase(spec, lp)
    steps = int((spec.objective.step_weights > _LAST_WEIGHT).sum())
    if not spec.objective.horizon:  # The last cycle of the phases must be whole, since it repeats.
        steps = max(min(steps, MAX_HORIZON), spec.objective.period)
    plan = lp.solution.at_steps(range(min(steps, MAX_HORIZON)))
    has_crowded_places = spec.num_places <= min(MAX_STATES, ends[-1] / _ARMS_IN_A_PLACE)
    descends = bool(has_crowded_places) or not spec.has_types
    is_plain_fleet = spec.has_types and spec.schedule is None and spec.counters is None
    refits = is_plain_fleet and spec.num_places <= _MOST_PLACES_REFITTED
    soft, strict = untrained(spec, plan, sizes, descends, seed)
    shared = [strict]
    if descends:
        task = _task(spec, plan, sizes)
        checkpoints = _checkpoints(
            task, soft, iterations, seed, share_of_progress(progress, 0, 1.2)
        )
        shared = [*checkpoints[::-1], soft, strict]
    elif not refits:
        fleet = f"more than {_MOST_PLACES_REFITTED:,} states over all its types"
        if spec.schedule is not None:
            fleet = "phases, unless it has a few arms for each state of each type"
        warn(
            f"Nothing is trained for a fleet with {fleet}, so this policy follows the LP's scores, as "
            "lp-index does."
        )

    judged = np.unique(np.geomspace(ends[0], ends[-1], 3).round()).astype(int).tolist()
    best = []
    for i in range(len(spec)):
        one = slice(i, i + 1)
        candidates = jax.tree.map(operator.itemgetter(one), shared)
        if refits:
            candidates += trials.refitted(model[one], lp[one], candidates[-1], judged[0], seed)
        best.append(_best(model[one], lp[one], candidates, judged, seed))
        if progress is not None:
            progress((descends + 0.2 * (i + 1) / len(spec)) / (descends + 0.2))
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *best)


def train(
    bandit: Model,
    arms: Sizes,
    *,
    iterations: int = ITERATIONS,
    seed: Seed = 0,
    progress: Progress | None = None,
) -> Learned:
    """Train a small neural policy for one number of arms, or for a range of them.

    The network corrects the LP's scores from the counts and the step. It is trained by gradient descent
    through a Gaussian approximation of the arms. A fleet's scores are also corrected by regression on
    simulated arms, which serves where the arms are too few for that approximation. The result is the best,
    in exact simulation, of those candidates, the untrained network and the LP index policy. No theorem
    stands behind it.

    Args:
        bandit: A model in discrete time, with up to 200 states for each type and a
            horizon of up to 1,000 steps. Each instance of a batch gets its own network.
        arms: The number of arms to train for, or the ends of a range, as in `[100, 10_000]`.
        iterations: The number of gradient steps. The default needs no tuning.
        seed: A whole number or a JAX key.
        progress: A function that is called now and then with the fraction done.

    Returns:
        The policy, for `simulate`, `compare` or a `Controller`.

    Raises:
        InputError: If the model has rates or is too large, or its LP cannot be solved.

    Examples:
        >>> jaxrb.train(jaxrb.example("three-state"), arms=50, iterations=20).name
        'learned'
    """
    bandit = flattened(on_host(bandit, "train"))
    require(spec_of(bandit), "train", *ByNetwork.serves)
    arms = arms_to_train_for(arms)
    seed = seed_number(seed)
    iterations = whole_number("iterations", iterations, 1, 10**7)
    try:
        policy_for(TRAIN_FIRST, bandit, None)
    except PolicyUndefined as reason:
        raise undefined_here("learned", reason) from None
    if isinstance(arms, int):
        bandit = with_whole_arms(bandit, arms)
    lp = relax(spec_of(bandit))
    if len(failed := np.flatnonzero(lp.status != OK)):
        raise InputError(f"Instance {failed[0]} cannot be trained: {lp.status[failed[0]]}.")
    network, extension = _fit(bandit, lp, arms, iterations, seed, progress)
    return Learned(network, arms, _extension=extension)


@dataclasses.dataclass(frozen=True)
class TrainFirst(ByNetwork):
    """The policy that is named "learned", which is trained for each N with the default settings."""

    arms: int = 0

    def for_model(self, model: Model) -> Self:
        policy = super().for_model(model)
        spec = spec_of(model)
        if spec.num_states > MAX_STATES:
            raise PolicyUndefined(f"learned trains on at most {MAX_STATES} states")
        if (spec.objective.horizon or spec.objective.period) > MAX_HORIZON:
            raise PolicyUndefined(
                f"learned trains on a horizon or a cycle of at most {MAX_HORIZON:,} steps"
            )
        return policy

    def for_size(self, arms: int, states: int, real: bool = False) -> Self:
        if real:
            raise InputError(
                "Train the policy once, with jaxrb train or jaxrb.train, and give that in place of 'learned'."
            )
        return dataclasses.replace(super().for_size(arms, states), arms=arms)

    def prepare_batch(
        self, bandit: Model, lp: AnyRelaxation
    ) -> tuple[Trained, Shaped[np.ndarray, " B"]]:
        if not self.arms:
            raise InputError(
                "learned is trained for one N: give arms, or a policy from jaxrb.train."
            )
        scorer = _fit(bandit, lp, self.arms, ITERATIONS, 0, None)
        return Trained(spec_of(bandit).unlabelled(), scorer), lp.status


TRAIN_FIRST = TrainFirst()
