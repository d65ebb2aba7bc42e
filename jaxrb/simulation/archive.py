"""Traced programs on disk, so that a later process need not trace them again.

JAX's own cache saves only the compilation. An entry is named by everything that the tracing depends
on, and begins with its checksum, so one that is stale or damaged is never used.
"""

import contextlib
import dataclasses
import functools
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jaxrb.files import storage
from jaxrb.model.errors import InputError

folder: Path | None = None  # only the command sets this
_MAX_ENTRIES = 400
# Tracing holds Python's lock. In turns, one program compiles while the next is traced.
_TRACING = threading.Lock()


@functools.cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _described(value: Any) -> Any:
    """The same in every process. A `LookupError` for code that is not this package's."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    owner = value if hasattr(value, "__qualname__") else type(value)
    if not owner.__module__.startswith("jaxrb.") or getattr(
        getattr(value, "traits", None), "calls_host", False
    ):
        raise LookupError
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return [owner.__qualname__, *(_described(getattr(value, f.name)) for f in fields if f.compare)]


def _exported(path: Path, function: Callable[..., Any], platform: str, shapes: list[Any]) -> Any:
    with contextlib.suppress(Exception):  # whatever is wrong with the entry, trace again
        content = bytearray(path.read_bytes())
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return jax.export.deserialize(content[32:])
    with _TRACING:
        content = jax.export.export(jax.jit(function), platforms=[platform])(*shapes).serialize()
    with contextlib.suppress(InputError, OSError):
        with storage.replacing(path) as stream:
            stream.write(hashlib.sha256(content).digest() + content)
        by_age = sorted(path.parent.glob("*.traced"), key=lambda entry: entry.stat().st_mtime)
        for entry in by_age[:-_MAX_ENTRIES]:
            entry.unlink()
    # Read back even now, so that this process and the next compile the very same program.
    return jax.export.deserialize(content)


def kept(function: functools.partial, platform: str) -> Callable[..., Any]:
    """The same function, for `jit`. Its results must be in plain tuples and dicts."""

    def program(*arguments: Any) -> Any:
        try:
            settings = _described([function.func, *function.args])
        except LookupError:
            settings = None
        if folder is None or settings is None:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        name = repr(
            (
                settings,
                structure,
                shapes,
                platform,
                jax.__version__,
                jax.lib.__version__,
                _code_digest(),
            )
        )
        path = folder / f"{hashlib.sha256(name.encode()).hexdigest()[:40]}.traced"
        exported = _exported(
            path, lambda *flat: function(*jax.tree.unflatten(structure, flat)), platform, shapes
        )
        return exported.call(*leaves)

    program.__name__ = function.func.__name__.lstrip("_")
    return program
