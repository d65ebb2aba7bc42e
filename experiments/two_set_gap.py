"""The gap of two-set beside set-expansion's, on two instances that meet its assumptions."""

import numpy as np

import jaxrb
from experiments.common import Study, launch, one_legend, panels

# The first two of this family on which two-set is defined and its gap at N=100 is over 0.2% of the bound.
INSTANCES = (0, 2)


def main(study: Study) -> None:
    arms, steps = study.size(
        ([100, 300, 1000, 3000, 10_000, 30_000, 100_000], 6000), ([100_000], 100)
    )
    instances = INSTANCES[: study.size(2, 1)]
    figure, axes = panels([f"Dirichlet(0.5), 3 states, instance {i}" for i in instances])
    data = {}
    for i, ax in zip(instances, axes, strict=True):
        bandit = jaxrb.random_bandits(1, 3, 0.5, start=i)[0]
        policies = study.size(["set-expansion", "two-set"], ["two-set"])
        results = jaxrb.compare(bandit, policies, arms, steps, 8, steps // 6, reduce_variance=True)
        for name, result in results.items():
            # A gap that the runs cannot tell from zero is shown by the top of its interval.
            seen = result.gap > result.reward_ci95
            shown, looks = np.array(arms), jaxrb.plot.style(name)
            ax.errorbar(
                shown[seen], result.gap[seen], result.reward_ci95[seen], label=name, **looks
            )
            if not seen.all():
                top = np.maximum(result.gap, 0) + result.reward_ci95
                ax.plot(
                    shown[~seen], top[~seen], "v", color=looks["color"], label=f"{name}: at most"
                )
        ax.set(
            xscale="log", yscale="log", xlabel="number of arms, N", ylabel="LP upper bound - reward"
        )
        data[i] = {
            name: {"arms": arms, "gap": r.gap, "ci95": r.reward_ci95} for name, r in results.items()
        }
    one_legend(figure)
    study.write("two_set_gap", data)
    study.save("two_set_gap", figure)


if __name__ == "__main__":
    launch(main)
