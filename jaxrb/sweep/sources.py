"""The sources of a sweep's instances. Only one part of the instances is in memory at a time."""

import dataclasses
import functools
import hashlib
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrb.files import storage
from jaxrb.files.models import instances as files
from jaxrb.files.models.building import build
from jaxrb.files.models.fields import RULES
from jaxrb.model.arguments import Seed
from jaxrb.model.base import Model, flattened, on_host
from jaxrb.model.catalogue.generators import random_bandits
from jaxrb.model.errors import InputError, seed_number, whole_number
from jaxrb.model.fields import FIELD_BY_NAME
from jaxrb.model.sparse import SparseMoves
from jaxrb.model.validation import check_shapes
from jaxrb.sweep import fingerprints


class Entry(NamedTuple):
    """An instance's name, its model or the reason why it could not be read, and any believed model."""

    name: str
    bandit: Model | str
    believed: Model | None = None


# A recipe makes some entries. It can be sent to a worker, which needs no file of the caller's.
Recipe = Callable[[], list[Entry]]


@dataclasses.dataclass(frozen=True)
class Source:
    """A supply of instances.

    Attributes:
        description: A summary that is equal for equal instances.
        count: The number of instances, or None for an iterable.
        sample: One instance, for sizing the parts and checking the settings.
        take: A function from a range of instances to their recipe. An iterable cannot go back before the
            start of the last range, and gives fewer entries at its end.
        fingerprint: For models that were given as objects, a digest that covers their labels too.
        size: The bytes of the models that the source keeps in memory.
    """

    description: dict[str, Any]
    count: int | None
    sample: Model
    take: Callable[[range], Recipe]
    fingerprint: str | None = None
    size: int = 0


class Changed(NamedTuple):
    """Instances of any kind, and the fields to put in place of their own."""

    instances: object
    changes: dict[str, Any]


class Transformed(NamedTuple):
    """Instances of any kind, a function that makes a model of each, and what that does in words."""

    instances: object
    transform: Callable[[Any], Model]
    description: list[str]


@dataclasses.dataclass(frozen=True)
class RandomFamily:
    """The arguments of `random_bandits`, from which a sweep draws its instances part by part.

    Attributes:
        count: The number of instances.
        states: Their number of states.
        concentration: The Dirichlet parameter of their transitions.
        rewards: "dirichlet" or "uniform".
        seed: A whole number or a JAX key.

    Examples:
        >>> jaxrb.RandomFamily(10_000, concentration=0.3).states
        10
    """

    count: int
    states: int = 10
    concentration: float = 0.05
    rewards: str = "dirichlet"
    seed: Seed = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", seed_number(self.seed))


def digest(entries: Iterable[Entry]) -> str:
    """Hash the models' numbers, as every stored sweep has them. A fingerprint tells more models apart."""
    hashed = hashlib.sha256()
    for bandit in (entry.bandit for entry in entries):
        if isinstance(bandit, Model):
            for array in jax.tree.leaves(bandit):
                hashed.update(array.tobytes())
            if isinstance(bandit.transitions, SparseMoves):
                hashed.update(bandit.transitions.digest.encode())
            hashed.update("".join(bandit.budget).encode())
            if bandit.length:
                hashed.update(repr((bandit.horizon, bandit.discount)).encode())
    return hashed.hexdigest()


def digests(entries: list[Entry]) -> dict[str, str]:
    """Return what a part's header records of its instances."""
    models = [entry.bandit for entry in entries]
    models += [entry.believed for entry in entries if entry.believed is not None]
    return {"sha256": digest(entries), "fingerprint": fingerprints.of_models(models)}


