"""One column of test results, from a CSV as a laboratory or a spreadsheet saves it."""

import re
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import SetupError, suggest
from .cells import SheetLine, cell_value, column_name, marks_shown, readings, sheet_text, split
from .totals import is_summary_label

NO_DELIMITER = "\x1f"  # for a file of one column, whose commas are decimal marks
_MISSING = re.compile(r"(?i)|[-\u2013\u2014.]+|#?n/?a|nan|n\.\s?a\.")
_STATISTIC = re.compile(
    r"(?i)\W*(n|s|sd|v|cv|c\.?o\.?v|count|number( of \w+)?|anzahl|range|variance|varianz|stabw|stdev\S*"
    r"|(mean|average|avg|min|max|minimum|maximum|characteristic|nominal|design)( \w+)?|std\.?( ?dev\w*)?"
    r"|st\.? ?dev\w*|standard ?(deviation|abweichung|error)|coeff\w*\.? of var\w*|variationskoeffizient"
    r"|[e\u00e9]cart.type|media|promedio|x\u0304|\u03c3|\u03bc|.*(fra[ck]til|quantil|percentil).*)\W*"
)


class Specimens(NamedTuple):
    """`lines` are those of the `values`. `notes` say what was left out."""

    column: str
    values: tuple[float, ...]
    lines: tuple[int, ...]
    notes: tuple[str, ...]


class _Table(NamedTuple):
    header: list[str]
    body: list[SheetLine]
    delimiter: str


def _has_numbers(line: SheetLine) -> bool:
    return any(map(readings, line.cells))


