"""The yardsticks. Each takes a batch of runs and returns a function that runs them for some steps."""

import itertools
from collections.abc import Callable

import cvxpy as cp
import jax
import jax.numpy as jnp
import numba
import numpy as np

import jaxrb

Stepper = Callable[[int], object]
_FEW_ARMS = 12  # So many arms are moved one by one, which is faster than a binomial draw.


def _start(bandits: jaxrb.Bandit, arms: int) -> tuple[np.ndarray, np.ndarray]:
    size, rng = bandits.num_states, np.random.default_rng(0)
    return rng.multinomial(arms, np.full(size, 1 / size), len(bandits.alpha)), np.rint(
        bandits.alpha * arms
    ).astype(int)


def numpy_counts(bandits: jaxrb.Bandit, arms: int) -> Stepper:
    """A priority policy with one multinomial call a step. NumPy uses one core."""
    (counts, budget), rng = _start(bandits, arms), np.random.default_rng(1)

    def run(steps: int) -> None:
        for _ in range(steps):
            pulls = np.diff(np.minimum(counts.cumsum(1), budget[:, None]), prepend=0)
            counts[:] = rng.multinomial(
                np.dstack([counts - pulls, pulls]), bandits.transitions
            ).sum((1, 2))

    return run


def jax_multinomial(bandits: jaxrb.Bandit, arms: int) -> Stepper:
    """The same with `jax.random.multinomial`, under `jit` and `vmap`."""

    def one(
        transitions: jax.Array, counts: jax.Array, budget: jax.Array, key: jax.Array, steps: int
    ) -> jax.Array:
        def step(time: jax.Array, counts: jax.Array) -> jax.Array:
            pulls = jnp.diff(jnp.minimum(counts.cumsum(), budget), prepend=0)
            cells = jnp.stack([counts - pulls, pulls], 1)
            return jax.random.multinomial(jax.random.fold_in(key, time), cells, transitions).sum(
                (0, 1)
            )

        return jax.lax.fori_loop(0, steps, step, counts)

    inputs = [jnp.asarray(x, float) for x in (bandits.transitions, *_start(bandits, arms))]
    keys = jax.random.split(jax.random.key(0), len(bandits.alpha))
    run = jax.jit(jax.vmap(one, (0, 0, 0, 0, None)))
    return lambda steps: run(*inputs, keys, steps).block_until_ready()


@numba.njit(inline="always")
def _next_word(word: np.uint64) -> np.uint64:
    """Advance Marsaglia's xorshift generator."""
    word ^= word << np.uint64(13)
    word ^= word >> np.uint64(7)
    return word ^ word << np.uint64(17)


@numba.njit(parallel=True)
def _count_loop(
    chances: np.ndarray, order: np.ndarray, counts: np.ndarray, budget: np.ndarray, steps: int
) -> None:
    for run in numba.prange(len(counts)):
        now, after = counts[run].copy(), counts[run].copy()
        word = np.uint64(np.random.randint(1, 2**62))
        for _ in range(steps):
            after[:], unspent = 0, budget[run]
            for state in range(len(now)):
                pulls = min(now[state], unspent)
                unspent -= pulls
                for action in range(2):
                    left, link = pulls if action else now[state] - pulls, 0
                    while left > 0:
                        chance = chances[run, state, action, link]
                        if chance >= 1:
                            moved = left
                        elif left > _FEW_ARMS:
                            moved = np.random.binomial(left, chance)
                        else:
                            moved = 0
                            for _ in range(left):
                                word = _next_word(word)
                                moved += np.uint32(word >> np.uint64(32)) < chance * 2**32
                        after[order[run, state, action, link]] += moved
                        left, link = left - moved, link + 1
            now, after = after, now
        counts[run] = now


def numba_counts(bandits: jaxrb.Bandit, arms: int) -> Stepper:
    """The same on all cores, which skips empty rows, tries likely states first and moves few arms singly."""
    order = np.argsort(-bandits.transitions, -1)
    ordered = np.take_along_axis(bandits.transitions, order, -1)
    chances = ordered / np.maximum(ordered[..., ::-1].cumsum(-1)[..., ::-1], 1e-300)
    counts, budget = _start(bandits, arms)
    return lambda steps: _count_loop(chances, order, counts, budget, steps)


@numba.njit(parallel=True)
def _arm_loop(
    cdf: np.ndarray,
    order: np.ndarray,
    pull: np.ndarray,
    states: np.ndarray,
    budget: np.ndarray,
    steps: int,
) -> None:
    for run in numba.prange(len(states)):
        mine, own_cdf, own_order, own_pull = states[run], cdf[run], order[run], pull[run]
        word = np.uint64(np.random.randint(1, 2**62))
        for _ in range(steps):
            pulls, rests = budget[run], len(mine) - budget[run]
            for arm in range(len(mine)):
                word = _next_word(word)  # Its two halves serve as two uniform numbers.
                state = mine[arm]
                action = int((rests == 0) | ((pulls > 0) & (np.uint32(word) < own_pull[state])))
                pulls, rests = pulls - action, rests - 1 + action
                level, link = np.uint32(word >> np.uint64(32)), 0
                while level > own_cdf[state, action, link]:
                    link += 1
                mine[arm] = own_order[state, action, link]


def numba_arms(bandits: jaxrb.Bandit, arms: int, pull: np.ndarray) -> Stepper:
    """The ID policy on all cores, with an inlined generator."""
    order = np.argsort(-bandits.transitions, -1)
    cdf = np.take_along_axis(bandits.transitions, order, -1).cumsum(-1)
    cdf, pull = (np.minimum(np.ceil(x * 2**32), 2**32 - 1).astype(np.uint32) for x in (cdf, pull))
    states = np.random.default_rng(0).integers(
        bandits.num_states, size=(len(pull), arms), dtype=np.uint8
    )
    budget = _start(bandits, arms)[1]
    return lambda steps: _arm_loop(cdf, order, pull, states, budget, steps)


def cvxpy_set_update(bandit: jaxrb.Bandit, arms: int, cone: bool) -> Stepper:
    """Only the set update, as a parametrised program: set-optimization's if `cone`, else set-expansion's."""
    found, size = jaxrb.analyze(bandit), bandit.num_states
    z, present = cp.Variable(size, nonneg=True), cp.Parameter(size)
    away, outside = z - cp.sum(z) * found.stationary, 1 - cp.sum(z)
    objective = (
        cp.norm(away @ np.linalg.cholesky(found.w)) + 2 * found.lambda_w**0.5 * outside
        if cone
        else outside
    )
    slack = min(bandit.alpha, 1 - bandit.alpha) * outside - cp.norm1(away) / 2
    problem = cp.Problem(cp.Minimize(objective), [z <= present, slack >= 0])
    states = itertools.cycle(
        np.random.default_rng(0).multinomial(arms, found.stationary, 100) / arms
    )

    def run(steps: int) -> None:
        for present.value in itertools.islice(states, steps):
            problem.solve(cp.CLARABEL)

    return run
