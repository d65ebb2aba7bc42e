"""Keep traced programs on disk, so that a later process need not trace them again.

JAX's own cache saves only the compilation. With that cache alone, a second `jaxrb compare three-state`
takes 1.65 times as long (7.8 s against 4.7 s on two cores).

An entry here is named by everything that the tracing depends on, and begins with its checksum, so one
that is stale or damaged is never used. Whatever else goes wrong, the program is traced afresh: a fault
in the archive costs only time.
"""

import contextlib
import dataclasses
import functools
import hashlib
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array, PyTree

from jaxrb.engine.metrics import Metrics
from jaxrb.files import storage
from jaxrb.model.errors import InputError
from jaxrb.policies.protocol import PolicyError

folder: Path | None = None  # Only the command sets this.
_MAX_ENTRIES = 400
_CHECKSUM_BYTES = 32
# Tracing holds Python's lock. In turns, one program compiles while the next is traced.
_TRACING = threading.Lock()
_REGISTERING = threading.Lock()
_GPU_PLATFORMS = ("cuda", "rocm")


def is_open() -> bool:
    """Say whether programs are being archived. Turning JAX's cache off turns the archive off."""
    settings = jax.config.values
    wanted = settings["jax_enable_compilation_cache"] and not settings["jax_disable_jit"]
    return folder is not None and bool(wanted)


def export_platforms(device: jax.Device) -> tuple[str, ...]:
    """Name a device's platform as `jax.export` does. CUDA and ROCm devices both report "gpu"."""
    if device.platform != "gpu":
        return (device.platform,)
    version = getattr(getattr(device, "client", None), "platform_version", "")
    return tuple(name for name in _GPU_PLATFORMS if name in version.lower()) or _GPU_PLATFORMS


@functools.cache
def _code_digest() -> str:
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _described(value: object) -> object:
    """Describe a static argument in the same way in every process.

    Raises:
        LookupError: If it holds a user's code, which may change, or calls the host.
    """
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    owner = value if hasattr(value, "__qualname__") else type(value)
    calls_host = getattr(getattr(value, "traits", None), "calls_host", False)
    if calls_host or isinstance(value, Metrics) or not owner.__module__.startswith("jaxrb."):
        raise LookupError
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return [owner.__qualname__, *(_described(getattr(value, f.name)) for f in fields if f.compare)]


def _register_named_tuples() -> None:
    """Let JAX store the package's own named tuples, in which a learner keeps its memory."""
    modules = [module for name, module in sys.modules.copy().items() if name.startswith("jaxrb.")]
    for value in (value for module in modules for value in vars(module).copy().values()):
        if (
            isinstance(value, type)
            and issubclass(value, tuple)
            and value.__module__.startswith("jaxrb.")
        ):
            _register(value)


@functools.cache
def _register(kind: type) -> None:
    name = f"{kind.__module__}.{kind.__qualname__}"
    jax.export.register_namedtuple_serialization(kind, serialized_name=name)


def _exported(
    path: Path, function: Callable[..., PyTree], platforms: tuple[str, ...], shapes: list[PyTree]
) -> jax.export.Exported:
    with _REGISTERING:
        _register_named_tuples()
    with contextlib.suppress(Exception):  # Whatever is wrong with the entry, trace again.
        stored = bytearray(path.read_bytes())
        checksum = stored[:_CHECKSUM_BYTES]
        content = stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(content).digest() == checksum:
            return jax.export.deserialize(content)
    with _TRACING:
        content = jax.export.export(jax.jit(function), platforms=platforms)(*shapes).serialize()
    with contextlib.suppress(InputError, OSError):
        with storage.replacing(path) as stream:
            stream.write(hashlib.sha256(content).digest() + content)
        by_age = sorted(path.parent.glob("*.traced"), key=lambda entry: entry.stat().st_mtime)
        for entry in by_age[:-_MAX_ENTRIES]:
            entry.unlink()
    # Read it back even now, so that this process and the next compile the very same program.
    return jax.export.deserialize(content)


def _through_archive(function: functools.partial, device: jax.Device) -> Callable[..., PyTree]:
    """Return the same function, whose results may hold no class of a user's."""
    described = _described([function.func, *function.args])
    platforms = export_platforms(device)

    def program(*arguments: PyTree) -> PyTree:
        assert folder is not None
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        versions = jax.__version__, jax.lib.__version__, _code_digest()
        configuration = sorted(jax.config.values.items())
        name = repr((described, structure, shapes, platforms, versions, configuration))
        path = folder / f"{hashlib.sha256(name.encode()).hexdigest()[:40]}.traced"

        def of_leaves(*flat: Array) -> PyTree:
            return function(*jax.tree.unflatten(structure, flat))

        return _exported(path, of_leaves, platforms, shapes).call(*leaves)

    program.__name__ = function.func.__name__.lstrip("_")
    return program


class ArchivedProgram:
    """A jitted function that is read from the archive if it can be, and otherwise traced."""

    def __init__(
        self, function: functools.partial, device: jax.Device, jit: Callable[..., PyTree]
    ) -> None:
        self._traced = jit(function)
        self.archived = None
        with contextlib.suppress(LookupError):
            self.archived = jit(_through_archive(function, device))

    def _attempt(self, use: Callable[[Any], PyTree]) -> PyTree:
        if (archived := self.archived) is not None and is_open():
            try:
                return use(archived)
            except (InputError, PolicyError):
                raise
            except Exception:  # If the fault is not the archive's, tracing will meet it again.
                self.archived = None
        return use(self._traced)

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._attempt(lambda program: program(*arguments))

    def eval_shape(self, *arguments: PyTree) -> PyTree:
        return self._attempt(lambda program: program.eval_shape(*arguments))

    def lower(self, *arguments: PyTree) -> jax.stages.Lowered:
        return self._attempt(lambda program: program.lower(*arguments))
