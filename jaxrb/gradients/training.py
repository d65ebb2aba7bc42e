"""`train`: descend on the Gaussian approximation, and then let the exact simulator choose a checkpoint."""

import dataclasses
import itertools
import math
import operator

import jax
import numpy as np
import scipy
from jaxtyping import Float, PyTree, Shaped

from jaxrb.engine.assembly import in_precision
from jaxrb.engine.devices import usual_devices
from jaxrb.engine.quota import quota_for
from jaxrb.gradients import descent
from jaxrb.model.arguments import Seed
from jaxrb.model.base import Model, flattened, on_host, spec_of
from jaxrb.model.errors import OK, InputError, seed_number, whole_number
from jaxrb.model.features import require
from jaxrb.model.spec import Spec
from jaxrb.policies.learned import ByNetwork, Learned, Network
from jaxrb.policies.protocol import MAX_ARMS, Policy, PolicyUndefined
from jaxrb.policies.single_arm import lp_order
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Progress, evaluate, share_of_progress
from jaxrb.running.threads import ThreadPool, dispatch_threads
from jaxrb.sampling.noise import as_key
from jaxrb.solvers.lp import Relaxation, completed_policy, relax_long_run

MAX_STATES = 200
ITERATIONS = 1600
_UNITS = 32
_CHECKPOINTS = (0.1, 0.3, 0.6, 0.85, 1.0)
_MAX_BAD_STARTS = 12
_ACCELERATOR_BYTES = 2**30

_descend = jax.jit(jax.vmap(descent.descend, (0, 0, None, None)))
_begin = jax.jit(jax.vmap(descent.begin))


def _starts(spec: Spec, lp: Relaxation, seed: int) -> tuple[Network, Network]:
    """Return two networks that ignore the counts: the single-armed policy softened, and lp-index."""
    count, size = lp.index.shape
    costs = lp.solution.capped_reduced_costs[:, 0]
    index = (costs[..., 0] - costs[..., 1]) / np.maximum(costs.max((1, 2)), 1e-300)[:, None]
    pull = np.clip(completed_policy(lp), 0.01, 0.99)
    hidden = np.random.default_rng(seed).normal(0, size**-0.5, (size, _UNITS))
    zeros = np.zeros((count, _UNITS)), np.zeros((count, _UNITS, size))
    soft = Network._make(
        (
            lp.stationary,
            np.tile(hidden, (count, 1, 1)),
            *zeros,
            scipy.special.logit(pull) + 3 * index,
        )
    )
    order = lp_order(spec, lp)
    strict = 20.0 * (order.worth_pulling.sum(-1, keepdims=True) - 0.5 - order.rank)
    return in_precision((soft, soft._replace(output_bias=strict)), False)


def _task(spec: Spec, lp: Relaxation, arms: int) -> descent.Task:
    costs = lp.solution.capped_reduced_costs[:, 0]
    quota = quota_for(spec.budgets, arms, spec.forces_spending)
    idle = lp.price * ~quota.exact
    scale = np.maximum(np.maximum(costs.max((1, 2)), idle), 1e-300)
    alpha = (quota.down.most + quota.chance)[:, 0] / arms
    of_costs = spec.unlabelled().replace(rewards=costs / scale[:, None, None])
    fields = (of_costs, idle / scale, alpha, quota.exact, 1.0 * quota.arms)
    return in_precision(descent.Task._make(fields), False)


def _checkpoints(
    task: descent.Task, start: Network, iterations: int, seed: int, progress: Progress | None
) -> list[Network]:
    """Train each instance separately: one to a core on a CPU, and many at once on an accelerator."""
    count, size = start.centre.shape
    devices = usual_devices()[:1]
    noise_bytes = 16 * descent.WINDOW * descent.POPULATIONS * 2 * size**2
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
                state or _begin(own_start),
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
                jax.tree.map(lambda *x: np.concatenate(x), *(state.network for state in states))
            )
    return kept


