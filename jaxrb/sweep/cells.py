"""The cells of a sweep's grid, each with its instances and the models that policies believe of them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrb.model.base import Model, on_host, spec_of
from jaxrb.model.errors import InputError
from jaxrb.model.grid import Grid, Label, Labels, crossed, in_words, key_of, text_of
from jaxrb.sweep.fingerprints import Fingerprint
from jaxrb.sweep.sources import Entry, Recipe, Source, open_source

# A grid's models are kept up to so many bytes. The later cells are made again when they are needed.
_KEPT_BYTES = 2**26


class Cell(NamedTuple):
    """One combination of the factors. A sweep without a grid has a single cell.

    Attributes:
        labels: The value of each factor.
        record: What the manifest says of the cell: its `labels`, the `count` of its draws, a description
            of its `instances`, and their `fingerprint`.
        probabilities: The size of a first instance's transitions, times the steps of its LP.
        source: A function that returns the cell's instances.
    """

    labels: Labels
    record: dict[str, Any]
    probabilities: int
    source: Callable[[], Source]


def _by_function(believe: Callable[[Model], Model], truths: Recipe) -> list[Entry]:
    def with_belief(entry: Entry) -> Entry:
        if not isinstance(entry.bandit, Model):
            return entry
        believed = on_host(believe(entry.bandit), "believed")
        if believed.batch_shape:
            raise InputError("The function `believed` must give one model for one, not a batch.")
        return entry._replace(believed=believed)

    return list(map(with_belief, truths()))


def _paired(truths: Recipe, beliefs: Recipe) -> list[Entry]:
    entries = truths()
    believed = [entry.bandit for entry in beliefs()]
    if len(believed) == 1:
        believed *= len(entries)
    if len(entries) == 1:
        entries *= len(believed)
    return [
        entry._replace(believed=model)
        if isinstance(model, Model)
        else Entry(entry.name, f"its believed model cannot be read: {model}")
        for entry, model in zip(entries, believed, strict=True)
    ]


def _with_beliefs(truth: Source, believed: Source) -> Source:
    """Pair the instances with their believed models in order. A single one of either serves them all."""
    if believed.count != 1 and truth.count not in (1, believed.count):
        have = "an iterable" if truth.count is None else f"{truth.count:,}"
        raise InputError(
            f"believed has {believed.count:,} models, and the instances are {have}. Give one believed "
            "model, one for each instance, or a function from an instance to its believed model."
        )

    def take(numbers: range) -> Recipe:
        both = (own.take(range(1) if own.count == 1 else numbers) for own in (truth, believed))
        return functools.partial(_paired, *both)

    return dataclasses.replace(
        truth,
        description=truth.description | {"believed": [believed.description, believed.fingerprint]},
        count=believed.count if truth.count == 1 else truth.count,
        take=take,
        size=truth.size + believed.size,
    )


def _broadcast(truth: Model, believed: Model) -> tuple[Model, Model]:
    """Broadcast two batches against each other, as `simulate` does."""
    try:
        shape = np.broadcast_shapes(truth.batch_shape, believed.batch_shape)
    except ValueError:
        return truth, believed  # Their numbers of models are compared later.

    def widened(model: Model) -> Model:
        rank = len(model.batch_shape)
        if math.prod(model.batch_shape) == 1:
            return model
        return jax.tree.map(lambda x: np.broadcast_to(x, (*shape, *x.shape[rank:])), model)

    return widened(truth), widened(believed)


def _open_cell(
    instances: object,
    believed: object,
    changes: dict[str, Any],
    reading: dict[str, Any],
    labels: Labels,
) -> Source:
    is_counted = isinstance(instances, Grid)
    instances, believed = (
        x._at(labels) if isinstance(x, Grid) else x for x in (instances, believed)
    )
    if isinstance(instances, Model) and isinstance(believed, Model):
        instances, believed = _broadcast(instances, believed)
    is_counted |= bool(labels) or (isinstance(instances, list | tuple) and believed is not None)
    try:
        truth = open_source(instances, changes, reading, is_counted)
        if believed is None:
            return truth
        if not callable(believed):
            return _with_beliefs(truth, open_source(believed, changes, reading, is_counted=True))
    except InputError as error:
        raise InputError(f"At {in_words(labels)}: {error}" if labels else str(error)) from None
    fingerprint = Fingerprint(believed)
    return dataclasses.replace(
        truth,
        description=truth.description | {"believed": [fingerprint.values, fingerprint.code]},
        take=lambda numbers: functools.partial(_by_function, believed, truth.take(numbers)),
    )


def _record(labels: Labels, source: Source) -> dict[str, Any]:
    return {
        "labels": labels,
        "count": source.count,
        "instances": source.description,
        "fingerprint": source.fingerprint,
    }


def factors_of(instances: object, believed: object) -> dict[str, list[Label]]:
    """Return the factors of the instances, crossed with any further ones of the believed models."""
    factors: dict[str, list[Label]] = {}
    for grid in (instances, believed):
        for name, labels in grid.factors.items() if isinstance(grid, Grid) else ():
            if set(map(text_of, factors.setdefault(name, labels))) != set(map(text_of, labels)):
                raise InputError(
                    f"The factor {name!r} has other values in believed than in the instances."
                )
    return factors


def open_cells(
    instances: object, believed: object, changes: dict[str, Any], reading: dict[str, Any]
) -> dict[str, Cell]:
    """Open every cell once, to check and describe it. The cells are keyed by `key_of` their labels."""
    factors = factors_of(instances, believed)
    if overridden := factors.keys() & changes.keys():
        raise InputError(f"{overridden.pop()} is given both as a factor and for all the instances.")
    if factors:  # An iterator that all the cells share would be used up by the first.
        instances, believed = (
            list(x) if isinstance(x, Iterator) else x for x in (instances, believed)
        )
    open_cell = functools.partial(_open_cell, instances, believed, changes, reading)
    cells: dict[str, Cell] = {}

    @functools.lru_cache(maxsize=2)
    def made_again(key: str) -> Source:
        labels = cells[key].labels
        if _record(labels, source := open_cell(labels)) != cells[key].record:
            raise InputError(
                f"At {in_words(labels)}, the grid's function gave other models when it was called again. "
                "A large grid does not keep its models, so give the function a fixed seed."
            )
        return source

    kept: dict[str, Source] = {}
    size = 0
    for labels in crossed(factors):
        key = key_of(labels)
        source = open_cell(labels)
        if size < _KEPT_BYTES:
            kept[key] = source
            size += source.size
        probabilities = spec_of(source.sample).kernel.size * source.sample.objective.steps
        fetch = functools.partial(kept.__getitem__ if key in kept else made_again, key)
        cells[key] = Cell(labels, _record(labels, source), probabilities, fetch)
    return cells
