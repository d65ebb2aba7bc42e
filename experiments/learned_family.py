"""Every policy at N=100 on 100 locally unstable instances that played no part in any tuning."""

import time

import numpy as np

import jaxrb
from experiments.common import PAPER_POLICIES, Study, launch, one_legend, panels

ARMS, SEED = 100, 1


def step_seconds(bandits: jaxrb.Bandit, policy: object, steps: int) -> float:
    """Of one run: a long call less a short one, once compiled."""
    times = []
    for length in (steps // 5, steps // 5, steps):
        start = time.perf_counter()
        jaxrb.simulate(bandits, policy, ARMS, length, 1)
        times.append(time.perf_counter() - start)
    return (times[2] - times[1]) / (steps - steps // 5) / len(bandits.alpha)


def draw(study: Study) -> None:
    ratios = {name: np.array(x, float) for name, x in study.read("learned_family")["ratio"].items()}
    figure, (whole, top) = panels(
        [f"{len(ratios['learned'])} instances, N = {ARMS}", "the same, from 0.9"]
    )
    jaxrb.plot.ratio_cdf(ratios, whole)
    jaxrb.plot.ratio_cdf(ratios, top).set_xlim(0.9, 1.005)
    one_legend(figure)
    study.save("learned_family", figure)


def main(study: Study) -> None:
    pool = jaxrb.random_bandits(study.size(1000, 30), seed=SEED)
    bandits = pool[jaxrb.analyze(pool).locally_unstable][: study.size(100, 2)]
    learned = jaxrb.train(bandits, ARMS, **study.size({}, {"iterations": 10}))
    rivals = study.size([*PAPER_POLICIES, "block-id", "random"], ["lp-index"])
    results = dict(
        jaxrb.compare(
            bandits, [learned, *rivals], ARMS, study.size(11_000, 200), 2, study.size(1000, 20)
        )
    )
    planners = ["lp-update", jaxrb.LPUpdate(horizon=10)]
    results |= jaxrb.compare(bandits, planners, ARMS, study.size(3300, 40), 1, study.size(300, 20))
    seconds = {
        "learned": step_seconds(bandits, learned, study.size(20_000, 200)),
        "lp-update": step_seconds(bandits, "lp-update", study.size(250, 20)),
    }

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
