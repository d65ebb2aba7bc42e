"""The index policies' ratios at N=500 over all locally unstable instances."""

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
    data = {
        rewards: unstable_ratios(study, rewards, ["lp-index", "whittle"]) for rewards in REWARDS
    }
    figure, axes = panels(
        [f"{kind} rewards, {len(d['instance']):,} instances" for kind, d in data.items()]
    )
    for ratios, ax in zip(data.values(), axes, strict=True):
        curves = {name: ratios[name] for name in ("lp-index", "whittle")}
        jaxrb.plot.ratio_cdf(curves | {"better index policy": better_index(ratios)}, ax)
    one_legend(figure)
    study.write("index_cdfs", data)
    study.save("index_cdfs", figure)


if __name__ == "__main__":
    launch(main)
