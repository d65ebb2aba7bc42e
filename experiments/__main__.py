"""Run every experiment of the paper."""

import importlib
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax

import jaxrb
from experiments.common import Study, launch

# In a stage, the first row simulates on every core, and the second, which is mostly Python, runs beside
# it. A stage's scripts share compiled programs, which are then dropped to save memory.
STAGES = (
    (("non_gap", "non_sa"), ("eigenvalues",)),
    (("index_cdfs", "recovery", "hard_instances"), ("persistence",)),
    (("gap_scaling",), ("small_examples", "mixing")),
    (("claims",),),
)


def _in_turn(names: tuple[str, ...], study: Study) -> None:
    for name in names:
        start = time.perf_counter()
        importlib.import_module(f"experiments.{name}").main(study)
        print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)


def main(study: Study) -> None:
    # The paper picks instances that mix slowly or not at all.
    with warnings.catch_warnings(action="ignore", category=jaxrb.JaxrbWarning):
        for first, *others in STAGES:
            with ThreadPoolExecutor() as pool:
                beside = [pool.submit(_in_turn, names, study) for names in others]
                _in_turn(first, study)
            for future in beside:
                future.result()
            jax.clear_caches()


if __name__ == "__main__":
    launch(main)
