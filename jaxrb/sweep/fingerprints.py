"""Digests that differ whenever a sweep's models or policies could give other results."""

import dataclasses
import dis
import enum
import functools
import hashlib
import itertools
import numbers
import sys
import sysconfig
import types
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxrb.engine.step import leaf_on_host
from jaxrb.model.base import Model, fields_of
from jaxrb.model.fields import Role, field_names
from jaxrb.model.sparse import SparseMoves

_INSTALLED = tuple(sysconfig.get_path(place) for place in ("stdlib", "purelib", "platlib"))
_PLAIN = str | bytes | numbers.Number | np.generic | enum.Enum | range | slice | None
_CONSTANT = _PLAIN | tuple | np.ndarray | jax.Array | types.FunctionType | functools.partial
_MAX_DEPTH = 20
# A learner fills these in once it knows the model and N, so they are not settings. Stored sweeps have the
# last of them.
_OF_A_POLICYS_FORM = ("_sizing", "_is_live", "_forms")

# These describe a fit without changing what it predicts, and may differ from release to release.
_ANNOTATIONS_OF_A_FIT = {
    "_notes",
    "ids",
    "_replaced_states",
    "features",
    "states",
    *field_names(Role.MEANING),
}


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


def agrees(stored: object, described: object) -> bool:
    """Compare two descriptions. An object may have gained attributes since, if they are unset."""
    if isinstance(stored, list) and isinstance(described, list):
        return len(stored) == len(described) and all(map(agrees, stored, described))
    if not (isinstance(stored, dict) and isinstance(described, dict)):
        return stored == described or (stored != stored and described != described)  # NaN is alike.
    names = (stored.keys() | described.keys()) - set(_OF_A_POLICYS_FORM)
    is_a_prior = "_moves_seen" in names or "_strengths" in names
    if is_a_prior:
        names -= _ANNOTATIONS_OF_A_FIT
    return all(agrees(stored.get(name), described.get(name)) for name in names)


def _is_users(value: object) -> bool:
    """Say whether a function or a class is the user's own, rather than an installed library's."""
    module = getattr(value, "__module__", None) or ""
    if module.partition(".")[0] in ("jaxrb", *sys.stdlib_module_names):
        return False
    return not (getattr(sys.modules.get(module), "__file__", None) or "").startswith(_INSTALLED)


def _names_in(code: types.CodeType) -> list[str]:
    """List the global names and the attributes that some code and its inner functions mention."""
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for function in inner for name in _names_in(function))]


