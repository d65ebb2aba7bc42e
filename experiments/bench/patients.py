"""Arms that all differ, planning by prices, and planning on the device. Prints Markdown."""

import warnings
from collections.abc import Callable, Iterator

import jax
import numba
import numpy as np

import jaxrb
from experiments.bench.timing import baseline_seconds, jaxrb_seconds, second_call_seconds


def cohort(arms: int, discount: float | None = None) -> jaxrb.Fleet:
    return jaxrb.example("cohort", arms=arms, alpha=0.1, seed=1).replace(discount=discount)


def _numpy_index(well: np.ndarray, index: np.ndarray) -> Callable[[int], object]:
    rng, arm, calls = np.random.default_rng(0), np.arange(len(well)), len(well) // 10

    def run(steps: int) -> np.ndarray:
        state = 0 * arm
        for _ in range(steps):
            action = 0 * arm
            action[np.argpartition(-index[arm, state], calls)[:calls]] = 1
            state = (rng.random(len(arm)) < well[arm, state, action]).astype(int)
        return state

    return run


@numba.njit(parallel=True)
def _numba_index(well: np.ndarray, order: np.ndarray, runs: int, steps: int) -> np.ndarray:
    """Walk the places in order of index, calling each occupied one until the calls are used up."""
    arms, earned = len(well), np.zeros(runs)
    for run in numba.prange(runs):
        state, action = np.zeros(arms, np.int64), np.zeros(arms, np.int64)
        for _ in range(steps):
            calls = arms // 10
            for place in order:
                is_there = state[place >> 1] == place & 1
                action[place >> 1] |= is_there
                calls -= is_there
                if not calls:
                    break
            for arm in range(arms):
                state[arm] = np.random.random() < well[arm, state[arm], action[arm]]
                action[arm] = 0
            earned[run] += state.sum()
    return earned


def _steps(seconds: float, arms: int, runs: int) -> Iterator[str]:
    fleet = cohort(arms)
    well, index = (
        np.ascontiguousarray(fleet.transitions[..., 1]),
        jaxrb.analyze(fleet).whittle_index,
    )
    order = np.argsort(-index.ravel())
    plain = baseline_seconds(_numpy_index(well, index), 1, seconds)
    compiled = baseline_seconds(lambda steps: _numba_index(well, order, runs, steps), runs, seconds)
    for policy in ("whittle", "lp-index"):
        ours = jaxrb_seconds(fleet, policy, arms, runs, seconds)[0]
        yield (
            f"| A step of `{policy}`, {arms:,} patients, {runs} runs | {ours * 1e6:.1f} µs | "
            f"NumPy; numba | {plain / ours:.0f}; {compiled / ours:.1f} |"
        )


def table(seconds: float, arms: int = 5000) -> Iterator[str]:
    yield "| Case | jaxrb | Yardstick | Speed-up |\n|---|--:|---|--:|"
    for size, runs in ((100, 64), (arms, 8))[: 1 + (arms > 100)]:
        yield from _steps(seconds, size, runs)
    discounted = cohort(arms, 0.95)
    took = second_call_seconds(lambda: jaxrb.solve_lp(discounted))
    yield f"| The LP of {arms:,} patients at a discount of 0.95 | {took:.1f} s | | |"

    bandits = jaxrb.random_bandits(2 * arms // 5, concentration=0.3)
    plan, count = jax.jit(jaxrb.diff.plan), len(bandits.alpha)
    ours = second_call_seconds(lambda: jax.block_until_ready(plan(bandits)))
    ratio = second_call_seconds(lambda: jaxrb.solve_lp(bandits)) / ours
    yield f"| `diff.plan`, {count:,} instances, S=10 | {ours * 1e3:.0f} ms | `solve_lp` | {ratio:.0f} |\n"


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrb.JaxrbWarning)
    for line in table(0.8):
        print(line, flush=True)
