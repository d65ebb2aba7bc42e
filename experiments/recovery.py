"""How much of the index policies' loss set-expansion with the LP index recovers. Needs index_cdfs."""

import numpy as np

import jaxrb
from experiments.common import (
    REWARDS,
    Study,
    better_index,
    launch,
    one_legend,
    panels,
    unstable_ratios,
)


def main(study: Study) -> None:
    indices = study.read("index_cdfs")
    data = {rewards: unstable_ratios(study, rewards, ["set-expansion-lp"]) for rewards in REWARDS}
    figure, axes = panels([f"{kind} rewards" for kind in REWARDS])
    for kind, ax in zip(REWARDS, axes, strict=True):
        curves = {
            "lp-index": np.array(indices[kind]["lp-index"]),
            "better index policy": better_index(indices[kind]),
        }
        jaxrb.plot.ratio_cdf(curves | {"set-expansion-lp": data[kind]["set-expansion-lp"]}, ax)
        ax.set(yscale="log", ylim=(4e-4, 1.1))
    one_legend(figure)
    study.write("recovery", data)
    study.save("recovery", figure)


if __name__ == "__main__":
    launch(main)
