"""A response as an expression over the columns of the blocks under a heading."""

import itertools
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..errors import RunFailed
from ..expressions import Expression
from ..text import Content
from .layout import Values
from .lines import shown
from .readings import Absent, Note, Occurrence, Reading, Rivals, Tally, picked
from .tables import Block, blocks

BATCH_NUMBERS = 1 << 16  # that are held, to be evaluated as arrays


class _Rows:
    """Takes a block's rows, and keeps the tally of `value` over those that the filter `rows` lets through."""

    def __init__(self, expressions: Mapping[str, Expression], reduce: str | None) -> None:
        self._expressions, self._reduce = expressions, reduce
        self._values: list[Values] = []
        self._lines: list[str] = []
        self._tally = Tally(reduce)
        self._fault: RunFailed | None = None

    def add(self, values: Values, text: str) -> None:
        self._values.append(values)
        self._lines.append(text)
        if len(self._values) * len(values) >= BATCH_NUMBERS:
            self._evaluate()

    def add_part(self, values: Values, text: str, is_half: bool) -> None:
        """It is passed over if it has none of the columns. An entry counted twice changes no extreme."""
        columns = [int(name[1:]) for name in self._expressions["value"].names] if "value" in self._expressions else []
        blank = [column <= len(values) and values[column - 1] is None for column in columns]
        if blank and all(blank):
            return
        is_mirrored = is_half and any(blank) and self._reduce in ("max", "min")
        self.add(values[: len(values) // 2] * 2 if is_mirrored else values, text)

    def _evaluate(self) -> None:
        table, lines = np.array(self._values, float), self._lines  # a word or a blank becomes NaN
        self._values, self._lines = [], []
        names = {name for expression in self._expressions.values() for name in expression.names}
        if beyond := sorted(name for name in names if int(name[1:]) > table.shape[1]):
            self._fault = Absent(
                f"there is no column {beyond[0]!r}: the numbers in {lines[0].strip()!r} end at c{table.shape[1]}"
            )
        elif "value" not in self._expressions and table.shape[1] > 1:
            self._fault = Absent(f'the rows have {table.shape[1]} columns: choose with value, such as value = "c2"')
        else:
            columns = {name: table[:, int(name[1:]) - 1] for name in names}
            found = {key: np.broadcast_to(e(columns), len(table)) for key, e in self._expressions.items()}
            keep = found.get("rows", np.ones(len(table)))
            values, kept = np.where(np.isnan(keep), np.nan, found.get("value", table[:, 0])), np.flatnonzero(keep)
            self._tally.add(values[kept].tolist(), [lines[i] for i in kept])

    def tally(self) -> Tally:
        if self._values:
            self._evaluate()
        if self._fault:
            raise self._fault
        return self._tally


def _tally(block: Block[_Rows]) -> Tally:
    if block.fault:
        raise (RunFailed if block.width else Absent)(block.fault)
    return block.rows.tally()


def _doubts(block: Block[_Rows], reduce: str | None) -> tuple[Note, ...]:
    doubts = block.doubts[:3]
    if block.total and reduce in ("max", "min", "each"):  # it may be the load case that governs
        doubts.append(f"{shown(block.total)} was taken for the total of the rows, and not for one of them")
    return tuple(Note("doubt", text) for text in doubts)


def _occurrence(block: Block[_Rows], reduce: str | None) -> Occurrence:
    try:
        tally = _tally(block)
        if not tally.count:
            raise Absent("no row remains")
        return tally.reading()._replace(notes=_doubts(block, reduce))
    except RunFailed as failure:
        return failure


def _occurrences(found: Iterable[Block[_Rows]], reduce: str | None) -> Iterator[Occurrence]:
    """One for each line that holds the heading's text, with notes of its sequels."""
    current: Occurrence | None = None
    mentions, sequels = 0, Rivals("sequel")
    for block in itertools.chain(found, [None]):
        if block and not block.mentions:
            sequels.add(_occurrence(block, reduce))
            continue
        if isinstance(current, Reading):
            current = current._replace(notes=current.notes + sequels.notes(current))
        if current is not None:
            yield from [current] * mentions
        if block:
            current, mentions, sequels = _occurrence(block, reduce), block.mentions, Rivals("sequel")


def _all(found: Iterable[Block[_Rows]], reduce: str | None, what: str) -> Reading:
    tally, width, notes = Tally(reduce), 0, tuple[Note, ...]()
    empty: Block[_Rows] | None = None  # as for contact stresses, before there is contact
    for block in found:
        if block.is_empty:
            empty = block
            continue
        tally.merge(_tally(block))
        if block.width != (width := width or block.width):
            raise RunFailed(f"the rows under {block.heading!r} have {block.width} columns, and earlier ones {width}")
        notes = notes or _doubts(block, reduce)
    if not width:
        raise RunFailed(empty.fault if empty else f"there is no {what}")
    if empty:
        notes += (Note("doubt", f"a block without rows was passed over, under {shown(empty.heading)}"),)
    return tally.reading()._replace(notes=notes)


def read_columns(
    content: Content, after: str, expressions: Mapping[str, Expression], reduce: str | None, occurrence: int | str
) -> Reading:
    lines, what = content.lines(), f"line holding {after!r}"
    if not after and isinstance(occurrence, int) and abs(occurrence) > 1:
        # Every line holds the empty text, so a number names the line that the table stands under.
        total = 1 + sum(line.endswith("\n") for line in content.lines())
        lines = itertools.islice(lines, occurrence if occurrence > 0 else max(total + occurrence + 1, 0), None)
        occurrence = 1
    found = blocks(lines, after, lambda: _Rows(expressions, reduce))
    return _all(found, reduce, what) if occurrence == "all" else picked(_occurrences(found, reduce), occurrence, what)
