"""The time from a question to an answer, and what the control variate saves."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import jaxrb


def table() -> Iterator[str]:
    yield "| Command | Empty cache, s | Again, s |\n|---|--:|--:|"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "typo.csv").write_text(
            "state,action,next state,probability,reward\na,0,a,O.5,1\n"
        )
        for number, words in enumerate(
            [
                "compare three-state",
                "compare unstable-1 --policies lp-index,set-expansion-lp --precision 0.0005",
                "compare typo.csv",
            ]
        ):
            seconds = []
            for _ in range(2):
                start = time.perf_counter()
                subprocess.run(
                    [sys.executable, "-m", "jaxrb", *words.split()],
                    cwd=folder,
                    env=os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/{number}"},
                    capture_output=True,
                )
                seconds.append(f"{time.perf_counter() - start:.1f}")
            yield f"| `jaxrb {words}` | {' | '.join(seconds)} |"

    yield "\n| Median cut in variance, 64 Dirichlet(0.3) instances | N=100 | N=500 |\n|---|--:|--:|"
    bandits = jaxrb.random_bandits(64, concentration=0.3)
    for policy in ("lp-index", "set-expansion-lp"):
        plain, reduced = (
            jaxrb.simulate(
                bandits, policy, [100, 500], 2200, burn_in=200, reduce_variance=reduce
            ).reward_ci95
            for reduce in (False, True)
        )
        yield f"| `{policy}` | {' | '.join(f'{cut:.1f}' for cut in np.median((plain / reduced) ** 2, 0))} |"
    yield ""
