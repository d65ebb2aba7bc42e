"""Every policy at N=100 on 100 locally unstable instances that played no part in any tuning."""

import time
import warnings

import numpy as np

import jaxrb
from experiments.common import PAPER_POLICIES, Study, launch, one_legend, panels

ARMS, SEED = 100, 1


def step_seconds(bandits: jaxrb.Bandit, policy: object, steps: int) -> float:
    """Time a step of one run, as a long call less a short one once both are compiled.

    Each call has its own seed, so that lp-update meets new states as it would in a study.
    """
    times = []
    for seed, length in enumerate((steps // 5, steps // 5, steps), 1):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # These runs are too short to be trusted.
            result = jaxrb.simulate(bandits, policy, ARMS, length, 1, seed=seed)
        times.append(time.perf_counter() - start)
    return (times[2] - times[1]) / (steps - steps // 5) / np.isfinite(result.reward).sum()


def draw_costs(study: Study) -> None:
    """Plot each policy's mean ratio against the time of its step."""
    found = study.read("learned_family")
    figure, (ax,) = panels([f"{len(found['ratio']['learned'])} unstable instances, N = {ARMS}"], 1)
    figure.set_figheight(4.2)
    for name, seconds in found["seconds"].items():
        gap = 1 - np.nanmean(np.array(found["ratio"][name], float))
        looks = jaxrb.plot.style(name) | {"linestyle": "none", "markersize": 8}
        ax.plot(1e6 * seconds, 100 * gap, **looks | {"label": name})
    ax.set(xscale="log", yscale="log", xlabel="Microseconds for a step of one run")
    ax.set_ylabel("Reward short of the bound (%)")
    ax.set_yticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    one_legend(figure, 5)
    study.save("reward_and_cost", figure)


def draw(study: Study) -> None:
    ratios = {name: np.array(x, float) for name, x in study.read("learned_family")["ratio"].items()}
    figure, (whole, top) = panels(
        [f"{len(ratios['learned'])} instances, N = {ARMS}", "the same, from 0.9"]
    )
    jaxrb.plot.ratio_cdf(ratios, whole)
    jaxrb.plot.ratio_cdf(ratios, top).set_xlim(0.9, 1.005)
    one_legend(figure)
    study.save("learned_family", figure)
    draw_costs(study)


def main(study: Study) -> None:
    pool = jaxrb.random_bandits(study.size(1000, 30), seed=SEED)
    bandits = pool[jaxrb.analyze(pool).locally_unstable][: study.size(100, 2)]
    learned = jaxrb.train(bandits, ARMS, **study.size({}, {"iterations": 10}))
    rivals = study.size(
        ["look-ahead", *PAPER_POLICIES, "align-and-steer", "block-id", "random"], ["lp-index"]
    )
    results = dict(
        jaxrb.compare(
            bandits, [learned, *rivals], ARMS, study.size(11_000, 200), 2, study.size(1000, 20)
        )
    )
    planners = study.size(["lp-update", "lp-update-10"], ["lp-update-10"])
    results |= jaxrb.compare(bandits, planners, ARMS, study.size(3300, 40), 1, study.size(300, 20))
    seconds = {name: step_seconds(bandits, name, study.size(250, 20)) for name in planners}
    for name, policy in {"learned": learned, **{name: name for name in rivals}}.items():
        seconds[name] = step_seconds(bandits, policy, study.size(10_000, 200))

    ratios = {name: result.ratio[:, 0] for name, result in results.items()}
    widths = {name: result.ratio_ci95[:, 0] for name, result in results.items()}
    beaten = {
        name: ratios[name] - ratios["learned"] > np.hypot(widths[name], widths["learned"])
        for name in results
        if name != "learned"
    }
    best_or_tied = int((~np.any(list(beaten.values()), 0)).sum())
    study.write(
        "learned_family",
        {"ratio": ratios, "ci95": widths, "beats_learned": beaten, "seconds": seconds},
    )
    draw(study)

    print(
        "| Policy | Mean ratio | Median | Lowest | Undefined | Beats `learned` |\n|---|--:|--:|--:|--:|--:|"
    )
    for name, x in sorted(ratios.items(), key=lambda item: -np.nanmean(item[1])):
        numbers = f"{np.nanmean(x):.4f} | {np.nanmedian(x):.4f} | {np.nanmin(x):.3f} | {np.isnan(x).sum()}"
        print(f"| `{name}` | {numbers} | {np.sum(beaten.get(name, 0))} |")
    print(
        f"learned is best or tied on {best_or_tied}. Microseconds a step:",
        {k: round(v * 1e6, 1) for k, v in seconds.items()},
    )


if __name__ == "__main__":
    launch(main)
