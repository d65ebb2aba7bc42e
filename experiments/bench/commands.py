"""The wall time and the peak memory of the commands, on a programme of a real size.

Run it as `python -m experiments.bench.commands [MEMBERS ...]`. Each command runs twice, and the second
time, with its programs in the cache, is the one reported.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

WEEKS = 20
STATES = np.array(["ill", "recovering", "well"])
OF_A_PROGRAMME = (
    "fit log.csv --alpha 0.1 --budget at-most --features age --out model.npz",
    "report model.npz --arms {members}",
    "act model.npz today.csv --discount 0.95 --dry-run",
    "act model.npz today.csv --discount 0.95 --cooldown 4 --max-pulls 6 --dry-run",
    "report model.npz --arms {members} --discount 0.95 --cooldown 4 --max-pulls 6",
)
OF_THE_EXAMPLES = ("compare outreach", "regret cohort")


def write_programme(folder: Path, members: int) -> None:
    """Write the log of members whose health drifts down with age and up with a call, and today's states."""
    rng = np.random.default_rng(0)
    age = rng.integers(20, 90, members)
    state = rng.integers(3, size=members)
    with (folder / "log.csv").open("w") as log:
        log.write("id,week,state,action,reward,age\n")
        for week in range(WEEKS):
            is_called = rng.random(members) < 0.1
            rows = zip(
                STATES[state], np.where(is_called, "call", "wait"), state / 2, age, strict=True
            )
            log.writelines(f"p{i},{week},{','.join(map(str, row))}\n" for i, row in enumerate(rows))
            drift = 0.5 * is_called - (age - 55) / 150 + rng.logistic(0, 0.35, members)
            state = np.clip(np.rint(state + drift), 0, 2).astype(int)
    today = (f"p{i},{label}\n" for i, label in enumerate(STATES[state]))
    (folder / "today.csv").write_text("id,state\n" + "".join(today))


def measured(words: str, folder: Path) -> tuple[float, float]:
    """Run a command, and return its seconds and its peak memory in MB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxrb", *words.split()],
        cwd=folder,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise RuntimeError(f"jaxrb {words} ended with the status {process.returncode}.")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def _rows(commands: Sequence[str], members: int | None) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if members:
            write_programme(folder, members)
        for command in commands:
            words = command.format(members=members)
            measured(words, folder)
            seconds, memory = measured(words, folder)
            size = f"{members:,}" if members else ""
            yield f"| `jaxrb {words}` | {size} | {seconds:.1f} | {memory:.0f} |"


def table(sizes: Sequence[int] = (20_000, 200_000)) -> Iterator[str]:
    yield "| Command | Members | Seconds | Peak memory, MB |\n|---|--:|--:|--:|"
    for members in sizes:
        yield from _rows(OF_A_PROGRAMME, members)
    yield from _rows(OF_THE_EXAMPLES, None)
    yield ""


if __name__ == "__main__":
    for line in table(list(map(int, sys.argv[1:]))) if sys.argv[1:] else table():
        print(line, flush=True)