def _judge(
    bandit: Model, lp: Relaxation, candidates: Network, arms: int, seed: int
) -> Float[np.ndarray, " K"]:
    """Score one instance's K candidates by exact simulation, from uniform and from crowded starts."""
    size = bandit.num_states
    count = len(candidates.centre)
    crowded = np.unique(np.linspace(0, size - 1, _MAX_BAD_STARTS).round().astype(int))
    laws = np.vstack([np.full(size, 1 / size), np.eye(size)[crowded]])
    # Reduced costs rank the candidates as the rewards do, with far less noise.
    if np.isfinite(lp.index).all():
        bandit = bandit.replace(rewards=-lp.solution.step_costs[:, 0])
    copies = np.zeros(count * len(laws), int)
    policy = Learned(jax.tree.map(lambda x: np.repeat(x, len(laws), 0), candidates), arms)
    # The seeds are from the top of the range, so that any result reported later comes from other
    # runs.
    settings = Settings((arms,), 2000, 2, 400, 2**63 - 1 - seed % 2**32, np.tile(laws, (count, 1)))
    return (
        evaluate(bandit[copies], lp[copies], {"": policy}, settings)[0]
        .reward.reshape(count, -1)
        .mean(1)
    )


def _fit(
    bandit: Model, lp: Relaxation, arms: int, iterations: int, seed: int, progress: Progress | None
) -> Network:
    spec = spec_of(bandit)
    soft, strict = _starts(spec, lp, seed)
    trained = _checkpoints(
        _task(spec, lp, arms),
        soft,
        iterations,
        seed,
        share_of_progress(progress, 0, 1.2),
    )
    stacked = jax.tree.map(lambda *x: np.stack(x, 1), *trained[::-1], soft, strict)
    best = []
    for i in range(len(lp.value)):
        candidates = jax.tree.map(operator.itemgetter(i), stacked)
        finite = np.all([np.isfinite(x).reshape(len(x), -1).all(1) for x in candidates], 0)
        scores = _judge(
            bandit[i : i + 1], lp[i : i + 1], jax.tree.map(np.nan_to_num, candidates), arms, seed
        )
        best.append(np.where(finite & ~np.isnan(scores), scores, -np.inf).argmax())
        if progress is not None:
            progress((1 + 0.2 * (i + 1) / len(lp.value)) / 1.2)
    return jax.tree.map(lambda x: x[np.arange(len(best)), best], stacked)


def train(
    bandit: Model,
    arms: int,
    *,
    iterations: int = ITERATIONS,
    seed: Seed = 0,
    progress: Progress | None = None,
) -> Learned:
    """Train a small neural policy for one number of arms.

    The network scores the states from the counts, and is trained by gradient descent through a
    Gaussian approximation of the arms. The result is the best, in exact simulation from good and
    bad starts, of the checkpoints, the untrained network and the LP index policy. No theorem stands
    behind it.

    Args:
        bandit: A `Bandit` with a long-run average and up to 200 states. Each instance of a batch
            gets its own network.
        arms: The number of arms to train for.
        iterations: The number of gradient steps. The default needs no tuning.
        seed: A whole number or a JAX key.
        progress: A function that is called now and then with the fraction done.

    Returns:
        The policy, for `simulate`, `compare` or a `Controller`.

    Raises:
        InputError: If the model is a fleet, has another objective, or its LP cannot be solved.

    Examples:
        >>> jaxrb.train(jaxrb.example("three-state"), arms=50, iterations=20).name
        'learned'
    """
    bandit = flattened(on_host(bandit, "train"))
    require(spec_of(bandit), "train")
    arms = whole_number("arms", arms, 1, MAX_ARMS)
    seed = seed_number(seed)
    iterations = whole_number("iterations", iterations, 1, 10**7)
    TRAIN_FIRST.for_size(arms, bandit.num_states)
    lp = relax_long_run(spec_of(bandit))
    if len(failed := np.flatnonzero(lp.status != OK)):
        raise InputError(f"Instance {failed[0]} cannot be trained: {lp.status[failed[0]]}.")
    return Learned(_fit(bandit, lp, arms, iterations, seed, progress), arms)


@dataclasses.dataclass(frozen=True)
class TrainFirst(ByNetwork):
    """The policy that is named "learned", which is trained for each N with the default settings."""

    arms: int = 0

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        if real:
            raise InputError(
                "Train the policy once, with jaxrb train or jaxrb.train, and give that in place of 'learned'."
            )
        if states > MAX_STATES:
            raise PolicyUndefined(f"learned trains on at most {MAX_STATES} states")
        return TrainFirst(arms)

    def prepare_batch(
        self, bandit: Model, lp: Relaxation
    ) -> tuple[Network, Shaped[np.ndarray, " B"]]:
        if not self.arms:
            raise InputError(
                "learned is trained for one N: give arms, or a policy from jaxrb.train."
            )
        return _fit(bandit, lp, self.arms, ITERATIONS, 0, None), lp.status


TRAIN_FIRST = TrainFirst()
