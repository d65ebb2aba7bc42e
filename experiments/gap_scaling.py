"""The gap against N up to a million, beside the theorem's slope of -1/2."""

import numpy as np

import jaxrb
from experiments.common import Study, launch, panels

INSTANCES = ["three-state", "unstable-1"]


def main(study: Study) -> None:
    policies = study.size(
        ["id", "block-id", "set-expansion", "set-expansion-lp", "ftva", "lp-index"],
        ["id", "lp-index"],
    )
    arms = study.size(10 ** np.arange(2, 7), [50, 100])
    figure, axes = panels(INSTANCES)
    data = {}
    for name, ax in zip(INSTANCES, axes, strict=True):
        results = jaxrb.compare(
            jaxrb.example(name), policies, arms, study.size(1700, 300), 2, 200, initial="stationary"
        )
        jaxrb.plot.gaps(results, ax)
        ax.legend(fontsize="x-small", loc="lower left", frameon=False, handlelength=3)
        data[name] = {
            p: {"arms": r.arms, "gap": r.gap, "ci95": r.reward_ci95, "slope": r.gap_slope}
            for p, r in results.items()
        }
    study.write("gap_scaling", data)
    study.save("gap_scaling", figure)


if __name__ == "__main__":
    launch(main)