def _width(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _places(header: Sequence[str], column: str) -> list[int]:
    """By its heading; or else without its unit, and in any letter case."""
    tests = (
        lambda heading: heading == column,
        lambda heading: column_name(heading, with_unit=True) == column_name(column, with_unit=True),
        lambda heading: column_name(heading) == column,
        lambda heading: column.casefold() in (heading.casefold(), column_name(heading).casefold()),
    )
    found = ([i for i, heading in enumerate(header) if heading and test(heading)] for test in tests)
    return next(filter(None, found), [])


def _heads_numbers(lines: Sequence[SheetLine], i: int, place: int) -> bool:
    """Whether a number stands under a cell, before the next cell of words but one, which may be a unit."""
    below = [cell for line in lines[i + 1 :] if not _MISSING.fullmatch(cell := "".join(line.cells[place : place + 1]))]
    return any(map(readings, below[:2]))


def _table(text: str, delimiter: str, column: str | None) -> _Table | None:
    """Under the line that names the column, or else under the last widest line of words above the numbers."""
    lines = [line for line in split(text, delimiter) if not _is_comment(line, column)]
    if column is not None:
        named = (
            i
            for i, line in enumerate(lines)
            for place in _places(line.cells, column)[:1]
            if _heads_numbers(lines, i, place)
        )
        start = next(named, None)
        return None if start is None else _Table(lines[start].cells, lines[start + 1 :], delimiter)
    first = next((i for i, line in enumerate(lines) if _has_numbers(line)), None)
    if first is None:
        return None
    start = max(range(first), key=lambda i: (_width(lines[i].cells), i >= first - 2, -i), default=-1)
    return _Table(lines[start].cells if first else [""], lines[start + 1 :], delimiter)


def _is_comment(line: SheetLine, column: str | None) -> bool:
    """A # also starts a specimen's number, a heading, and a spreadsheet's error."""
    is_heading = column is not None and bool(_places(line.cells, column))
    return line.cells[0].startswith("# ") and not (is_heading or _has_numbers(line))


def _fits(table: _Table) -> bool:
    """Whether no number stands beyond the headings, as the decimals of a number would that was split at its comma."""
    width = max(_width(table.header), 1)
    return not any(readings(cell) for line in table.body for cell in line.cells[width:])


def _best_table(data: bytes, column: str | None) -> _Table:
    text, delimiters = sheet_text(data)
    tables = [table for delimiter in delimiters + NO_DELIMITER if (table := _table(text, delimiter, column))]
    if not tables:
        cells = {cell for mark in delimiters for line in split(text, mark)[:20] for cell in line.cells}
        words = sorted(cell for cell in cells if cell and not re.search(r"[;\t]|^[\d.,\s]*$", cell))
        if column is None:
            raise SetupError("it holds no numbers")
        if _places(words, column):
            raise SetupError(f"no numbers stand under the heading {column!r}")
        raise SetupError(f"it has no column {column!r}.{suggest(column, words)}")

    def merit(table: _Table) -> tuple[int, ...]:
        """A semicolon or a tab that parts numbers is surely the delimiter, and a comma only if the headings agree."""
        parts = sum(len(line.cells) > 1 and _has_numbers(line) for line in table.body)
        is_sure = table.delimiter in ";\t" and 2 * parts > len(table.body)
        return is_sure, _fits(table), sum(map(_has_numbers, table.body)), parts

    best = max(tables, key=merit)
    if best.delimiter == "," and re.search(rf"(?m)^{re.escape(', '.join(best.header))}\s*$", text):
        rows = [line for line in split(text, NO_DELIMITER) if line.number in {one.number for one in best.body}]
        if len(best.header) == 2 and all(readings(line.cells[0]) for line in rows):  # such as "fy, MPa" over 412,5
            return _Table(best.header[:1], rows, NO_DELIMITER)
    return best


def _cell(line: SheetLine, place: int) -> str:
    return "".join(line.cells[place : place + 1])


def _place(table: _Table, column: str | None, usual: str) -> int:
    width = max(len(line.cells) for line in table.body)
    numeric = [i for i in range(width) if any(readings(_cell(line, i)) for line in table.body)]
    places = _places(table.header, column or usual)
    if len(places) > 1:
        raise SetupError(f"{len(places)} columns are headed {column or usual!r}")
    if column or places or len(numeric) == 1:
        return (places or numeric)[0]
    headings = [table.header[i] for i in numeric if i < len(table.header) and table.header[i]]
    if not headings:
        raise SetupError("it has several columns, and no headings. Add a line of them, and name the column")
    raise SetupError(
        f"say which column holds the tests, such as column = {headings[-1]!r}. It has {', '.join(headings)}"
    )


def _summary_label(line: SheetLine, place: int) -> str | None:
    """The first cell beside the value, if it names a statistic. A specimen's number or name would stand there."""
    label = next((cell for i, cell in enumerate(line.cells) if cell and i != place), "")
    bare = re.sub(r"\s*(\[.*\]|\(.*\))$", "", label)
    return label if bare and (is_summary_label(bare) or _STATISTIC.fullmatch(bare)) else None


def _unlabelled_summary(values: Sequence[float], lines: Sequence[int]) -> int:
    """How many of the last values are the mean and other statistics of those above, set off by an empty line."""
    gaps = [i for i in range(3, len(lines)) if lines[i] > lines[i - 1] + 1 and len(lines) - i <= 6]
    for gap in gaps:
        mean, std = statistics.fmean(values[:gap]), statistics.stdev(values[:gap])
        if abs(values[gap] - mean) < std / 50:
            return len(values) - gap
    return 0


def read_specimens(data: bytes, column: str | None, usual: str) -> Specimens:
    """Without a `column`: the one headed `usual`, or else the only one of numbers.

    A cell of words is an error and not a gap, since the specimen that broke early is the one that matters.
    """
    table = _best_table(data, column)
    place = _place(table, column, usual)
    heading = "".join(table.header[place : place + 1])
    if not _fits(table) and table.delimiter == ",":
        line = next(line for line in table.body if any(map(readings, line.cells[_width(table.header) :])))
        raise SetupError(
            f"line {line.number} has more numbers than there are headings. If commas mark decimals, save it with "
            "semicolons between the columns"
        )
    body = [line for line in table.body if line.cells != table.header]
    if not readings(_cell(body[0], place)) and not _has_numbers(body[0]):
        body = body[1:]  # the units
    last = max(i for i, line in enumerate(body) if _cell(line, place))
    labels = [_summary_label(line, place) for line in body]
    names = set(labels[:2])  # no statistic stands so early, so these are such as a direction N, or a tester Max
    rows, notes = list[SheetLine](), []
    for line, label in zip(body[: last + 1], labels):
        if label and label not in names:
            notes.append(f"line {line.number}, {label[:40]!r}, sums up the others, and was left out")
        elif _MISSING.fullmatch(_cell(line, place)):
            notes.append(f"line {line.number} has no value, and was left out")
        else:
            rows.append(line)
    marks = marks_shown(_cell(line, place) for line in rows)
    marks = marks or marks_shown(cell for line in rows for cell in line.cells)
    values = [
        cell_value(_cell(line, place), f"line {line.number}: {heading or 'the value'}", marks, table.delimiter)
        for line in rows
    ]
    lines = [line.number for line in rows]
    is_bare = bool(rows) and sum(map(bool, rows[-1].cells)) == 1
    if is_bare and (count := _unlabelled_summary(values, lines)):
        notes.append(f"line {lines[-count]} is the mean of the lines above, and was left out with any after it")
        values, lines = values[:-count], lines[:-count]
    return Specimens(heading, tuple(values), tuple(lines), tuple(notes))
