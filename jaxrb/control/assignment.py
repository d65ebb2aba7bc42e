"""Turning a count policy's decision into one for each arm. Arms in a cell are interchangeable."""

import numpy as np
from jaxtyping import Int


def deal(
    rng: np.random.Generator, cells: Int[np.ndarray, " N"], quotas: Int[np.ndarray, "cells K"]
) -> Int[np.ndarray, " N"]:
    """Give `quotas[c, k]` arms of each cell c the label k, uniformly at random."""
    shuffled = rng.permutation(len(cells))
    labels = np.empty(len(cells), np.int64)
    dealt = np.repeat(np.arange(quotas.size) % quotas.shape[1], quotas.ravel())
    labels[shuffled[np.argsort(cells[shuffled], kind="stable")]] = dealt
    return labels


def regroup(
    rng: np.random.Generator,
    groups: Int[np.ndarray, " N"],
    states: Int[np.ndarray, " N"],
    wanted: Int[np.ndarray, "G S"],
) -> Int[np.ndarray, " N"]:
    """Reach the `wanted` counts with the fewest arms changing group, so that focus sets nest."""
    cells = groups * wanted.shape[1] + states
    present = np.bincount(cells, minlength=wanted.size)
    staying = np.minimum(present, wanted.ravel())
    moving = deal(rng, cells, np.stack([staying, present - staying], 1)) == 1
    groups = groups.copy()
    groups[moving] = deal(rng, states[moving], (wanted - staying.reshape(wanted.shape)).T)
    return groups