def _read_variables(code: types.CodeType) -> set[str]:
    """Name the captured variables that some code uses other than to append to them, as it would to a log."""
    read = set()
    for this, following in itertools.pairwise(dis.get_instructions(code)):
        if this.opname == "LOAD_DEREF" and following.argval != "append":
            read.add(this.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            read |= _read_variables(constant)
    return read


def _parts_of_function(function: types.FunctionType) -> dict[str, object]:
    parts: dict[str, object] = {}
    if (function.__module__ or "").startswith(
        "jaxrb."
    ):  # Its name says what it does, in every release.
        return parts
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            parts[name] = cell.cell_contents
        except ValueError:  # The variable has no value yet.
            continue
        if isinstance(parts[name], list) and name not in _read_variables(function.__code__):
            del parts[name]
    if _is_users(function):
        mentioned = sorted(function.__globals__.keys() & _names_in(function.__code__))
        values = {name: function.__globals__[name] for name in mentioned}
        parts |= {name: value for name, value in values.items() if isinstance(value, _CONSTANT)}
        parts["__defaults__"] = (function.__defaults__, function.__kwdefaults__)
    return parts


def _parts_of_class(kind: type) -> dict[str, object]:
    parts: dict[str, object] = {}
    for ancestor in filter(_is_users, reversed(kind.__mro__)):
        for name, value in vars(ancestor).items():
            if name == "__call__" or not name.startswith(("__", "_abc_")):
                parts[name] = value
    return parts


def _parts_of_object(value: object) -> dict[str, object]:
    kind = type(value)
    if kind.__module__ in sys.stdlib_module_names and not isinstance(value, types.SimpleNamespace):
        return {}  # A lock, a logger or an open file says nothing of what a policy decides.
    parts = dict(getattr(value, "__dict__", {}))
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            parts[field.name] = own = getattr(value, field.name, None)
            # A library may gain a setting, whose default must then leave the digest as it was.
            if not _is_users(kind) and isinstance(own, _PLAIN) and own == field.default:
                del parts[field.name]
    return {name: part for name, part in parts.items() if name not in _OF_A_POLICYS_FORM} | {
        "__class__": kind
    }


def _is_unset(field: object) -> bool:
    return field is None or (isinstance(field, tuple) and not field)


def _parts(value: object) -> Mapping[str, object]:
    """Return, by name, whatever a value holds that could change what it does."""
    if isinstance(value, Model):
        fields = fields_of(value) | {"name": None, "_moves_seen": value._moves_seen}
        # A field that is not in use is left out, so that a new one leaves the digest as it was.
        return {name: field for name, field in fields.items() if not _is_unset(field)}
    if isinstance(value, SparseMoves):
        return {"digest": value.digest}
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    if isinstance(value, list | tuple):
        return {str(place): item for place, item in enumerate(value)}
    if isinstance(value, functools.partial):
        return {"function": value.func, "arguments": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType):
        return {"function": value.__func__, "owner": value.__self__}
    if isinstance(value, types.FunctionType):
        return _parts_of_function(value)
    if isinstance(value, property):
        return {"function": value.fget}
    if isinstance(value, type):
        return _parts_of_class(value)
    if hasattr(value, "__wrapped__"):  # This is a function under `jax.jit`, for example.
        return {"function": value.__wrapped__}
    return _parts_of_object(value)


def _plain_text(value: object) -> str:
    if isinstance(value, set | frozenset):  # Their order differs from process to process.
        return repr(sorted(map(repr, value)))
    return repr(value.item() if isinstance(value, np.generic) else value)


class Fingerprint:
    """Digests of a value, with all that it holds or that its functions capture.

    Attributes:
        values: The digest of the numbers, labels and names.
        code: The digest of the user's own bytecode, which is comparable within one version of Python.
    """

    def __init__(self, value: object) -> None:
        self._values = hashlib.sha256()
        self._code = hashlib.sha256()
        self._add(value, ())
        self.values = self._values.hexdigest()
        self.code = self._code.hexdigest()

    def _add(self, value: object, ancestors: tuple[int, ...]) -> None:
        if isinstance(value, _PLAIN | set | frozenset):
            self._values.update(_plain_text(value).encode(errors="replace"))
        elif isinstance(value, np.ndarray | jax.Array):
            self._add_array(value)
        elif isinstance(value, tuple) and set(map(type, value)) == {
            str
        }:  # There may be a million ids.
            self._values.update(repr(value).encode(errors="replace"))
        elif isinstance(value, types.ModuleType):
            self._values.update(value.__name__.encode())
        elif id(value) not in ancestors and len(ancestors) < _MAX_DEPTH:
            self._values.update(getattr(value, "__qualname__", "").encode())
            if isinstance(value, types.FunctionType) and _is_users(value):
                self._add_code(value.__code__)
            for name, part in sorted(_parts(value).items(), key=lambda item: item[0]):
                self._values.update(f"({name}=".encode(errors="replace"))
                self._add(part, (*ancestors, id(value)))
                self._values.update(b")")

    def _add_array(self, value: np.ndarray | jax.Array) -> None:
        array = value if isinstance(value, np.ndarray) else leaf_on_host(value)
        self._values.update(f"{array.dtype}{array.shape}".encode())
        self._values.update(
            repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        )

    def _add_code(self, code: types.CodeType) -> None:
        self._code.update(code.co_code + repr(code.co_names).encode())
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                self._add_code(constant)
            else:
                self._code.update(_plain_text(constant).encode(errors="replace"))


def of_models(models: Iterable[Model | str]) -> str:
    """Return the digest of some models. A text stands for one that could not be read."""
    return Fingerprint([model for model in models if isinstance(model, Model)]).values
