"""CSV as spreadsheets and solvers write it: any usual delimiter, decimal commas, a title above the header."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from ..errors import RunFailed, suggest
from .lines import Field, Line, shown
from .numbers import SURE_ROWS, is_cut_short, parse_number
from .readings import Absent, Note, Occurrence, Reading
from .totals import Totals, is_summary_label

HEADER_LINES = 200  # how far down the header is looked for
_SPREADSHEET_ERROR = re.compile(r"#(DIV/0!|N/A|NAME\?|NUM!|NULL!|REF!|VALUE!)")


def _cells(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    try:
        yield from csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise RunFailed(f"cannot read the table: {error}") from None


def _is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", ".")) is not None


class Table:
    """The rows under the first line that names all the wanted columns. They can be gone through once."""

    def __init__(self, lines: Iterable[str], wanted: Sequence[str]) -> None:
        self._lines = iter(lines)
        self._latest: deque[str] = deque(maxlen=SURE_ROWS)
        self._places: dict[str, int | None] = {}
        self.units: list[str] | None = None
        self.is_unended = self.is_cut = False  # of the latest row
        seen: list[str] = []
        for line in itertools.islice(self._lines, HEADER_LINES):
            splits = {mark: [cell.strip() for cell in next(_cells([line], mark))] for mark in ";\t,"}
            seen.extend(max(splits.values(), key=lambda cells: len(cells)))
            for self.delimiter, self.header in sorted(splits.items(), key=lambda split: -len(split[1])):
                self._places = {}
                if all(self.index(name) is not None for name in wanted):
                    return
        missing = next((name for name in wanted if name not in seen), wanted[0])
        names = [cell for cell in seen if cell and parse_number(cell) is None]
        raise RunFailed(f"no header has the column {missing!r}.{suggest(missing, names)}")

    def _whole_lines(self) -> Iterator[str]:
        for line in self._lines:
            self.is_unended = not line.endswith("\n")
            self.is_cut = self.is_unended and is_cut_short(line, self._latest)
            if line[-2:-1].isdigit():
                self._latest.append(line)
            yield line

    def rows(self) -> Iterator[list[str]]:
        """Without blank rows, a row of units, and the header on later pages."""
        cells = _cells(self._whole_lines(), self.delimiter)
        rows = (row for row in cells if "".join(row).strip() and not self._repeats(row, self.header))
        start = list(itertools.islice(rows, 1))
        if start and self._may_be_units(start[0]):
            start += itertools.islice(rows, 1)
            # Above named rows, a name and a word are a row whose value is missing.
            if start[-1][0].strip()[:1] in "+-.0123456789" or not re.match(r"(?i)(?!units?$)\w", start[0][0].strip()):
                self.units = [cell.strip() for cell in start.pop(0)]
        yield from (row for row in itertools.chain(start, rows) if not (self.units and self._repeats(row, self.units)))

    @staticmethod
    def _repeats(row: list[str], above: list[str]) -> bool:
        return row[0].strip() == above[0] and [cell.strip() for cell in row] == above

    def _may_be_units(self, row: list[str]) -> bool:
        cells = [cell.strip() for cell in row]
        failed = any(Field(cell, None, 0).is_broken for cell in cells if cell.strip("-") and not cell.startswith("1/"))
        failed = failed or any(cell.upper() in ("N/A", "NA") or _SPREADSHEET_ERROR.match(cell) for cell in cells)
        return len(row) == len(self.header) and not failed and not any(map(_is_number, cells))

    def text(self, row: list[str]) -> str:
        return self.delimiter.join(row)

    @staticmethod
    def summary_label(row: list[str]) -> str | None:
        """A label such as Total in its first cell, or at either end of the rest if that is empty."""
        filled = [cell for cell in row if cell.strip()]
        return next(filter(is_summary_label, row[:1] if row[0].strip() else (filled[0], filled[-1])), None)

    def index(self, name: str) -> int | None:
        """Where a column is. Letter case is ignored unless the name is there exactly."""
        if name not in self._places:
            found = [i for i, cell in enumerate(self.header) if cell == name]
            found = found or [i for i, cell in enumerate(self.header) if cell.casefold() == name.casefold()]
            if len(found) > 1:
                raise RunFailed(f"the header has {len(found)} columns named {name!r}")
            self._places[name] = found[0] if found else None
        return self._places[name]

    def number(self, row: list[str], name: str) -> float:
        """One cell. A comma is a decimal mark only where it can be nothing else."""
        index = self.index(name)
        if index is None or index >= len(row) or "".join(row[len(self.header) :]).strip():
            raise RunFailed(f"the row {self.text(row)!r} does not fit the header")
        cell = row[index].strip()
        may_group = self.delimiter != ";" or len(self.header) == 1
        if may_group and "," in cell and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
            raise RunFailed(f"{cell!r} in column {name!r} is ambiguous: the comma may mark decimals or thousands")
        value = parse_number(cell.replace(",", "."))
        if value is None:
            raise RunFailed(f"{cell!r} in column {name!r} is not a number, in {shown(self.text(row))}")
        return value


class Column:
    """The occurrences of one column: its rows. With `reduce`, totals are none of them. `notes` fill as it is read."""

    def __init__(self, lines: Iterable[str], name: str, reduce: str | None) -> None:
        self.table, self._name, self._reduce = Table(lines, [name]), name, reduce
        self.notes: list[Note] = []
        self._count, self._numbered = 0, False
        self._totals = Totals()

    def _doubt(self, text: str) -> None:
        if not self.notes:
            self.notes.append(Note("doubt", text))

    def _value(self, row: list[str]) -> float | None:
        try:
            return self.table.number(row, self._name)
        except RunFailed:
            return None

    def _is_left_out(self, row: list[str], width: int) -> bool:
        """Whether a line that does not start with a number is a remark or a total."""
        text, value = self.table.text(row), self._value(row)
        line = Line(text)
        if line.is_message and "error" not in text.lower() and len(row) < max(width, 2):
            self._doubt(f"the table was read past {shown(text)}")
            return True
        has_cells = len(row) == len(self.table.header) > 1 and text.lstrip()[1:2] != " "
        is_comment = line.is_comment and value is None and not (has_cells or _SPREADSHEET_ERROR.match(text))
        if is_comment or (line.is_rule and "*" not in text) or text.strip().upper() == "END":
            return True
        label = self.table.summary_label(row) if self._count and (self._numbered or row[0].strip()) else None
        is_total = label is not None and (self._numbered if value is None else self._totals.explain(label, value))
        # Among labelled rows, a total may be the load case that governs.
        if is_total and self._reduce and (self._numbered or self._reduce in ("sum", "mean")):
            self._totals.start_group()
            return True
        if is_total or (self._numbered and (label or line.is_comment)):
            self._doubt(f"{shown(text)} was counted as a row")
        return False

    def __iter__(self) -> Iterator[Occurrence]:
        table, width = self.table, 0
        foreign: RunFailed | None = None
        for row in table.rows():
            text, is_labelled = table.text(row), not (row[0][:1].isdigit() or _is_number(row[0]))
            if is_labelled and self._is_left_out(row, width):
                continue
            if is_labelled and len(row) > 1 and self._count and not any(map(_is_number, row)):
                same_place = row[(table.index(self._name) or 0) :][:1] == [self._name]
                foreign = None if same_place else RunFailed(f"{shown(text)} starts another table")
                if same_place:
                    continue
            try:
                if table.is_cut or (len(row) < min(width, len(table.header)) and table.is_unended):
                    raise RunFailed(f"the last line, {shown(text)}, is cut short")
                reading = foreign or Reading(table.number(row, self._name), text)
                self._totals.add(None if isinstance(reading, RunFailed) else reading.value)
                yield reading
            except RunFailed as failure:
                yield failure if any(map(_is_number, row)) else Absent(str(failure))
            width, self._numbered, self._count = len(row), self._numbered or _is_number(row[0]), self._count + 1
