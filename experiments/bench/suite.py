"""The benchmark: the targets, then every policy over a grid of sizes. Prints Markdown."""

import csv
import itertools
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxrb
from experiments.bench import answers, commands, large_arms, launches, models, patients, slopes
from experiments.bench.timing import baseline_seconds, jaxrb_seconds
from experiments.common import Study, one_legend, panels

POLICIES = [
    "lp-index",
    "whittle",
    "random",
    "set-expansion",
    "set-expansion-lp",
    "set-optimization",
    "block-id",
    "id",
    "ftva",
    "align-and-steer",
    "learned",
    "look-ahead",
    "lp-update",
]
warnings.simplefilter("ignore", jaxrb.JaxrbWarning)


PLOTTED = (
    "lp-index",
    "set-expansion",
    "id",
    "ftva",
    "numba on counts",
    "numba on arms",
    "batched NumPy",
)


def copies(bandit: jaxrb.Bandit, runs: int) -> jaxrb.Bandit:
    return jax.tree.map(lambda x: np.repeat(x[None], runs, 0), bandit)


def instance(size: int) -> jaxrb.Bandit:
    """The first indexable Dirichlet(0.05) instance of seed 0 with alpha from 0.3 to 0.7."""
    pool = jaxrb.random_bandits(12, size)
    found = jaxrb.analyze(pool)
    return pool[
        (found.whittle_status == "indexable")
        & np.isfinite(found.lambda_w)
        & (abs(pool.alpha - 0.5) < 0.2)
    ][0]


def sparse(size: int, width: int) -> jaxrb.Bandit:
    rng = np.random.default_rng(0)
    weights = rng.permuted(
        np.broadcast_to(np.arange(size) < width, (size, 2, size)), axis=2
    ) * rng.random((size, 2, size))
    return jaxrb.Bandit(weights / weights.sum(2, keepdims=True), rng.random((size, 2)), 0.4)


def targets(seconds: float) -> Iterator[str]:
    from experiments.bench import baselines

    many, one = jaxrb.random_bandits(512), jaxrb.example("unstable-1")
    pull = np.tile(jaxrb.solve_lp(one).policy, (64, 1))
    contests = [
        (
            "512 instances, `lp-index`, N=500",
            (many, "lp-index", 500, 1),
            "batched NumPy",
            baselines.numpy_counts(many, 500),
            512,
        ),
        (
            "the same",
            (many, "lp-index", 500, 1),
            "numba on counts",
            baselines.numba_counts(many, 500),
            512,
        ),
        (
            "the same",
            (many, "lp-index", 500, 1),
            "`jax.random.multinomial`",
            baselines.jax_multinomial(many, 500),
            512,
        ),
        (
            "64 runs, `id`, N=1000",
            (one, "id", 1000, 64),
            "numba on arms",
            baselines.numba_arms(copies(one, 64), 1000, pull),
            64,
        ),
        (
            "64 runs, `set-expansion`",
            (one, "set-expansion", 1000, 64),
            "cvxpy's set update alone",
            baselines.cvxpy_set_update(one, 1000, False),
            1,
        ),
        (
            "64 runs, `set-optimization`",
            (one, "set-optimization", 1000, 64),
            "cvxpy's set update alone",
            baselines.cvxpy_set_update(one, 1000, True),
            1,
        ),
    ]
    yield "| Case | jaxrb, µs | Yardstick | µs | Speed-up |\n|---|--:|---|--:|--:|"
    for case, arguments, rival, stepper, runs in contests:
        pairs = [
            (jaxrb_seconds(*arguments, seconds)[0], baseline_seconds(stepper, runs, seconds))
            for _ in range(3)
        ]
        ours, theirs = np.median(pairs, 0)
        yield f"| {case} | {ours * 1e6:.2f} | {rival} | {theirs * 1e6:.2f} | {theirs / ours:.1f} |"

    yield "\n| 100 states, `lp-index`: entries in a row | µs | ns for each non-zero entry |\n|--:|--:|--:|"
    for width in (3, 10, 30, 100):
        ours = jaxrb_seconds(sparse(100, width), "lp-index", 1000, 64, seconds)[0]
        yield f"| {width} | {ours * 1e6:.1f} | {ours * 1e9 / (200 * width):.1f} |"

    yield "\n| Seconds to compile | S=10 | S=100 |\n|---|--:|--:|"
    for name in POLICIES[:1] + POLICIES[2:-2]:
        cells = []
        for size in (10, 100):
            jax.clear_caches()
            calls = []
            for _ in range(2):
                start = time.perf_counter()
                jaxrb.simulate(sparse(size, size), name, 1000, 1, 16)
                calls.append(time.perf_counter() - start)
            cells.append(f"{calls[0] - calls[1]:.1f}")
        yield f"| `{name}` | {' | '.join(cells)} |"

    start = time.perf_counter()
    jaxrb.solve_lp(many)
    middle = time.perf_counter()
    jaxrb.diff.whittle_index(many).block_until_ready()
    lp, whittle = (middle - start) / 0.512, (time.perf_counter() - middle) / 0.512
    yield f"\nEach of 512 instances: LP {lp:.2f} ms, Whittle indices {whittle:.2f} ms.\n"


