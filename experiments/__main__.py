"""Run every experiment of the paper."""

import importlib
import time
import warnings

import jax

import jaxrb
from experiments.common import Study, launch

# The scripts of one group share compiled programs, which are then dropped to save memory.
GROUPS = (
    ("non_gap", "non_sa"),
    ("eigenvalues", "index_cdfs", "recovery"),
    ("hard_instances",),
    ("persistence", "small_examples", "gap_scaling", "mixing", "claims"),
)


def main(study: Study) -> None:
    # The paper picks instances that mix slowly or not at all.
    with warnings.catch_warnings(action="ignore", category=jaxrb.JaxrbWarning):
        for group in GROUPS:
            for name in group:
                start = time.perf_counter()
                importlib.import_module(f"experiments.{name}").main(study)
                print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    launch(main)