def _file_digest(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return "unreadable"


def entries_of(batch: Model) -> list[Entry]:
    flat = flattened(batch)
    name = "" if batch.batch_shape else batch.name or ""
    leaves, structure = jax.tree.flatten(flat)
    return [Entry(name, jax.tree.unflatten(structure, own)) for own in zip(*leaves, strict=True)]


def _as_they_are(entries: Iterable[Entry]) -> Recipe:
    return functools.partial(list, list(entries))


class _Window:
    """Takes ranges from a stream of entries, and keeps those from the start of the last range on."""

    def __init__(self, open_stream: Callable[[], Iterator[Entry]]) -> None:
        self._open_stream = open_stream
        self._stream = open_stream()
        self._first = 0
        self._kept: list[Entry] = []

    def __call__(self, numbers: range) -> Recipe:
        if numbers.start < self._first:
            self._stream = self._open_stream()
            self._first = 0
            self._kept = []
        passed = numbers.start - self._first
        for _ in itertools.islice(self._stream, max(passed - len(self._kept), 0)):
            pass
        self._first = numbers.start
        self._kept = self._kept[passed:]
        self._kept += itertools.islice(self._stream, max(len(numbers) - len(self._kept), 0))
        return _as_they_are(self._kept[: len(numbers)])


def _drawn(family: RandomFamily, changes: dict[str, Any], numbers: range) -> list[Entry]:
    settings = dataclasses.astuple(family)[1:]
    batch = random_bandits(len(numbers), *settings, start=numbers.start)
    return entries_of(batch.replace(**changes))


def _family(family: RandomFamily, changes: dict[str, Any]) -> Source:
    count = whole_number("count", family.count, 1, 10**8)
    (first,) = _drawn(family, changes, range(1))
    assert isinstance(first.bandit, Model)
    described = json.loads(json.dumps(vars(family), default=float))
    # The digest shows if another NumPy draws other instances from the same seed.
    described["first"] = digest([first])

    def take(numbers: range) -> Recipe:
        return functools.partial(_drawn, family, changes, numbers)

    return Source(described, count, first.bandit, take)


def _folder(folder: Path, options: dict[str, Any]) -> Source:
    paths = sorted(
        p for p in folder.iterdir() if p.suffix.lower() in files.SUFFIXES and p.name[0] != "."
    )
    if not paths:
        raise InputError(f"{folder} holds no instance files ({', '.join(files.SUFFIXES)}).")

    def read(path: Path) -> Entry:
        try:
            bandit = files.load(path, **options)
        except InputError as error:
            return Entry(path.name, str(error).removeprefix(f"{path}: "))
        return Entry(
            path.name,
            "the file holds a batch; sweep it by itself" if bandit.batch_shape else bandit,
        )

    listing = json.dumps([(path.name, _file_digest(path)) for path in paths])
    described = {"files": len(paths), "sha256": hashlib.sha256(listing.encode()).hexdigest()}
    models = (read(path).bandit for path in paths)
    readable = (model for model in models if isinstance(model, Model))
    sample = next(readable, None)
    if sample is None:
        raise InputError(
            f"No file in {folder} is an instance. {paths[0].name}: {read(paths[0]).bandit}"
        )
    return Source(
        described,
        len(paths),
        sample,
        lambda numbers: _as_they_are(read(paths[i]) for i in numbers),
    )


def _stack(path: Path, changes: dict[str, Any]) -> Source | None:
    """Stream the transitions of a stacked .npz file, or return None if they are not laid out for that."""
    with storage.reading(path, 2**62), storage.open_npz(path) as archive:
        if "transitions.npy" not in archive.namelist():
            return None
        with archive.open("transitions.npy") as stream:
            shape, fortran, dtype = storage.npy_header(stream)
        fields = files.read_npz(path, skip=["transitions"])
        if (
            fortran
            or len(shape) < 4
            or np.ndim(changes.get("alpha", 0))
            or "rewards" not in fields
            or 0 in shape
            or fields.keys() & {"phases", *RULES}
            or any(FIELD_BY_NAME[name].version > 1 for name in fields.keys() & FIELD_BY_NAME)
        ):
            return None
        count = math.prod(shape[:-3])
        one = shape[-3:]
        rewards = fields["rewards"]
        alpha = np.asarray(changes.get("alpha", fields.get("alpha", np.nan)))
        if rewards.shape != shape[:-1] or alpha.shape not in ((), shape[:-3]):
            raise InputError(
                f"rewards {rewards.shape} or alpha {alpha.shape} does not fit transitions {shape}."
            )
        rewards = rewards.reshape(count, *shape[-3:-1])
        alpha = np.broadcast_to(alpha.ravel(), count)
        check_shapes(np.broadcast_to(0, one), rewards[0])
        # A fault of the whole file is refused, while a fault of one instance is only marked.
        blank = {"transitions": np.full(one, 1 / one[0]), "rewards": np.zeros(one[:2])}
        template = build(fields | blank | ({"alpha": 0.5} if "alpha" in fields else {}), **changes)

    def entries() -> Iterator[Entry]:
        with (
            storage.reading(path, 2**62),
            storage.open_npz(path) as archive,
            archive.open("transitions.npy") as stream,
        ):
            storage.npy_header(stream)
            for i in range(count):
                transitions = np.frombuffer(
                    stream.read(math.prod(one) * dtype.itemsize), dtype
                ).reshape(one)
                try:
                    yield Entry(
                        "",
                        template.replace(
                            transitions=transitions, rewards=rewards[i], alpha=alpha[i]
                        ),
                    )
                except InputError as error:
                    yield Entry("", str(error))

    return Source({"sha256": _file_digest(path)}, count, template, _Window(entries))


def _batch(batch: Model) -> Source:
    flat = flattened(batch)

    def take(numbers: range) -> Recipe:
        some = flat[numbers.start : numbers.stop] if batch.batch_shape else batch
        return functools.partial(entries_of, some)

    return Source(
        {"sha256": digest([Entry("", batch)])},
        math.prod(batch.batch_shape),
        flat[0],
        take,
        fingerprints.of_models([batch]),
        sum(leaf.nbytes for leaf in jax.tree.leaves(batch)),
    )


def _iterable(items: Iterable[Model], changes: dict[str, Any], is_counted: bool) -> Source:
    models = (on_host(item, "run_sweep", **changes) for item in items)
    stream = itertools.chain.from_iterable(map(entries_of, models))
    first = next(stream, None)
    if first is None or not isinstance(first.bandit, Model):
        raise InputError("instances is empty. Is it a generator that was already used?")
    whole = itertools.chain([first], stream)
    if not is_counted:
        fingerprint = fingerprints.of_models([first.bandit])
        window = _Window(lambda: whole)
        return Source({"first": digest([first])}, None, first.bandit, window, fingerprint)
    entries = list(whole)
    return Source(
        digests(entries),
        len(entries),
        first.bandit,
        lambda numbers: _as_they_are(entries[numbers.start : numbers.stop]),
        size=sum(leaf.nbytes for entry in entries for leaf in jax.tree.leaves(entry.bandit)),
    )


def _transformed_entries(transform: Callable[[Any], Model], recipe: Recipe) -> list[Entry]:
    def transformed(entry: Entry) -> Entry:
        if not isinstance(entry.bandit, Model):
            return entry
        try:
            return entry._replace(bandit=transform(entry.bandit))
        except InputError as error:
            return entry._replace(bandit=str(error))

    return list(map(transformed, recipe()))


def _transformed(source: Source, how: Transformed) -> Source:
    return dataclasses.replace(
        source,
        description=source.description | {"transformed": how.description},
        sample=how.transform(source.sample),
        take=lambda numbers: functools.partial(
            _transformed_entries, how.transform, source.take(numbers)
        ),
    )


def open_source(
    instances: object, changes: dict[str, Any], reading: dict[str, Any], is_counted: bool = False
) -> Source:
    """Open the instances.

    Args:
        instances: Anything that `run_sweep` takes, except a grid.
        changes: The fields to put in place of each instance's own.
        reading: The keywords for `load`.
        is_counted: Whether an iterable is read to its end at once, so that its length is known.
    """
    if isinstance(instances, Transformed):
        return _transformed(
            open_source(instances.instances, changes, reading, is_counted), instances
        )
    if isinstance(instances, Changed):
        source = open_source(instances.instances, changes | instances.changes, reading, is_counted)
        described = source.description | {"changes": fingerprints.identity(instances.changes)}
        return dataclasses.replace(source, description=described)
    if isinstance(instances, RandomFamily):
        return _family(instances, changes)
    if isinstance(instances, str | os.PathLike):
        path = Path(instances)
        if path.is_dir():
            return _folder(path, changes | reading)
        if path.suffix.lower() == ".npz" and (stacked := _stack(path, changes)):
            return stacked
        instances = files.load(path, **changes, **reading)
    if isinstance(instances, Model):
        return _batch(on_host(instances, "run_sweep", **changes))
    if not isinstance(instances, Iterable):
        raise InputError(
            "instances must be a Bandit, a Fleet, a RandomFamily, a path, or an iterable of models; "
            f"not {type(instances).__name__}."
        )
    return _iterable(instances, changes, is_counted)
