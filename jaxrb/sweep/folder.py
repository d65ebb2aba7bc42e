"""A sweep's folder, which holds a manifest and one atomically written file for each part."""

import dataclasses
import functools
import importlib.metadata
import itertools
import json
import platform
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxrb.files import storage
from jaxrb.model.errors import InputError, whole_number
from jaxrb.sweep.fingerprints import agrees
from jaxrb.sweep.layout import Block, Draws, Layout, Part

VERSION = 4
# A sweep is written in the oldest version that knows all its settings.
VERSION_OF_SETTING = {
    **dict.fromkeys(["reduce_variance", "precision", "measure", "episode", "fleets"], 2),
    **dict.fromkeys(["budgets", "horizon", "discount"], 2),
    **dict.fromkeys(["learning", "terminal"], 3),
    **dict.fromkeys(["believed", "common_noise", "metrics", "cycle"], 4),
}
_VERSION_OF_WIDENED_INTERVALS = 3
MANIFEST = "manifest.json"
_LIBRARIES = ("jaxrb", "jax", "jaxlib", "numpy", "scipy", "cvxpy", "highspy")

PartData = tuple[dict[str, Any], dict[str, np.ndarray]]


@functools.cache
def libraries() -> dict[str, str]:
    versions = {name: importlib.metadata.version(name) for name in _LIBRARIES}
    return versions | {"python": platform.python_version()}


def check_usable(folder: Path) -> None:
    """Refuse a folder that holds something other than a sweep."""
    if (
        folder.is_dir()
        and any(p.name[0] != "." for p in folder.iterdir())
        and not (folder / MANIFEST).exists()
    ):
        raise InputError(f"{folder} holds other files and no sweep. Choose an empty folder.")


def _plain_layout(manifest: dict[str, Any]) -> Layout:
    """Return the layout of a sweep that has no grid and has not grown, which its settings imply."""
    settings = manifest["settings"]
    count = manifest["count"]
    fingerprint = manifest.get("fingerprints", {}).get("instances")
    cell = {"labels": {}, "count": count, "instances": settings["instances"]}
    usual = {name: {"learning": bool(settings.get("learning"))} for name in settings["policies"]}
    return Layout(
        {},
        {"": cell | {"fingerprint": fingerprint}},
        manifest.get("policies", usual),
        settings["arms"],
        [Block([Draws("", 0, count)], settings["policies"], settings["arms"])],
    )


@dataclasses.dataclass(frozen=True)
class Folder:
    """A sweep on disk.

    Attributes:
        path: The folder.
        manifest: Its manifest. The `settings` there are those of the first run, and never change.
        layout: What the sweep holds by now.
    """

    path: Path
    manifest: dict[str, Any]
    layout: Layout

    @classmethod
    def read(cls, path: Path) -> "Folder":
        with storage.reading(path / MANIFEST, storage.MAX_TEXT_BYTES) as file:
            try:
                manifest = json.loads(file.read_bytes())
                if manifest["format"] == "jaxrb sweep":
                    storage.check_version(manifest["version"], VERSION)
                    return cls._checked(path, manifest)
            except (
                json.JSONDecodeError,
                UnicodeDecodeError,
                LookupError,
                TypeError,
                AttributeError,
            ):
                pass
            raise InputError("it is not the manifest of a jaxrb sweep.")

    @classmethod
    def _checked(cls, path: Path, manifest: dict[str, Any]) -> "Folder":
        if "layout" in manifest:
            layout = Layout.from_json(manifest["layout"], manifest["policies"])
        else:
            layout = _plain_layout(manifest)
        whole_number("its part_size", manifest["part_size"], 1, 10**6)
        if not {"settings", "libraries"} <= manifest.keys() or not layout.cells_in_order():
            raise LookupError
        return cls(path, manifest, layout)

    @classmethod
    def begun(cls, path: Path, fields: dict[str, Any], layout: Layout) -> "Folder":
        """Describe a new sweep, given its `settings`, `fingerprints` and `part_size`. Nothing is written."""
        manifest = {"format": "jaxrb sweep", "version": 1, **fields, "libraries": libraries()}
        return cls(path, manifest, layout).with_layout(layout)

    def with_layout(self, layout: Layout) -> "Folder":
        manifest: dict[str, Any] = self.manifest | {
            "count": layout.count,
            "policies": layout.policies,
        }
        manifest.pop("layout", None)
        version = max(VERSION_OF_SETTING.get(name, 1) for name in manifest["settings"])
        if (
            layout != _plain_layout(manifest)
            or list(layout.policies) != manifest["settings"]["policies"]
        ):
            manifest["layout"] = layout.as_json()
        if "layout" in manifest or any("setting" in record for record in layout.policies.values()):
            version = VERSION
        return Folder(self.path, manifest | {"version": version}, layout)

    def write_manifest(self) -> None:
        text = json.dumps(self.manifest, indent=1) + "\n"
        if len(text) > storage.MAX_TEXT_BYTES:
            raise InputError(
                "The sweep's manifest would be too large to read again. Use fewer cells."
            )
        storage.write_text(self.path / MANIFEST, text)

    @property
    def part_size(self) -> int:
        return self.manifest["part_size"]

    def _prefix(self, block: int) -> str:
        return f"part-{block}-" if block else "part-"

    def file_of(self, part: Part) -> Path:
        return self.path / f"{self._prefix(part.block)}{part.number:06}.npz"

    def files_of_block(self, block: int) -> list[Path]:
        return sorted(self.path.glob(f"{self._prefix(block)}{'[0-9]' * 6}*.npz"))

    def known_parts(self) -> Iterator[Part]:
        """Yield every part; for an iterable that has not been counted, up to the last that has a file."""
        for number, block in enumerate(self.layout.blocks):
            parts = self.layout.parts_of_block(number, self.part_size)
            if block.draws[-1].end is None:
                numbers = [file.stem.rpartition("-")[2] for file in self.files_of_block(number)]
                last = max((int(text) for text in numbers if text.isdecimal()), default=-1)
                parts = itertools.islice(parts, last + 1)
            yield from parts

    def _identity(self, part: Part) -> dict[str, Any]:
        """Return the fields of a part's header that tell it from the parts of other sweeps."""
        starts = [[span.cell, span.numbers.start] for span in part.spans]
        holds = {"draws": starts, "policies": list(part.policies), "arms": list(part.arms)}
        return {"number": part.number, "settings": self.manifest["settings"], "holds": holds}

    def write_part(self, part: Part, data: PartData) -> None:
        header, arrays = data
        version = self.manifest["version"]
        if "widening" in arrays:
            version = max(version, _VERSION_OF_WIDENED_INTERVALS)
        header = header | self._identity(part)
        storage.write_record(self.file_of(part), "sweep part", version, header, arrays)

    def read_part(self, part: Part) -> PartData | None:
        """Read a part, or return None if it is missing, is damaged, or belongs to another sweep."""
        expected = self._identity(part)
        try:
            with storage.open_record(self.file_of(part), "sweep part", VERSION) as (header, arrays):
                # The parts of older sweeps do not say what they hold.
                found = {"holds": expected["holds"]} | header
                belongs = all(agrees(found[name], value) for name, value in expected.items())
                is_whole = part.is_open or len(header["names"]) == part.instances
                return (header, arrays) if belongs and is_whole else None
        except InputError:
            return None
