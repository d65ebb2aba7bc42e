"""What a sweep holds, and how its work is cut into parts.

A sweep is a list of blocks. A block crosses some draws of some cells with some policies and numbers of
arms, and its instances are cut into parts of equal size. A sweep grows by gaining blocks, so a part that
is finished never changes.
"""

import dataclasses
import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxrb.model.grid import Label, key_of, text_of

Item = TypeVar("Item")


class Draws(NamedTuple):
    """The instances from `first` to `end` - 1 of one cell. `end` is None until an iterable is counted."""

    cell: str
    first: int
    end: int | None


class Block(NamedTuple):
    """Some instances, each of which is run under these policies and with these numbers of arms."""

    draws: list[Draws]
    policies: list[str]
    arms: list[int]


class Span(NamedTuple):
    """The draws of one cell that a part holds."""

    cell: str
    numbers: range


class Part(NamedTuple):
    """The unit in which a sweep is run and saved.

    Attributes:
        block: The number of its block.
        number: Its number within that block.
        spans: Its instances.
        policies: The names of its policies.
        arms: Its numbers of arms.
        is_open: Whether an iterable that has not been counted may end before the part does.
    """

    block: int
    number: int
    spans: tuple[Span, ...]
    policies: tuple[str, ...]
    arms: tuple[int, ...]
    is_open: bool = False

    @property
    def instances(self) -> int:
        return sum(len(span.numbers) for span in self.spans)

    @property
    def work(self) -> int:
        return self.instances * len(self.policies) * len(self.arms)


def _in_spans(draws: Sequence[Draws], size: int) -> Iterator[tuple[Span, ...]]:
    spans: list[Span] = []
    room = size
    for cell, first, end in draws:
        while end is None or first < end:
            stop = first + room if end is None else min(first + room, end)
            spans.append(Span(cell, range(first, stop)))
            room -= stop - first
            first = stop
            if not room:
                yield tuple(spans)
                spans = []
                room = size
    if spans:
        yield tuple(spans)


def _joined(stored: Sequence[Item], wanted: Sequence[Item]) -> list[Item]:
    """Return the items in the order that is wanted if that has them all, or else the stored ones first."""
    known = {text_of(item) for item in stored}  # type: ignore[arg-type]
    new = [item for item in wanted if text_of(item) not in known]  # type: ignore[arg-type]
    return list(wanted) if len(wanted) - len(new) >= len(known) else [*stored, *new]


