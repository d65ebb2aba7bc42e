"""Two random instances on which both index policies stay under 0.9, and every policy on them."""

import numpy as np

import jaxrb
from experiments.common import Study, launch, ratio_figure

NAMES = ["unstable-1", "unstable-2"]


def search(count: int, steps: int) -> np.ndarray:
    """The instances of seed 0 that qualify, in order.

    They are locally unstable and indexable, with a second eigenvalue under 0.95 as in the paper's
    counts, and both index policies are under 0.9 at N = 100 and 1000.
    """
    bandits = jaxrb.random_bandits(count, seed=0)
    found = jaxrb.analyze(bandits)
    numbers = np.flatnonzero(
        found.locally_unstable
        & (found.whittle_status == "indexable")
        & (found.second_eigenvalue < 0.95)
    )
    results = jaxrb.compare(bandits[numbers], ["lp-index", "whittle"], [100, 1000], steps, 1)
    return numbers[np.all([result.ratio < 0.9 for result in results.values()], axis=(0, 2))]


def main(study: Study) -> None:
    first_two = search(study.size(1500, 60), study.size(10_000, 200))[:2]
    if not study.quick:
        for name, number in zip(NAMES, first_two, strict=True):
            drawn = jaxrb.random_bandits(1, start=number)[0]
            if not np.allclose(drawn.transitions, jaxrb.example(name).transitions):
                raise SystemExit(f"The search found instance {number}, which is not {name}.")
    study.write("hard_instances_search", first_two)
    ratio_figure(study, "hard_instances", NAMES)


if __name__ == "__main__":
    launch(main)
