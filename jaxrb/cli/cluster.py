"""Join the other processes of a SLURM or MPI job."""

import os
import re
from collections.abc import Mapping

from jaxrb.model.errors import InputError


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """Return this process's share of its node's GPUs. By default JAX gives each process just one."""
    get = environment.get
    visible = get("CUDA_VISIBLE_DEVICES") or get("ROCR_VISIBLE_DEVICES")
    gpus = len(visible.split(",")) if visible else int(get("SLURM_GPUS_ON_NODE") or 0)
    if "OMPI_COMM_WORLD_LOCAL_SIZE" in environment:
        tasks, rank = (
            int(environment[f"OMPI_COMM_WORLD_LOCAL_{name}"]) for name in ("SIZE", "RANK")
        )
    else:
        spread = get("SLURM_STEP_TASKS_PER_NODE") or get("SLURM_TASKS_PER_NODE") or "1"
        # SLURM writes, for example, "2(x3),1".
        groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", spread)
        by_node = [int(count) for count, nodes in groups for _ in range(int(nodes or 1))]
        tasks = by_node[min(int(get("SLURM_NODEID") or 0), len(by_node) - 1)]
        rank = int(get("SLURM_LOCALID") or 0)
    if not gpus or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    already_shared = gpus < tasks or "SLURM_GPUS_PER_TASK" in environment
    return list(range(gpus) if already_shared else range(rank, gpus, tasks))


def join_cluster(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    import jax

    if len({value is None for value in (coordinator, processes, process_id)}) > 1:
        raise InputError("Give --coordinator, --processes and --process-id together.")
    if processes is not None and process_id not in range(processes):
        raise InputError(f"--process-id must be from 0 to {processes - 1}, not {process_id}.")
    # Processes exchange no arrays, so they need no sockets beyond the coordinator's.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # The preemption service would catch SIGTERM, and the sweep would run on.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            own_gpus(os.environ),
            coordinator_bind_address=coordinator,
        )
    except ValueError as error:
        raise InputError(
            f"No cluster was found ({error}) Give --coordinator, --processes and --process-id."
        ) from None
