"""The gap on arms that all differ, with three actions and two budgets, beside a slope of -1/2."""

import numpy as np

import jaxrb
from experiments.common import Study, launch, panels


def main(study: Study) -> None:
    sizes, steps = study.size(([100, 300, 1000, 3000, 10_000, 30_000], 1200), ([32], 100))
    figure, (ax,) = panels(["a random model for each arm"], columns=1)
    figure.set_size_inches(5.6, 3.8)
    data = {}
    for policy in study.size(["id", "lp-index"], ["id"]):
        results = [
            jaxrb.simulate(
                jaxrb.random_fleets(types=n), policy, n, steps, 2, steps // 6, reduce_variance=True
            )
            for n in sizes
        ]
        gap, width = (
            np.concatenate([getattr(r, name) for r in results]) for name in ("gap", "reward_ci95")
        )
        slope = np.polyfit(np.log(sizes), np.log(gap), 1)[0] if len(sizes) > 1 else np.nan
        ax.errorbar(
            sizes, gap, width, label=f"{policy} (slope {slope:.2f})", **jaxrb.plot.style(policy)
        )
        data[policy] = {"arms": sizes, "gap": gap, "ci95": width, "slope": slope}
    guide = 0.6 * data["id"]["gap"][0] * np.sqrt(sizes[0] / np.array(sizes))
    ax.plot(sizes, guide, color="0.45", linewidth=0.8, label="slope -1/2")
    ax.set(xscale="log", yscale="log", xlabel="number of arms, N", ylabel="LP upper bound - reward")
    ax.legend(frameon=False, handlelength=3)
    study.write("fleet_gap", data)
    study.save("fleet_gap", figure)


if __name__ == "__main__":
    launch(main)
