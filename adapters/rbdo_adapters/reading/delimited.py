"""CSV as spreadsheets and solvers write it: any usual delimiter, decimal commas, a title above the header."""

import csv
import io
import re
from collections.abc import Sequence

from ..errors import RunFailed, suggest
from .numbers import parse_number

HEADER_LINES = 200  # how far down the header is looked for


class Table:
    """The rows under the first line that names all the wanted columns."""

    def __init__(self, text: str, wanted: Sequence[str]) -> None:
        lines = text.split("\n")
        seen: list[str] = []
        for index, line in enumerate(lines[:HEADER_LINES]):
            splits = {mark: [cell.strip() for cell in self._rows(line, mark)[0]] for mark in ";\t," if line}
            for mark, header in sorted(splits.items(), key=lambda split: -len(split[1])):
                self.header = header
                seen += header
                if all(self.index(name) is not None for name in wanted):
                    self.delimiter = mark
                    self.rows = [r for r in self._rows("\n".join(lines[index + 1 :]), mark) if "".join(r).strip()]
                    return
        missing = next((name for name in wanted if name not in seen), wanted[0])
        names = [cell for cell in seen if cell and parse_number(cell) is None]
        raise RunFailed(f"no header has the column {missing!r}.{suggest(missing, names)}")

    @staticmethod
    def _rows(text: str, delimiter: str) -> list[list[str]]:
        try:
            return list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise RunFailed(f"cannot read the table: {error}") from None

    def index(self, name: str) -> int | None:
        """Where a column is. Letter case is ignored unless the name is there exactly."""
        found = [i for i, cell in enumerate(self.header) if cell == name]
        found = found or [i for i, cell in enumerate(self.header) if cell.casefold() == name.casefold()]
        if len(found) > 1:
            raise RunFailed(f"the header has {len(found)} columns named {name!r}")
        return found[0] if found else None

    def number(self, row: list[str], name: str) -> float:
        """One cell. A comma is a decimal mark only where it can be nothing else."""
        index = self.index(name)
        if index is None or index >= len(row) or "".join(row[len(self.header) :]).strip():
            raise RunFailed(f"the row {self.delimiter.join(row)!r} does not fit the header")
        cell = row[index].strip()
        may_group = self.delimiter != ";" or len(self.header) == 1
        if may_group and re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
            raise RunFailed(f"{cell!r} in column {name!r} is ambiguous: the comma may mark decimals or thousands")
        value = parse_number(cell.replace(",", "."))
        if value is None:
            raise RunFailed(f"{cell!r} in column {name!r} is not a number")
        return value
