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
_SYMBOL = re.compile(r"(?i)\W*(n|s|x|x\u0304|v|\u03bd|\u03c3|\u03bc|cv|[\d.,]+ ?%)\W*")
_STATISTIC = re.compile(
    r"(?i)(?<![^\W\d_])(mean|average|avg|median|media|promedio|mittel\w*|moyenne|min\w*mum|max\w*mum|min|max|range|count"
    r"|anzahl|sum|summe|total|sd|std|stdev\w*|stabw|deviation|standardabweichung|[e\u00e9]cart|varian\w*|variation\w*"
    r"|c\.?o\.?v|\w*(fra[ck]til|quantil|percentil|quartil)\w*|characteristic|nominal|design|spec|specification|specified"
    r"|require\w*|limit|target|soll\w*|usl|lsl|ucl|lcl|number of)(?![^\W\d_])"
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
        start = min(named, key=lambda i: _has_numbers(lines[i]), default=None)  # not a line such as fy,355 above it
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


def _counts_up(cells: Sequence[str]) -> bool:
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    return len(numbers) > 2 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _place(table: _Table, column: str | None, usual: str) -> int:
    width = max(len(line.cells) for line in table.body)
    numeric = [i for i in range(width) if any(readings(_cell(line, i)) for line in table.body)]
    places = _places(table.header, column or usual)
    if len(places) > 1:
        raise SetupError(f"{len(places)} columns are headed {column or usual!r}")
    if places:
        return places[0]
    # Cells such as "412 kN" may be the tests, and the only plain numbers those of the specimens.
    likely = [i for i in range(width) if any(re.match(r"[-+<>]?[.,]?\d", _cell(line, i)) for line in table.body)]
    if width == 1 or (
        len(likely) == 1 == len(numeric) and not _counts_up([_cell(one, numeric[0]) for one in table.body])
    ):
        return numeric[0]
    headings = [heading for heading in table.header if heading]
    if not headings:
        raise SetupError("it has several columns, and no headings. Add a line of them, and name the column")
    raise SetupError(
        f"say which column holds the tests, such as column = {headings[-1]!r}. It has {', '.join(headings)}"
    )


def _label(line: SheetLine, place: int) -> str:
    """Where a specimen's number or name would stand: in the first cell beside the value."""
    return next((cell for i, cell in enumerate(line.cells) if cell and i != place), "")


def _names_a_statistic(label: str) -> bool:
    bare = re.sub(r"\s*(\[.*\]|\(.*\))$", "", label)
    return bool(_SYMBOL.fullmatch(bare) or _STATISTIC.search(bare) or is_summary_label(bare))


def _specimen_lines(body: Sequence[SheetLine], place: int) -> tuple[list[SheetLine], list[str]]:
    """And a note of each line that is left out, or that is counted though it is not named like the others."""
    labels = [_label(line, place) for line in body]
    named = [label for label in labels if label and not _names_a_statistic(label)]
    are_numbered = 2 * sum(bool(re.search(r"\d", label)) for label in named) > len(named)
    # No statistic comes first and then again, so such a label is a direction N, a tester Max, or Spec 1.
    stems = [re.sub(r"\d", "", label) for label in labels]
    names = {stem for stem in stems[:2] if stems.count(stem) > 1 or not are_numbered}
    rows, notes = list[SheetLine](), []
    for line, label, stem in zip(body, labels, stems):
        if stem not in names and _names_a_statistic(label):
            notes.append(f"line {line.number}, {label[:40]!r}, is no test, and was left out")
        elif _MISSING.fullmatch(_cell(line, place)):
            notes.append(f"line {line.number} has no value, and was left out")
        else:
            rows.append(line)
            if are_numbered and not re.search(r"\d", label):
                notes.insert(0, f"line {line.number} is not numbered like the others, but was counted as a test")
    return rows, notes


def _unlabelled_summary(values: Sequence[float], lines: Sequence[int], is_set_off: bool) -> int:
    """How many of the last values are the mean and other statistics of those above, set off by an empty line.

    They are `is_set_off` without one if the specimens have names, and the last line has none.
    """
    gaps = [i for i in range(3, len(lines)) if (is_set_off or lines[i] > lines[i - 1] + 1) and len(lines) - i <= 6]
    for gap in reversed(gaps) if is_set_off else gaps:
        mean, std = statistics.fmean(values[:gap]), statistics.stdev(values[:gap])
        if abs(values[gap] - mean) < std / 50:
            return len(values) - gap
    return 0


def read_specimens(data: bytes, column: str | None, usual: str) -> Specimens:
    """Without a `column`: the one headed `usual`, or else the only one of numbers.

    A cell of words is an error and not a gap, since the specimen that broke early is the one that matters.
    """
    try:
        table = _best_table(data, column or usual)
    except SetupError:
        if column:
            raise
        table = _best_table(data, None)
    place = _place(table, column, usual)
    heading = "".join(table.header[place : place + 1])
    if not _fits(table) and table.delimiter == ",":
        line = next(line for line in table.body if any(map(readings, line.cells[_width(table.header) :])))
        raise SetupError(
            f"line {line.number} has more numbers than there are headings. If commas mark decimals, save it with "
            "semicolons between the columns"
        )
    body = [line for line in table.body if line.cells != table.header]
    # A heading that comes again beside others starts a block of statistics.
    again = next((i for i, line in enumerate(body) if i and heading and _cell(line, place) == heading), None)
    body, beyond = (body, []) if again is None else (body[:again], body[again:])
    if not readings(_cell(body[0], place)) and not _has_numbers(body[0]):
        body = body[1:]  # the units
    last = max(i for i, line in enumerate(body) if _cell(line, place))
    rows, notes = _specimen_lines(body[: last + 1], place)
    notes += [f"line {line.number} starts another table, which was left out" for line in beyond[:1]]
    marks = marks_shown(_cell(line, place) for line in rows)
    marks = marks or marks_shown(cell for line in rows for cell in line.cells)
    values = [
        cell_value(_cell(line, place), f"line {line.number}: {heading or 'the value'}", marks, table.delimiter)
        for line in rows
    ]
    lines = [line.number for line in rows]
    is_bare = bool(rows) and sum(map(bool, rows[-1].cells)) == 1
    is_set_off = is_bare and len(rows) > 1 and bool(_label(rows[0], place))
    if is_bare and (count := _unlabelled_summary(values, lines, is_set_off)):
        notes = [note for note in notes if not any(note.startswith(f"line {line} ") for line in lines[-count:])]
        notes.append(f"line {lines[-count]} is the mean of the lines above, and was left out with any after it")
        values, lines = values[:-count], lines[:-count]
    return Specimens(heading, tuple(values), tuple(lines), tuple(notes))
