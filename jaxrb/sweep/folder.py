"""A sweep's folder, which holds a manifest and one atomically written file for each part."""

import hashlib
import importlib.metadata
import json
import platform
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.files import storage
from jaxrb.model.errors import InputError, warn
from jaxrb.model.fields import Role, field_names
from jaxrb.sweep.fingerprints import OF_A_POLICYS_FORM

# A sweep with a learner or terminal rewards has this version, and so has a part whose intervals are
# widened by the model.
VERSION = 3
# A sweep that uses none of these is still written as version 1.
NEWER_SETTINGS = (
    "reduce_variance",
    "precision",
    "measure",
    "episode",
    "fleets",
    "budgets",
    "horizon",
    "discount",
)
MANIFEST = "manifest.json"
_LIBRARIES = ("jaxrb", "jax", "jaxlib", "numpy", "scipy", "cvxpy", "highspy")
# These describe a fit without changing what it predicts, and may differ from release to release.
_ANNOTATIONS_OF_A_FIT = {
    "_notes",
    "ids",
    "_replaced_states",
    "features",
    "states",
    *field_names(Role.MEANING),
}

PartData = tuple[dict[str, Any], dict[str, np.ndarray]]


def identity(value: object) -> Any:
    """Describe a setting, even a policy object, as JSON that is the same in every process."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, list | tuple | range):
        return [identity(item) for item in value]
    if isinstance(value, dict):
        return {str(name): identity(item) for name, item in value.items()}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.tolist() if array.size <= 1000 else hashlib.sha256(array.tobytes()).hexdigest()
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    return [type(value).__qualname__, identity(getattr(value, "__dict__", None))]


def read_manifest(folder: Path) -> dict[str, Any]:
    with storage.reading(folder / MANIFEST, storage.MAX_TEXT_BYTES) as file:
        try:
            manifest = json.loads(file.read_bytes())
            if manifest["format"] == "jaxrb sweep":
                storage.check_version(manifest["version"], VERSION)
                if {"settings", "libraries", "count", "part_size"} <= manifest.keys():
                    return manifest
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            pass
        raise InputError("it is not the manifest of a jaxrb sweep.")


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    storage.write_text(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def check_usable(folder: Path) -> None:
    """Refuse a folder that holds something other than a sweep."""
    if (
        folder.is_dir()
        and any(p.name[0] != "." for p in folder.iterdir())
        and not (folder / MANIFEST).exists()
    ):
        raise InputError(f"{folder} holds other files and no sweep. Choose an empty folder.")


def _agrees(stored: object, described: object) -> bool:
    """Compare two descriptions. An object may have gained attributes since, if they are unset."""
    if isinstance(stored, list) and isinstance(described, list):
        return len(stored) == len(described) and all(map(_agrees, stored, described))
    if not (isinstance(stored, dict) and isinstance(described, dict)):
        return stored == described or (stored != stored and described != described)  # NaN is alike.
    names = (stored.keys() | described.keys()) - set(OF_A_POLICYS_FORM)
    is_a_prior = "_moves_seen" in names or "_strengths" in names
    if is_a_prior:
        names -= _ANNOTATIONS_OF_A_FIT
    return all(_agrees(stored.get(name), described.get(name)) for name in names)


def _check_fingerprints(
    folder: Path, manifest: dict[str, Any], fingerprints: dict[str, str | None]
) -> None:
    """Refuse other models or policies. A sweep that was stored without fingerprints is taken on trust."""
    differences = {
        "instances": "instances, which differ in their labels or their fields",
        "policies": "policies, which differ in a value that their functions capture",
        "code": "policies, whose code has changed",
    }
    python_then = str(manifest["libraries"].get("python")).split(".")[:2]
    if python_then != list(platform.python_version_tuple()[:2]):
        del differences["code"]  # Each version of Python has a bytecode of its own.
    stored = manifest.get("fingerprints", fingerprints)
    for name, difference in differences.items():
        if stored.get(name) != fingerprints[name]:
            raise InputError(
                f"{folder} holds a sweep of other {difference}. Choose another folder."
            )


def begin(
    folder: Path,
    settings: dict[str, Any],
    fingerprints: dict[str, str | None],
    count: int | None,
    part_size: int,
) -> dict[str, Any]:
    """Write a new manifest, or return the folder's own if its settings are the same."""
    libraries = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    libraries |= {"python": platform.python_version()}
    if not (folder / MANIFEST).exists():
        version = 2 if settings.keys() & NEWER_SETTINGS else 1
        version = 3 if settings.keys() & {"learning", "terminal"} else version
        fields = {
            "settings": settings,
            "fingerprints": fingerprints,
            "count": count,
            "part_size": part_size,
            "libraries": libraries,
        }
        write_manifest(folder, {"format": "jaxrb sweep", "version": version, **fields})
    manifest = read_manifest(folder)
    for name in [*settings, *NEWER_SETTINGS]:
        stored = manifest["settings"].get(name)
        value = settings.get(name)
        if not _agrees(stored, value):
            raise InputError(
                f"{folder} holds a sweep with other settings: {name} was {stored!r:.150}, "
                f"and is now {value!r:.150}. Choose another folder."
            )
    _check_fingerprints(folder, manifest, fingerprints)
    if changed := [
        name for name in libraries if libraries[name] != manifest["libraries"].get(name)
    ]:
        message = f"This sweep was begun with another version of {', '.join(changed)}: "
        message += "new parts may differ by chance from an unbroken run's."
        warn(message)
    return manifest


def _part_path(folder: Path, number: int) -> Path:
    return folder / f"part-{number:06}.npz"


def write_part(
    folder: Path,
    number: int,
    manifest: dict[str, Any],
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
) -> None:
    storage.write_record(
        _part_path(folder, number),
        "sweep part",
        VERSION if "widening" in arrays else manifest["version"],
        header | {"number": number, "settings": manifest["settings"]},
        arrays,
    )


def read_part(folder: Path, number: int, manifest: dict[str, Any]) -> PartData | None:
    """Read a part, or return None if it is missing, is damaged, or belongs to another sweep."""
    try:
        with storage.open_record(_part_path(folder, number), "sweep part", VERSION) as (
            header,
            arrays,
        ):
            belongs = header["number"] == number and header["settings"] == manifest["settings"]
            return (header, arrays) if belongs else None
    except InputError:
        return None


def part_count(manifest: dict[str, Any]) -> int:
    return -(-manifest["count"] // manifest["part_size"])


def parts_begun(folder: Path) -> int:
    """Return one more than the highest number of any part in the folder."""
    return max(
        (int(path.stem[5:]) + 1 for path in folder.glob(f"part-{'[0-9]' if 6 else ''}.npz")),
        default=0,
    )
