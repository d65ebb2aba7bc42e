"""Merge the folders that the shards of one sweep have written."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path

from jaxrb.files import storage
from jaxrb.model.errors import InputError, warn
from jaxrb.sweep.fingerprints import agrees
from jaxrb.sweep.folder import MANIFEST, Folder, check_usable
from jaxrb.sweep.results import Sweep, load_sweep


def _check_same_sweep(first: Folder, other: Folder) -> None:
    if other.layout.count is None and first.layout.count is not None:
        other = other.with_layout(other.layout.counted(first.layout.count))
    for name in ("settings", "part_size", "fingerprints", "policies", "count", "layout"):
        if not agrees(first.manifest.get(name), other.manifest.get(name)):
            raise InputError(
                f"{first.path} and {other.path} are not shards of one sweep: their manifests differ "
                f"in {name!r}. Every shard needs the same arguments, apart from its number."
            )
    if first.manifest["libraries"] != other.manifest["libraries"]:
        warn(
            f"{first.path} and {other.path} were run with other versions of the libraries, so the "
            "numbers may differ by chance from a single run's."
        )


def merge_sweeps(folders: Iterable[storage.PathLike], into: storage.PathLike) -> Sweep:
    """Gather the parts that the shards of a sweep have written to separate folders.

    Args:
        folders: The shards' folders, which are left as they are.
        into: The folder for the whole sweep. It may be new, or hold the same sweep.

    Returns:
        The results. If parts are still missing there is a warning, and `run_sweep` can complete them.

    Raises:
        InputError: If the folders hold different sweeps.

    Examples:
        >>> family = jaxrb.RandomFamily(4, states=3)
        >>> for k in range(2):
        ...     _ = jaxrb.run_sweep(family, f"shard-{k}", ["lp-index"], 100, 500, shard=(k, 2))
        >>> jaxrb.merge_sweeps(["shard-0", "shard-1"], "whole")["lp-index"].status.ravel().tolist()
        ['ok', 'ok', 'ok', 'ok']
    """
    into = Path(into)
    check_usable(into)
    listed = [folders] if isinstance(folders, str | os.PathLike) else folders
    paths = [Path(folder) for folder in listed]
    if not paths:
        raise InputError("No folder was given to merge.")
    if (into / MANIFEST).exists():
        paths.append(into)
    # A shard that has not reached the end of an iterable does not know its length, so it goes last.
    shards = [Folder.read(path) for path in paths]
    shards.sort(key=lambda shard: shard.layout.count is None)
    for other in shards[1:]:
        _check_same_sweep(shards[0], other)
    whole = dataclasses.replace(shards[0], path=storage.make_folder(into))
    with storage.exclusively(into / ".lock-0", str(into)):
        whole.write_manifest()
        for shard in shards:
            for part in shard.known_parts():
                if (data := shard.read_part(part)) and whole.read_part(part) is None:
                    whole.write_part(part, data)
    return load_sweep(into)
