"""A table of named rows, as a spreadsheet saves it: a catalogue of sections, say."""

import csv
import functools
import io
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import SetupError
from ..text import decode, encoding_of
from .totals import Totals, is_summary_label

TELLING_LINES = 50  # at the top, from which the delimiter is told
_UNIT = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))\s*$|\s+(/|in)\s.*$")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPELLINGS = {  # by decimal mark
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII
    )
    for mark, groups in ((".", ", '\u2019"), (",", ". '\u2019"))
}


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


class _Line(NamedTuple):
    number: int
    cells: list[str]


def column_name(heading: str, with_unit: bool = False) -> str:
    """`W el,y [mm3]` is W_el_y."""
    text = unicodedata.normalize("NFKC", heading)
    name = re.sub(r"\W+", "_", text if with_unit else _UNIT.sub("", text) or text).strip("_")
    return "c" + name if name[:1].isdigit() else name


@functools.lru_cache(maxsize=1 << 18)
def _readings(cell: str) -> Mapping[str, float]:
    """What a cell is with a decimal point, and with a decimal comma."""
    text = cell.replace("\u2212", "-")
    found = {mark: re.sub(rf"[^-+\deE{mark}]", "", text) for mark, form in _SPELLINGS.items() if form.fullmatch(text)}
    values = {mark: float(digits.replace(",", ".")) for mark, digits in found.items()}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def _marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    return {mark for found in map(_readings, cells) if len(found) == 1 for mark in found}


def _split(text: str, delimiter: str) -> list[_Line]:
    """The lines that are not blank. A cell's line breaks and control characters become spaces."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [_Line(reader.line_num, [re.sub(r"[\s\x00-\x1f]+", " ", c).strip() for c in row]) for row in reader]
    except csv.Error as error:
        raise SetupError(f"line {reader.line_num}: {error}") from None
    return [line for line in lines if any(line.cells)]


def _lines(data: bytes) -> tuple[list[_Line], str]:
    """Split by the delimiter that gives the most numbers, all to one width, and without blank columns."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SetupError("it is a workbook. Save the sheet as CSV")
    text = decode(data.decode("cp1252", "replace").encode() if encoding_of(data) == "latin-1" else data)
    delimiters = ";\t,"
    if stated := re.match(r'(?i)"?sep=(.)"?[;,\t]*(?=\n)', text):
        text, delimiters = text[stated.end() :], stated[1]

    def numbers(lines: Sequence[_Line]) -> tuple[int, int]:
        """Of the lines that are no wider than some line of headings; and else how many lines it splits."""
        widest = max((len(line.cells) for line in lines if not any(map(_readings, line.cells[1:]))), default=0)
        cells = (cell for line in lines for cell in line.cells[1:widest])
        return sum(bool(_readings(cell)) for cell in cells), sum(len(line.cells) > 1 for line in lines)

    start = "\n".join(text.split("\n", TELLING_LINES)[:TELLING_LINES])
    delimiter = max(delimiters, key=lambda one: numbers(_split(start, one)))
    lines = _split(text, delimiter)
    filled = sorted({i for line in lines for i, cell in enumerate(line.cells) if cell})
    return [_Line(n, ["".join(cells[i : i + 1]) for i in filled]) for n, cells in lines], delimiter


def _header_and_body(lines: list[_Line]) -> tuple[list[str], list[_Line]]:
    """The header is the fullest line of words above the numbers. Titles may stand over it, and units under it."""

    def is_words(line: _Line) -> bool:
        return not any(map(_readings, line.cells[1:]))

    def width(line: _Line) -> int:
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


def _names(header: Sequence[str], body: Sequence[_Line]) -> list[str]:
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


def _is_total(line: _Line, above: Collection[_Line]) -> bool:
    """A label is not enough, since a row may be named Max."""
    if not is_summary_label(line.cells[0]):
        return False
    for i, cell in enumerate(line.cells[1:], 1):
        totals = Totals()
        for other in above:
            totals.add(min(_readings(other.cells[i]).values(), default=None))
        if (own := _readings(cell)) and not totals.explain(line.cells[0], min(own.values())):
            return False
    return True


def _rows(body: Sequence[_Line]) -> tuple[list[_Line], list[str]]:
    """Without remarks and totals, and a note of each of those."""
    rows: dict[str, _Line] = {}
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


def _numbers(rows: Sequence[_Line], place: int, name: str, marks: set[str], delimiter: str) -> tuple[float, ...]:
    """`marks` are the decimal marks that the whole table shows."""
    marks = _marks_shown(line.cells[place] for line in rows) or marks
    values = []
    for number, cells in rows:
        cell, found = cells[place], _readings(cells[place])
        where = f"line {number}: {name} of {cells[0]!r}"
        if not found:
            raise SetupError(f"{where} is {cell!r}, which is no number" if cell else f"{where} is empty")
        if len(set(found.values())) > 1:
            usual = "," if delimiter == ";" else "."  # which goes without saying, where no other mark shows
            sure = marks or ({usual} if usual in cell else set())
            if len(sure) != 1:
                raise SetupError(
                    f"{where} is {cell!r}, which is ambiguous: the mark may part decimals or thousands. "
                    "Write it without a thousands mark, or with one more decimal"
                )
            found = {mark: found[mark] for mark in sure}
        values.append(next(iter(found.values())))
    return tuple(values)


def read_sheet(data: bytes) -> Sheet:
    """A column holds numbers if at least half of its filled cells do."""
    lines, delimiter = _lines(data)
    header, body = _header_and_body(lines)
    rows, notes = _rows(body)
    names = _names(header, rows)
    marks = _marks_shown(cell for line in rows for cell in line.cells[1:])
    sheet = Sheet(names[0] or "name", tuple(line.cells[0] for line in rows), {}, {}, {}, tuple(notes))
    for place, name in enumerate(names[1:], 1):
        filled = [line.cells[place] for line in rows if line.cells[place]]
        if name and (not filled or 2 * sum(bool(_readings(cell)) for cell in filled) < len(filled)):
            sheet.texts[name] = tuple(line.cells[place] for line in rows)
        elif name:
            try:
                sheet.numbers[name] = _numbers(rows, place, name, marks, delimiter)
            except SetupError as fault:
                sheet.faults[name] = str(fault)
    return sheet
