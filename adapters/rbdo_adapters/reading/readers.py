"""Ways to read a response from a solver's output."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from ..errors import RunFailed, SetupError, suggest
from ..expressions import Expression
from .delimited import Table
from .numbers import cuts_number, parse_number, parse_row

T = TypeVar("T")
Reading = tuple[float, str]  # a value, and the line that it came from
REDUCERS = {"max": np.max, "min": np.min, "sum": np.sum, "mean": np.mean}
HEADING_LINES = 5  # column titles and rules that may stand between a heading and its rows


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

    @cached_property
    def _expressions(self) -> dict[str, Expression]:
        return {key: Expression(text) for key, text in (("value", self.value), ("rows", self.rows)) if text}

    @property
    def reads_from_end(self) -> bool:
        """Whether the end of a text is enough to give the right answer."""
        if self.after is not None or (self.regex is not None and self.reduce in (None, "last")):
            return self.occurrence == "last" or (isinstance(self.occurrence, int) and self.occurrence < 0)
        return False

    def read(self, text: str) -> Reading:
        if self.regex is not None:
            matches = list(compile_regex(self.regex).finditer(text))
            chosen = matches if self.reduce and matches else [self._pick(matches, f"match of {self.regex!r}")]
            value, line = self._reduced([_matched_number(match) for match in chosen])
        elif self.after is not None:
            value, line = self._block(text, self.after)
        elif self.column is not None:
            table = Table(text, [self.column])
            rows = table.rows if self.reduce and table.rows else [self._pick(table.rows, "row under the header")]
            value, line = self._reduced([(table.number(row, self.column), table.delimiter.join(row)) for row in rows])
        else:
            value, line = self._reduced(_json_numbers(text, str(self.json)))
        if not math.isfinite(value):
            raise RunFailed(f"it is not a finite number, in {line!r}")
        if self.range and not self.range[0] <= value <= self.range[1]:
            raise RunFailed(f"{value:g} lies outside its range [{self.range[0]:g}, {self.range[1]:g}]")
        return value, line

    def _pick(self, found: Sequence[T], what: str) -> T:
        place = {"first": 1, "last": -1}[self.occurrence] if isinstance(self.occurrence, str) else self.occurrence
        if abs(place) > len(found):
            raise RunFailed(f"there is no {what}" + (f" number {place}, only {len(found)}" if found else ""))
        return found[place - 1 if place > 0 else place]

    def _reduced(self, readings: list[Reading]) -> Reading:
        if not readings:
            raise RunFailed("no row remains")
        if len(readings) == 1 or self.reduce in ("first", "last"):
            return readings[0 if self.reduce == "first" else -1]
        if self.reduce is None:
            raise RunFailed(f"{len(readings)} values remain: set reduce to max, min, sum, mean, first or last")
        values = np.array([value for value, _ in readings])
        value = float(REDUCERS[self.reduce](values))  # type: ignore[operator]
        line = readings[int(np.argmin(values) if self.reduce == "min" else np.argmax(values))][1]
        return value, f"{line} ({self.reduce} of {len(values)} rows)"

    def _block(self, text: str, heading: str) -> Reading:
        lines = text.split("\n")
        start = self._pick([i for i, line in enumerate(lines) if heading in line], f"line holding {heading!r}")
        block = _numeric_rows(lines, start + 1)
        if not block:
            raise RunFailed(f"no numeric rows follow {lines[start].strip()!r}")
        widths = {len(row) for row, _ in block}
        if len(widths) > 1:
            raise RunFailed(f"the rows after {heading!r} differ in length, so their columns are uncertain")
        columns = {f"c{i + 1}": column for i, column in enumerate(np.array([row for row, _ in block]).T)}
        if not self.value and len(columns) > 1:
            raise RunFailed(f'the rows have {len(columns)} columns: choose with value, such as value = "c2"')
        try:
            found = {key: np.broadcast_to(e(columns), len(block)) for key, e in self._expressions.items()}
        except KeyError as error:
            raise RunFailed(f"there is no column {error}: the rows have {len(columns)}") from None
        keep = found.get("rows", np.ones(len(block)))
        values = np.where(np.isnan(keep), np.nan, found.get("value", columns["c1"]))
        return self._reduced([(float(v), line) for v, (_, line), kept in zip(values, block, keep) if kept])


def compile_regex(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise SetupError(f"the regex {pattern!r} is malformed: {error}") from None


def line_at(text: str, position: int) -> str:
    end = text.find("\n", position)
    return text[text.rfind("\n", 0, position) + 1 : end if end >= 0 else None].strip()[:300]


def _matched_number(match: re.Match[str]) -> Reading:
    found = match[1] or ""
    line = line_at(match.string, max(match.start(1), match.start()))
    value = parse_number(found)
    if value is None:
        raise RunFailed(f"{found!r} is not a number, in {line!r}")
    start = match.start(1) + len(found) - len(found.lstrip())
    if cuts_number(match.string, start, start + len(found.strip())):
        raise RunFailed(f"the regex takes {found!r}, only a part of the number in {line!r}: use (\\S+)")
    return value, line


def _numeric_rows(lines: list[str], start: int) -> list[tuple[list[float], str]]:
    block: list[tuple[list[float], str]] = []
    skipped, gap = 0, False
    for line in lines[start:]:
        row = parse_row(line) if line.strip().strip("*") else None
        if row:
            block.append((row, line.strip()))
        elif block:
            words = line.split()
            if len(words) >= len(block[0][0]) > 1 and parse_number(words[0]) is not None and words[0][0] != "*":
                raise RunFailed(f"cannot read the row {line.strip()!r}")
            break
        elif line.strip():
            skipped += 1
        else:
            gap = gap or skipped > 0
        # Words set off by blank lines on both sides are the next heading, and this block is empty.
        if not block and (skipped > HEADING_LINES or (gap and not lines[start].strip())):
            break
    return block


def _json_value(text: str) -> Any:
    """The JSON that is the whole text, or else the last object in it that starts a line."""
    starts = [match.start() for match in re.finditer(r"^\{", text, re.MULTILINE)]
    for attempt in [lambda: json.loads(text), lambda: json.JSONDecoder().raw_decode(text, starts[-1])[0]]:
        try:
            return attempt()
        except (ValueError, IndexError, RecursionError):
            continue
    return None


def _as_number(value: Any) -> float | None:
    return parse_number(str(value)) if isinstance(value, int | float | str) else None


def _json_numbers(text: str, path: str) -> list[Reading]:
    node = _json_value(text)
    if node is None:
        raise RunFailed("the output is not JSON")
    for step in path.split("."):
        try:
            node = node[int(step)] if isinstance(node, list) else node[step]
        except (KeyError, IndexError, TypeError, ValueError):
            hint = suggest(step, node) if isinstance(node, dict) else ""
            raise RunFailed(f"the JSON has no {step!r} along {path!r}.{hint}") from None
    numbers = [_as_number(item) for item in (node if isinstance(node, list) else [node])]
    if None in numbers:
        raise RunFailed(f"{path} is not a number: {str(node)[:80]}")
    return [(number, f"{path}: {number!r}") for number in numbers if number is not None]


def read_named(text: str) -> dict[str, Reading]:
    """Every number of a JSON object or of `name = value` lines; a name's last line wins, even if it is bad."""
    node = _json_value(text)
    found = {k: (_as_number(v), f"{k}: {v}") for k, v in node.items()} if isinstance(node, dict) else {}
    for match in re.finditer(r"^[ \t]*([^\W\d]\w*)[ \t]*=[ \t]*(\S*)(.*)", text, re.MULTILINE):
        # "1 234.5" and "1.5 E+03" go on after the space, where a unit would not.
        goes_on = re.match(r"\s+(\d|[eEdD][-+]\d)", match[3])
        found[match[1]] = (None if goes_on else parse_number(match[2].rstrip(";,")), match[0].strip())
    return {name: (math.nan if value is None else value, line) for name, (value, line) in found.items()}