def peak_megabytes() -> float:
    """Of the accelerator if there is one, else of this process."""
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return (
        on_device
        or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
    ) / 2**20


def time_policy(
    name: str, cells: list[tuple[int, int, int]], seconds: float
) -> list[dict[str, object]]:
    rows = []
    for size, group in itertools.groupby(cells, lambda cell: cell[0]):
        bandit = instance(size)
        policy = jaxrb.train(bandit, 100, iterations=5) if name == "learned" else name
        for _, runs, arms in group:
            step, wait = jaxrb_seconds(bandit, policy, arms, runs, seconds)
            rows.append(
                {
                    "what": name,
                    "S": size,
                    "runs": runs,
                    "N": arms,
                    "us": step * 1e6,
                    "first_step_s": wait,
                    "peak_mb": peak_megabytes(),
                }
            )
    return rows


def time_baselines(cells: list[tuple[int, int, int]], seconds: float) -> list[dict[str, object]]:
    from experiments.bench import baselines

    rows, bandits = [], {size: instance(size) for size in {cell[0] for cell in cells}}
    for size, runs, arms in cells:
        # The slow yardsticks get fewer runs; their cost for each has levelled off by then.
        few, listed = min(runs, 64), min(runs, max(2, 10**7 // arms))
        pull = np.tile(jaxrb.solve_lp(bandits[size]).policy, (listed, 1))
        steppers = {
            "numba on counts": (baselines.numba_counts(copies(bandits[size], runs), arms), runs),
            "numba on arms": (
                baselines.numba_arms(copies(bandits[size], listed), arms, pull),
                listed,
            ),
            "batched NumPy": (baselines.numpy_counts(copies(bandits[size], runs), arms), runs),
            "jax.random.multinomial": (
                baselines.jax_multinomial(copies(bandits[size], few), arms),
                few,
            ),
        }
        for name, (stepper, count) in steppers.items():
            rows.append(
                {
                    "what": name,
                    "S": size,
                    "runs": runs,
                    "N": arms,
                    "us": baseline_seconds(stepper, count, seconds / 3) * 1e6,
                }
            )
    return rows


def size_plot(rows: list[dict[str, object]]) -> Figure:
    """Plot the time of one step of one run against N, with a panel for each number of states."""
    sizes = list(dict.fromkeys(row["S"] for row in rows))
    figure, axes = panels([f"{size} states" for size in sizes], columns=3)
    for ax, size in zip(axes, sizes, strict=True):
        for name in PLOTTED:
            own = [row for row in rows if (row["what"], row["S"]) == (name, size)]
            line = "-" if name in POLICIES else "--"
            ax.loglog(
                [row["N"] for row in own], [row["us"] for row in own], line, marker=".", label=name
            )
        ax.set_xlabel("arms, N")
        ax.sharey(axes[0])
    axes[0].set_ylabel("µs for a step of one run")
    one_legend(figure)
    return figure


def in_new_process(function: object, *arguments: object) -> object:
    """So that peak memory and compilation belong to one measurement, and it has the device."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_targets(seconds: float) -> None:
    print(f"JAX {jax.__version__} on {jax.local_devices()}\n")
    for line in itertools.chain(
        answers.table(),
        commands.table(),
        targets(seconds),
        models.table(seconds),
        patients.table(seconds),
        slopes.table(),
        large_arms.table(),
        launches.table(),
    ):
        print(line, flush=True)


def by_size(study: Study, policies: list[str]) -> None:
    """Time some policies and the yardsticks on a grid of sizes, and write the times and their plot."""
    grid = study.size([(3, 10, 50), (64,), (100, 10**4, 10**6)], [(3,), (8,), (100,)])
    cells = list(itertools.product(*grid))
    seconds = study.size(0.3, 0.05)
    rows = in_new_process(time_baselines, cells, seconds)
    for name in policies:
        rows += in_new_process(time_policy, name, cells, seconds)
    study.folder.mkdir(parents=True, exist_ok=True)
    with (study.folder / "bench.csv").open("w", newline="") as stream:
        writer = csv.DictWriter(stream, rows[-1])
        writer.writeheader()
        writer.writerows(rows)
    study.save("bench", size_plot(rows))


def main(study: Study) -> None:
    if not study.quick:
        in_new_process(print_targets, 0.8)
    by_size(study, study.size(POLICIES, POLICIES[:1]))
