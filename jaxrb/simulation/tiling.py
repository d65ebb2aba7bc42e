"""Which arm counts share a program, and how many runs go through it at once."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxrb.policies.protocol import Policy, PolicyUndefined
from jaxrb.sampling.quantiles import SINGLE_PRECISION_LIMIT
from jaxrb.sampling.selection import WORD

_VECTOR = 8
_HOST_RUNS = 4  # a host solver takes the runs one by one
# Elements in one kernel: on a CPU few enough for its cache, elsewhere enough to fill the device.
_CPU_ELEMENTS, _CPU_ARMS, _ACCELERATOR_ELEMENTS = 2048, 16_384, 2**22
_CPU_BYTES, _UNKNOWN_DEVICE_BYTES, _MAX_TILE_BYTES = 2**26, 2**32, 2**33
# Simulating this many arm-steps of padding takes about as long as compiling another program.
_PADDING_WORTH_A_PROGRAM = 3 * 10**8


class Group(NamedTuple):
    """Arm counts, by position in `arms`, that run in one program."""

    policy: Policy
    float64: bool
    capacity: int  # the length of a per-arm population; 0 for counts
    columns: list[int]


def whole_words(arms: int) -> int:
    return -(-arms // WORD) * WORD


def needs_float64(policy: Policy, arms: int) -> bool:
    return policy._needs_float64 or (arms > SINGLE_PRECISION_LIMIT and not policy.per_arm)


def group_arm_counts(forms: dict[int, Policy], arms: Sequence[int], run_steps: int) -> list[Group]:
    """`forms` holds the policy for each column; `run_steps` is the work that each column needs."""
    groups: list[Group] = []
    for column in sorted(forms, key=lambda column: -arms[column]):
        policy, count = forms[column], arms[column]
        float64 = needs_float64(policy, count)
        last = groups[-1] if groups else None
        if (
            last is not None
            and (last.policy is policy or last.policy == policy)
            and last.float64 == float64
            and (last.capacity - whole_words(count)) * run_steps < _PADDING_WORTH_A_PROGRAM
        ):
            last.columns.append(column)
        else:
            groups.append(Group(policy, float64, whole_words(count) * policy.per_arm, [column]))
    return groups


def dispatchers(devices: Sequence[Any]) -> int:
    """Threads that send tiles. XLA's own threading does little for kernels as small as ours."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def tile_width(
    group: Group,
    runs: int,
    elements: int,
    run_bytes: int,
    devices: Sequence[Any],
    requested: int | None,
) -> int:
    """Runs in a tile, over all devices, given what one run has in a kernel and needs in memory."""
    device = devices[0]
    step = 1 if group.capacity or group.policy._calls_host else _VECTOR
    if device.platform == "cpu":
        wanted = (_CPU_ARMS if group.capacity else _CPU_ELEMENTS) // elements
        memory = _CPU_BYTES
        wanted = wanted if group.capacity else min(max(wanted, 32), 256)
    else:
        limit = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES)
        wanted, memory = _ACCELERATOR_ELEMENTS // elements, limit // 4
    wanted = min(wanted, _HOST_RUNS) if group.policy._calls_host else wanted
    if step * run_bytes > _MAX_TILE_BYTES:
        raise PolicyUndefined(
            f"a step would take about {step * run_bytes >> 30} GiB; the limit is {_MAX_TILE_BYTES >> 30}"
        )
    widest = max(min(wanted, memory // run_bytes), step)

    # Equal tiles, the same number for each worker.
    workers = dispatchers(devices) * len(devices)
    even = math.ceil(runs / (workers * math.ceil(runs / (workers * widest))))
    return math.ceil((requested or even) / step) * step * len(devices)
