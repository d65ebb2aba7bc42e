"""Run every experiment of the paper, in one process so that they share compiled programs."""

import importlib
import time

from experiments.common import Study, launch

SCRIPTS = (
    "non_gap",
    "non_sa",
    "eigenvalues",
    "index_cdfs",
    "hard_instances",
    "persistence",
    "small_examples",
    "gap_scaling",
    "recovery",
    "mixing",
    "claims",
)


def main(study: Study) -> None:
    for name in SCRIPTS:
        start = time.perf_counter()
        importlib.import_module(f"experiments.{name}").main(study)
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    launch(main)
