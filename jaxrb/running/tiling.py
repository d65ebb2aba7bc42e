"""Decide which runs share a program, and how many of them advance together as a tile."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxrb.engine.choice import choose_movers, needs_float64
from jaxrb.engine.counts import MAX_INDEX
from jaxrb.engine.movers import Mover
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import Policy, PolicyUndefined, is_same
from jaxrb.running import archive

_VECTOR = 8
FEWEST_LANES = 32  # A narrower tile takes nearly as long.
# A kernel should hold few enough numbers for a CPU's cache, and enough to fill an accelerator.
_CPU_ELEMENTS = 2048
_ACCELERATOR_ELEMENTS = 2**22
_WIDTH_RATIO = 8
_CPU_BYTES = 2**26
_UNKNOWN_DEVICE_BYTES = 2**32
_MAX_TILE_BYTES = 2**33
# So many arm-steps of padding take about as long as compiling another program, and as loading one.
_PADDING_TO_COMPILE = 3 * 10**8
_PADDING_TO_LOAD = 7 * 10**7


class Group(NamedTuple):
    """The cells that run in one program. A cell is an instance and a position in `arms`."""

    policy: Policy
    mover: Mover
    float64: bool
    cells: Int[np.ndarray, "cells 2"]


def group_cells(
    forms: dict[int, Policy], spec: Spec, arms: Sequence[int], steps: int, may_shorten: bool
) -> list[Group]:
    """Group the cells by program. `forms` has the policy at each N, and `steps` is each cell's work."""
    worth_a_program = _PADDING_TO_LOAD if archive.is_open() else _PADDING_TO_COMPILE
    groups: list[Group] = []
    for column in sorted(forms, key=lambda column: -arms[column]):
        policy = forms[column]
        float64 = needs_float64(forms[column], arms[column], spec)
        for mover, rows in choose_movers(policy, spec, arms[column], spec.forbids, may_shorten):
            cells = np.c_[rows, np.full(len(rows), column)]
            for place, group in enumerate(groups):
                padding = (group.mover.capacity - mover.capacity) * len(rows) * steps
                if (
                    is_same(group.policy, policy)
                    and group.float64 == float64
                    and group.mover == dataclasses.replace(mover, capacity=group.mover.capacity)
                    and padding < worth_a_program
                ):
                    groups[place] = group._replace(cells=np.r_[group.cells, cells])
                    break
            else:
                groups.append(Group(policy, mover, float64, cells))
    return groups


def _round_width(runs: int, widest: int) -> int:
    """Round up to one of a few widths, so that an accelerator seldom compiles for a new number of runs.

    A tile far below the `widest` leaves the device partly idle, so padding it costs little.
    """
    quarter = max(widest // 4, 1)
    if runs > quarter:
        return quarter * math.ceil(runs / quarter)
    width = quarter
    while width // _WIDTH_RATIO >= max(runs, FEWEST_LANES):
        width //= _WIDTH_RATIO
    return width


def tile_width(
    runs: int,
    elements: int,
    run_bytes: int,
    indexed: int,
    in_lanes: bool,
    workers: int,
    devices: Sequence[jax.Device],
    requested: int | None,
) -> int:
    """Return the runs in a tile, over all devices, from one run's size in a kernel and in memory.

    `indexed` is the size of the largest array of one run into which a kernel computes indices.
    """
    device = devices[0]
    workers = workers * len(devices)
    if device.platform == "cpu":
        wanted = _CPU_ELEMENTS // max(elements, 1)
        memory = _CPU_BYTES
        wanted = min(max(wanted, FEWEST_LANES), 256) if in_lanes else wanted
    else:
        limit = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE_BYTES)
        wanted = _ACCELERATOR_ELEMENTS // max(elements, 1)
        memory = limit // 4
    if run_bytes > _MAX_TILE_BYTES // _VECTOR:
        raise PolicyUndefined(
            f"a step of one run would take about {run_bytes >> 20:,} MiB; "
            f"the limit is {_MAX_TILE_BYTES // _VECTOR >> 20:,}"
        )
    widest = max(min(wanted, memory // run_bytes), 1)
    # A run alone needs no lanes; a few runs fill a vector with copies rather than go one by one.
    step = _VECTOR if in_lanes and runs > workers and widest >= _VECTOR else 1

    # The tiles are made equal, with the same number for each worker.
    even = math.ceil(runs / (workers * math.ceil(runs / (workers * widest))))
    if device.platform != "cpu":
        even = min(_round_width(even, widest), widest)
    addressable = max(MAX_INDEX // indexed, 1)
    if addressable >= step:
        addressable -= addressable % step
    return min(math.ceil((requested or even) / step) * step, addressable) * len(devices)
