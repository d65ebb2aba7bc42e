"""Give each process its own GPU, or a share of one. This module does not load JAX."""

import contextlib
import itertools
import os
import re
import tempfile
from collections.abc import Mapping, MutableMapping
from pathlib import Path

from jaxrb import backends

_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
_claims: list[object] = []  # A claim lasts for as long as its process does.


def _tasks_on_this_node(environment: Mapping[str, str]) -> tuple[int, int]:
    """Return how many processes of a SLURM or MPI job this node has, and this one's number among them."""
    get = environment.get
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in environment:
        tasks = int(environment["OMPI_COMM_WORLD_LOCAL_SIZE"])
        return tasks, int(environment["OMPI_COMM_WORLD_LOCAL_RANK"])
    spread = get("SLURM_STEP_TASKS_PER_NODE") or get("SLURM_TASKS_PER_NODE") or "1"
    # SLURM writes, for example, "2(x3),1".
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", spread)
    by_node = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
    tasks = by_node[min(int(get("SLURM_NODEID") or 0), len(by_node) - 1)]
    return tasks, int(get("SLURM_LOCALID") or 0)


def _share_memory(environment: MutableMapping[str, str]) -> None:
    """Stop JAX from taking three quarters of a GPU's memory, which would leave none for a neighbour."""
    environment.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def own_gpus(environment: MutableMapping[str, str]) -> list[int] | None:
    """Return a task's share of its node's GPUs in a SLURM or MPI job, or None to leave that to JAX."""
    visible = next((environment[name] for name in _VISIBLE if environment.get(name)), None)
    gpus = len(visible.split(",")) if visible else int(environment.get("SLURM_GPUS_ON_NODE") or 0)
    if not gpus or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    if "SLURM_GPUS_PER_TASK" in environment:
        return list(range(gpus))
    tasks, rank = _tasks_on_this_node(environment)
    if tasks <= gpus:
        return list(range(rank, gpus, tasks))
    _share_memory(environment)
    return [rank % gpus]


def _visible_gpus(environment: Mapping[str, str]) -> tuple[str, list[str]]:
    """Return the variable that lists this process's GPUs, and their names in it."""
    for variable in _VISIBLE:
        if variable in environment:
            names = [name.strip() for name in environment[variable].split(",")]
            return variable, [name for name in names if name not in ("", "-1")]
    count = len(list(Path("/dev").glob("nvidia[0-9]*")))
    return _VISIBLE[0], [str(number) for number in range(count)]


def claim_a_gpu(environment: MutableMapping[str, str], folder: Path) -> None:
    """Keep a worker to the GPU that has the fewest others. Workers meet only through locks in `folder`."""
    import filelock

    variable, gpus = _visible_gpus(environment)
    if not gpus:
        return
    _share_memory(environment)
    folder.mkdir(mode=0o700, exist_ok=True)
    for share in itertools.count():
        for gpu in gpus:
            name = re.sub(r"[^\w-]", "_", gpu)
            lock = filelock.FileLock(folder / f"{name}.{share}", thread_local=False)
            with contextlib.suppress(filelock.Timeout):
                lock.acquire(timeout=0)
                _claims.append(lock)
                environment[variable] = gpu
                return


def settle_worker() -> None:
    """Claim a GPU for this process, unless it has one or JAX has started on all that it could see."""
    if _claims or backends.is_running():
        return
    user = os.getuid() if hasattr(os, "getuid") else ""
    # Without a place for the locks, the worker keeps the GPUs that it was given.
    with contextlib.suppress(OSError):
        claim_a_gpu(os.environ, Path(tempfile.gettempdir(), f"jaxrb-gpus-{user}"))
