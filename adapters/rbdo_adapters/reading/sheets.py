"""A table of named rows, as a spreadsheet saves it: a catalogue of sections, say."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ..errors import SetupError
from .cells import TELLING_LINES, SheetLine, cell_value, column_name, marks_shown, readings, sheet_text, split
from .totals import Totals, is_summary_label


@dataclass(frozen=True)
class Sheet:
    """Columns are by the name that an expression uses. `key` is that of the first, which holds the `labels`.

    `faults` say why a column of numbers cannot be used, which matters only if it is read.
    """

    key: str
    labels: tuple[str, ...]
    numbers: dict[str, tuple[float, ...]]
    texts: dict[str, tuple[str, ...]]
    faults: dict[str, str]
    notes: tuple[str, ...]


def _lines(data: bytes) -> tuple[list[SheetLine], str]:
    """Split by the delimiter that gives the most numbers, all to one width, and without blank columns."""
    text, delimiters = sheet_text(data)

    def numbers(lines: Sequence[SheetLine]) -> tuple[int, int]:
        """Of the lines that are no wider than some line of headings; and else how many lines it splits."""
        widest = max((len(line.cells) for line in lines if not any(map(readings, line.cells[1:]))), default=0)
        cells = (cell for line in lines for cell in line.cells[1:widest])
        return sum(bool(readings(cell)) for cell in cells), sum(len(line.cells) > 1 for line in lines)

    start = "\n".join(text.split("\n", TELLING_LINES)[:TELLING_LINES])
    delimiter = max(delimiters, key=lambda one: numbers(split(start, one)))
    lines = split(text, delimiter)
    filled = sorted({i for line in lines for i, cell in enumerate(line.cells) if cell})
    return [SheetLine(n, ["".join(cells[i : i + 1]) for i in filled]) for n, cells in lines], delimiter


def _header_and_body(lines: list[SheetLine]) -> tuple[list[str], list[SheetLine]]:
    """The header is the fullest line of words above the numbers. Titles may stand over it, and units under it."""

    def is_words(line: SheetLine) -> bool:
        return not any(map(readings, line.cells[1:]))

    def width(line: SheetLine) -> int:
        return sum(map(bool, line.cells[1:]))

    first = next((i for i, line in enumerate(lines) if is_words(line) and width(line)), len(lines))
    start = next((i for i, line in enumerate(lines) if i > first and not is_words(line)), None)
    if start is None:
        raise SetupError("it needs a line of headings, and under it rows with a name and numbers, as in S100;1030;3.42")
    place = max((i for i in range(start) if is_words(lines[i])), key=lambda i: width(lines[i]))
    header, body = lines[place].cells, lines[place + 1 :]
    if is_words(body[0]) and re.fullmatch(r"(?i)|-+|\[.*\]|\(.*\)|units?|einheit|unité", body[0].cells[0]):
        body = body[1:]
    return header, [line for line in body if line.cells != header]


def _names(header: Sequence[str], body: Sequence[SheetLine]) -> list[str]:
    """Empty for a column that only a title reaches. Headings that differ only in their units keep those."""
    counts = Counter(map(column_name, header))
    names = [column_name(heading, with_unit=counts[column_name(heading)] > 1) for heading in header]
    for i, name in enumerate(names[1:], 1):
        if name and names.count(name) > 1:
            raise SetupError(f"two columns are named {name}")
        for line in (line for line in body if line.cells[i] and not name):
            raise SetupError(
                f"line {line.number}: {line.cells[i]!r} stands under no heading. Add one; or if a number or a name "
                "holds the delimiter, put it in quotes"
            )
    return names


def _is_total(line: SheetLine, above: Collection[SheetLine]) -> bool:
    """A label is not enough, since a row may be named Max."""
    if not is_summary_label(line.cells[0]):
        return False
    for i, cell in enumerate(line.cells[1:], 1):
        totals = Totals()
        for other in above:
            totals.add(min(readings(other.cells[i]).values(), default=None))
        if (own := readings(cell)) and not totals.explain(line.cells[0], min(own.values())):
            return False
    return True


def _rows(body: Sequence[SheetLine]) -> tuple[list[SheetLine], list[str]]:
    """Without remarks and totals, and a note of each of those."""
    rows: dict[str, SheetLine] = {}
    notes = []
    for line in body:
        label = line.cells[0]
        if not any(line.cells[1:]) or (rows and _is_total(line, rows.values())):
            why = "sums up the others" if any(line.cells[1:]) else "has no values"
            notes.append(f"line {line.number}, {label[:60]!r}, {why}, and was left out")
        elif not label:
            raise SetupError(f"line {line.number} has no name in its first column")
        elif rows.setdefault(label, line) is not line:
            raise SetupError(f"lines {rows[label].number} and {line.number} are both named {label!r}")
    return list(rows.values()), notes


def _numbers(rows: Sequence[SheetLine], place: int, name: str, marks: set[str], delimiter: str) -> tuple[float, ...]:
    """`marks` are the decimal marks that the whole table shows."""
    marks = marks_shown(line.cells[place] for line in rows) or marks
    values = []
    for number, cells in rows:
        cell, where = cells[place], f"line {number}: {name} of {cells[0]!r}"
        values.append(cell_value(cell, where, marks, delimiter))
    return tuple(values)


def read_sheet(data: bytes) -> Sheet:
    """A column holds numbers if at least half of its filled cells do."""
    lines, delimiter = _lines(data)
    header, body = _header_and_body(lines)
    rows, notes = _rows(body)
    names = _names(header, rows)
    marks = marks_shown(cell for line in rows for cell in line.cells[1:])
    sheet = Sheet(names[0] or "name", tuple(line.cells[0] for line in rows), {}, {}, {}, tuple(notes))
    for place, name in enumerate(names[1:], 1):
        filled = [line.cells[place] for line in rows if line.cells[place]]
        if name and (not filled or 2 * sum(bool(readings(cell)) for cell in filled) < len(filled)):
            sheet.texts[name] = tuple(line.cells[place] for line in rows)
        elif name:
            try:
                sheet.numbers[name] = _numbers(rows, place, name, marks, delimiter)
            except SetupError as fault:
                sheet.faults[name] = str(fault)
    return sheet
