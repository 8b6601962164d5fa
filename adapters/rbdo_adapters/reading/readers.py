"""Ways to read a response from a solver's output."""

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from ..errors import RunFailed, SetupError
from ..expressions import Expression, expression_size
from ..text import Content
from .columns import read_columns
from .delimited import Column
from .documents import json_numbers
from .patterns import compile_regex, matched_numbers
from .readings import Note, Occurrence, Reading, picked, reduced


@dataclass(frozen=True)
class Reader:
    """One of `regex`, `after`, `json` or `column`, applied to `file` or else to standard output."""

    file: str | None = None
    regex: str | None = None
    after: str | None = None
    json: str | None = None
    column: str | None = None
    value: str | None = None
    rows: str | None = None
    reduce: str | None = None
    occurrence: int | str = "last"
    range: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if sum(way is not None for way in (self.regex, self.after, self.json, self.column)) != 1:
            raise SetupError("give exactly one of regex, after, json and column")
        if self.after is None and (self.value or self.rows):
            raise SetupError("value and rows go with after")
        if self.occurrence == 0:
            raise SetupError("occurrence counts from 1, or from -1 at the end")
        if self.range and not self.range[0] < self.range[1]:
            raise SetupError("range must be [low, high], with low below high")
        if self.regex is not None and not compile_regex(self.regex).groups:
            raise SetupError(f"regex {self.regex!r} needs parentheses around the number")
        for name in (name for expression in self._expressions.values() for name in expression.names):
            if not re.fullmatch(r"c[1-9]\d*", name):
                raise SetupError(f"{name!r} is not a column: they are called c1, c2 and so on")
        for expression in self._expressions.values():
            try:
                expression_size(expression, dict.fromkeys(expression.names))
            except SetupError as error:
                raise SetupError(f"{error}. It is taken row by row: set reduce to join the rows") from None

    @cached_property
    def _expressions(self) -> dict[str, Expression]:
        return {key: Expression(text) for key, text in (("value", self.value), ("rows", self.rows)) if text}

    @property
    def reads_from_end(self) -> bool:
        """Whether the end of a text is enough to give the right answer."""
        from_end = self.occurrence == "last" or (isinstance(self.occurrence, int) and self.occurrence < 0)
        return self.regex is not None and self.reduce in (None, "last") and from_end

    @property
    def _takes_all(self) -> bool:
        return self.occurrence == "all" or (self.reduce is not None and self.json is None)

    def read(self, content: Content) -> Reading:
        if self.after is not None:
            reading = read_columns(content, self.after, self._expressions, self.reduce, self.occurrence)
        elif self.column is not None:
            reading = self._read_column(content, self.column)
        elif self.regex is not None:
            reading = self._chosen(matched_numbers(self.regex, content), f"match of {self.regex!r}")
        else:
            reading = self._read_json(content, str(self.json))
        if not math.isfinite(reading.value):
            raise RunFailed(f"it is not a finite number, in {reading.line!r}")
        for value in reading.each or [reading.value]:
            if self.range and not self.range[0] <= value <= self.range[1]:
                raise RunFailed(f"{value:g} lies outside its range [{self.range[0]:g}, {self.range[1]:g}]")
        return reading

    def _chosen(self, found: Iterable[Occurrence], what: str) -> Reading:
        return reduced(found, self.reduce, what) if self._takes_all else picked(found, self.occurrence, what)

    def _read_json(self, content: Content, path: str) -> Reading:
        found = json_numbers(content, path, self.reduce, self._takes_all)
        start = list(itertools.islice(found, 2))
        if len(start) == 1 and not self._takes_all:
            return picked(start, "last", "JSON")  # a single document is every occurrence
        return self._chosen(itertools.chain(start, found), "JSON in the output")

    def _read_column(self, content: Content, name: str) -> Reading:
        column = Column(content.lines(), name, self.reduce)
        rows, what = iter(column), "row under the header"
        first = list(itertools.islice(rows, 1))
        if column.table.units and isinstance(self.occurrence, int) and self.occurrence > 1 and not self._takes_all:
            column.notes.append(Note("doubt", "the row of units counts as the first occurrence"))
            first *= 2
        reading = self._chosen(itertools.chain(first, rows), what)
        return reading._replace(notes=(*reading.notes, *column.notes))
