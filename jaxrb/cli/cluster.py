"""Join the other processes of a SLURM or MPI job, or reach the workers that the flags ask for."""

import contextlib
import os
from collections.abc import Iterator

from jaxrb import backends
from jaxrb.cli.cache import keep_compilations
from jaxrb.model.errors import InputError, whole_number
from jaxrb.sweep.gpus import own_gpus

# The other processes end so long after one is killed. JAX's default is 100.
_SECONDS_WITHOUT_A_HEARTBEAT = 20
_SECONDS_TO_CONNECT = 10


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
            heartbeat_timeout_seconds=_SECONDS_WITHOUT_A_HEARTBEAT,
            coordinator_bind_address=coordinator,
        )
    except ValueError as error:
        raise InputError(
            f"No cluster was found ({error}) Give --coordinator, --processes and --process-id."
        ) from None


@contextlib.contextmanager
def executor_of(workers: int | None, scheduler: str | None) -> Iterator[object]:
    """Yield the executor that `--workers` or `--scheduler` asks for, or None."""
    if workers is not None and scheduler is not None:
        raise InputError("Give --workers or --scheduler, not both.")
    if workers is None and scheduler is None:
        yield None
        return
    import jax

    from jaxrb.sweep.workers import LocalWorkers

    # This process only hands out the parts, so it leaves the GPUs to the workers.
    if not backends.is_running():
        jax.config.update("jax_platforms", "cpu")
        backends.asked_platforms = None
    if workers is not None:
        with LocalWorkers(whole_number("--workers", workers, 1, 1024), keep_compilations) as pool:
            yield pool
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler} ({error}).") from None
    with client:
        yield client