@dataclasses.dataclass(frozen=True)
class Layout:
    """The contents of a sweep, in the order in which its results are presented.

    Attributes:
        factors: The labels of each factor of the models.
        cells: The record of each cell, as `Cell` describes it, by its key.
        policies: The record of each policy, by its name.
        arms: The numbers of arms.
        blocks: The work that has been planned.
    """

    factors: dict[str, list[Label]]
    cells: dict[str, dict[str, Any]]
    policies: dict[str, dict[str, Any]]
    arms: list[int]
    blocks: list[Block] = dataclasses.field(default_factory=list)

    @property
    def count(self) -> int | None:
        counts = [cell["count"] for cell in self.cells.values()]
        return None if None in counts else sum(counts)

    def cells_in_order(self) -> list[tuple[tuple[int, ...], str]]:
        """Return each cell's positions among the factors' labels, and its key."""
        positions = {
            name: {text_of(label): k for k, label in enumerate(labels)}
            for name, labels in self.factors.items()
        }
        return sorted(
            (tuple(at[text_of(cell["labels"][name])] for name, at in positions.items()), key)
            for key, cell in self.cells.items()
        )

    def parts_of_block(self, number: int, size: int) -> Iterator[Part]:
        """Yield a block's parts. There is no end to them if its iterable has not been counted."""
        block = self.blocks[number]
        is_open = block.draws[-1].end is None
        for place, spans in enumerate(_in_spans(block.draws, size)):
            yield Part(number, place, spans, tuple(block.policies), tuple(block.arms), is_open)

    def parts(self, size: int) -> Iterator[Part]:
        """Yield the parts of all the blocks in order of their instances, which are then read only once."""
        order = {key: place for place, key in enumerate(self.cells)}
        return heapq.merge(
            *(self.parts_of_block(number, size) for number in range(len(self.blocks))),
            key=lambda part: (order[part.spans[0].cell], part.spans[0].numbers.start),
        )

    def _missing_blocks(self, wanted: "Layout", cells: Sequence[str]) -> Iterator[Block]:
        # A policy at one N always has the first draws of a cell, so their number says what it has.
        holding: dict[tuple[str, int], list[int]] = defaultdict(list)
        for number, block in enumerate(self.blocks):
            for case in itertools.product(block.policies, set(block.arms)):
                holding[case].append(number)
        # The policies that lack the same draws at the same sizes share a block. A learner's runs are
        # cut into other batches of steps, so it shares none with a policy that does not learn.
        sharing: dict[tuple[Any, ...], list[str]] = defaultdict(list)
        for name, record in wanted.policies.items():
            sizes: dict[tuple[int, ...], list[int]] = defaultdict(list)
            for arms in wanted.arms:
                sizes[tuple(holding[name, arms])].append(arms)
            learning = self.policies.get(name, record)["learning"]
            for numbers, own in sizes.items():
                sharing[numbers, tuple(own), learning].append(name)
        for (numbers, own_arms, _), names in sharing.items():
            planned: dict[str, float] = defaultdict(int)
            for cell, _, end in (draws for k in numbers for draws in self.blocks[k].draws):
                planned[cell] = max(planned[cell], math.inf if end is None else end)
            counts = {cell: wanted.cells[cell]["count"] for cell in cells}
            lacking = [
                Draws(cell, int(planned[cell]), count)
                for cell, count in counts.items()
                if planned[cell] < (count or math.inf)
            ]
            if lacking:
                yield Block(lacking, names, list(own_arms))

    def grown(self, wanted: "Layout") -> "Layout":
        """Return this layout with whatever else is wanted. Nothing is taken away."""
        cells = self.cells | wanted.cells
        records = wanted.policies | self.policies
        new = self._missing_blocks(wanted, [key for key in cells if key in wanted.cells])
        grown = Layout(
            {
                name: _joined(self.factors.get(name, []), own)
                for name, own in wanted.factors.items()
            },
            cells,
            {name: records[name] for name in _joined(list(self.policies), list(wanted.policies))},
            _joined(self.arms, wanted.arms),
            [*self.blocks, *new],
        )
        return grown if grown.count is None else grown.counted(grown.count)

    def counted(self, count: int) -> "Layout":
        """Return the layout once the length of its iterable is known. A grid's cells always have theirs."""
        if self.factors:
            return self
        blocks = []
        for block in self.blocks:
            ((cell, first, end),) = block.draws
            draws = Draws(cell, first, max(first, count) if end is None else end)
            blocks.append(block._replace(draws=[draws]))
        while blocks[-1].draws[0].first == blocks[-1].draws[0].end:
            blocks.pop()
        cells = {key: cell | {"count": count} for key, cell in self.cells.items()}
        return dataclasses.replace(self, cells=cells, blocks=blocks)

    def as_json(self) -> dict[str, Any]:
        """Return the fields of a manifest, apart from the policies. There, draws name cells by number."""
        order = {key: place for place, key in enumerate(self.cells)}
        blocks = [
            block._asdict()
            | {"draws": [[order[cell], first, end] for cell, first, end in block.draws]}
            for block in self.blocks
        ]
        cells = list(self.cells.values())
        return {"factors": self.factors, "cells": cells, "arms": self.arms, "blocks": blocks}

    @classmethod
    def from_json(cls, fields: dict[str, Any], policies: dict[str, dict[str, Any]]) -> "Layout":
        cells = {key_of(cell["labels"]): cell for cell in fields["cells"]}
        keys = list(cells)
        blocks = [
            Block(
                [Draws(keys[cell], first, end) for cell, first, end in block["draws"]],
                block["policies"],
                block["arms"],
            )
            for block in fields["blocks"]
        ]
        return cls(fields["factors"], cells, policies, fields["arms"], blocks)
