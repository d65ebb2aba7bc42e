"""Run every experiment of the paper."""

import importlib
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax

import jaxrb
from experiments.common import Study, launch

# The scripts of one group share compiled programs, which are then dropped to save memory.
GROUPS = (("non_gap", "non_sa"), ("index_cdfs", "recovery", "hard_instances"), ("gap_scaling",))
# These are mostly Python and use one core, so they run beside the others.
BESIDE = ("eigenvalues", "persistence", "small_examples", "mixing")


def _in_turn(names: tuple[str, ...], study: Study) -> None:
    for name in names:
        start = time.perf_counter()
        importlib.import_module(f"experiments.{name}").main(study)
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


def main(study: Study) -> None:
    # The paper picks instances that mix slowly or not at all.
    with warnings.catch_warnings(action="ignore", category=jaxrb.JaxrbWarning):
        with ThreadPoolExecutor(1) as pool:
            beside = pool.submit(_in_turn, BESIDE, study)
            for group in GROUPS:
                _in_turn(group, study)
                jax.clear_caches()
        beside.result()
        _in_turn(("claims",), study)


if __name__ == "__main__":
    launch(main)
