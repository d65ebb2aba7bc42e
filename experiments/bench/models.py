"""Fleets, horizons and continuous time. Prints Markdown."""

import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize, sparse

import jaxrb
from experiments.bench.timing import baseline_seconds, jaxrb_seconds, second_call_seconds


def _whole_lp_seconds(fleet: jaxrb.Fleet) -> float:
    types, states, actions = fleet.rewards.shape
    inflow = sparse.block_diag([rows.reshape(-1, states).T for rows in fleet.transitions])
    balance = sparse.kron(sparse.eye(types * states), np.ones((1, actions))) - inflow
    mass = sparse.kron(sparse.eye(types), np.ones((1, states * actions)))
    costs = fleet.costs.reshape(fleet.rewards.size, -1).T
    sides = np.r_[np.zeros(types * states), np.ones(types)]
    start = time.perf_counter()
    optimize.linprog(
        -fleet.rewards.ravel(), costs, types * fleet.budgets, sparse.vstack([balance, mass]), sides
    )
    return time.perf_counter() - start


def _numpy_id(fleet: jaxrb.Fleet) -> Callable[[int], object]:
    rng, arm = np.random.default_rng(0), np.arange(fleet.num_types)
    wishes, moves = (
        x.cumsum(-1)[..., :-1] for x in (jaxrb.solve_lp(fleet).policy, fleet.transitions)
    )

    def run(steps: int) -> np.ndarray:
        state = 0 * arm
        for _ in range(steps):
            action = (rng.random((len(arm), 1)) > wishes[arm, state]).sum(1)
            action *= (fleet.costs[arm, state, action].cumsum(0) <= len(arm) * fleet.budgets).all(1)
            state = (rng.random((len(arm), 1)) > moves[arm, state, action]).sum(1)
        return state

    return run


def looking_ahead(seconds: float) -> Iterator[str]:
    """Time a step of look-ahead beside one of lp-update, which solves its plan on the host."""
    pool = jaxrb.random_bandits(400, seed=1)
    unstable = pool[jaxrb.analyze(pool).locally_unstable][:32]
    cases = {
        "32 unstable instances, N=100": (unstable, "lp-update-10", 100, 8),
        "50 arms that all differ": (jaxrb.random_fleets(types=50), "lp-update", 50, 32),
    }
    for case, (model, on_the_host, arms, runs) in cases.items():
        ours = jaxrb_seconds(model, "look-ahead", arms, runs, seconds)[0]
        theirs = jaxrb_seconds(model, on_the_host, arms, runs, seconds)[0]
        yield (
            f"| A step of `look-ahead`, {case} | {ours * 1e6:.1f} µs | "
            f"`{on_the_host}`, {theirs * 1e6:,.0f} µs | {theirs / ours:.0f} |"
        )


def table(seconds: float, types: int = 5000) -> Iterator[str]:
    many, most, few = (jaxrb.random_fleets(types=n) for n in (types, 10 * types, 4))
    yield "| Case | jaxrb | Yardstick | Speed-up |\n|---|--:|---|--:|"
    ours, theirs = second_call_seconds(lambda: jaxrb.solve_lp(many)), _whole_lp_seconds(many)
    yield (
        f"| The LP of {types:,} types | {ours:.2f} s | HiGHS on the whole, {theirs:.1f} s | "
        f"{theirs / ours:.0f} |"
    )
    ours = second_call_seconds(lambda: jaxrb.solve_lp(most))
    yield f"| The LP of {10 * types:,} types | {ours:.2f} s | | |"
    ours = jaxrb_seconds(many, "id", types, 16, seconds)[0]
    theirs = baseline_seconds(_numpy_id(many), 1, seconds)
    case = f"A step of `id`, {types:,} arms that all differ"
    yield f"| {case} | {ours * 1e6:.0f} µs | NumPy, {theirs * 1e6:.0f} µs | {theirs / ours:.0f} |"
    yield (
        "| The same, `lp-index` | "
        f"{jaxrb_seconds(many, 'lp-index', types, 16, seconds)[0] * 1e6:,.0f} µs | | |"
    )
    for arms in (10**4, 10**6):
        ours = jaxrb_seconds(few, "lp-index", arms, 32, seconds)[0]
        yield f"| A step of `lp-index`, 4 types, N={arms:,} | {ours * 1e6:.1f} µs | | |"
    yield from looking_ahead(seconds)
    ours = jaxrb_seconds(jaxrb.random_bandits(1, concentration=1)[0], "two-set", 1000, 64, seconds)[
        0
    ]
    yield f"| A step of `two-set`, ten states, N=1000 | {ours * 1e6:.1f} µs | | |"
    weeks, shop = jaxrb.example("three-state").replace(horizon=20), jaxrb.example("repair-shop")
    ours = second_call_seconds(lambda: jaxrb.simulate(weeks, "lp-index", 15, replications=40_000))
    yield f"| 40,000 runs of 20 steps, `lp-index`, N=15, the LP included | {ours:.2f} s | | |"
    ours = jaxrb_seconds(shop, "lp-index", 1000, 16, seconds)[0]
    yield f"| A unit of time of `repair-shop`, `lp-index`, N=1000 | {ours * 1e6:.0f} µs | | |\n"


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxrb.JaxrbWarning)
    for line in table(0.8):
        print(line, flush=True)
