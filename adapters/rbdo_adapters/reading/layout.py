"""The columns of a table, as its first row shows them, and whether another line is one of its rows."""

import math
import re
from collections.abc import Collection
from enum import Enum, auto

from .lines import Field, Line

Values = list[float | None]  # by column; None for a word or a blank
BLANK_FIELD = " " * 8  # the narrowest field of a fixed format


class Order(Enum):
    """How a row's first columns stand to those of the rows so far."""

    NEXT = auto()  # one step on
    LATER = auto()
    RISING = auto()  # a larger real, after so few that they may rise by chance
    TOTAL = auto()  # the sum of the reals above it
    RESTART = auto()  # the same as the first row's
    EARLIER = auto()
    UNSORTED = auto()  # the rows are numbered, in no order
    UNKNOWN = auto()


def _lines_up(field: Field, column: Field) -> bool:
    if column.value is None:
        return field.end > column.end - len(column.text) and column.end > field.end - len(field.text)
    if field.value is None:
        return False
    points = [f.end - len(f.text) + f.text.find(".") for f in (field, column) if "." in f.text]
    # Nastran prints a zero as 0.0, where the other numbers have their point.
    is_short_zero = "0.0" in (field.text, column.text) and len(points) == 2 and points[0] == points[1]
    return field.end == column.end or is_short_zero


class Layout:
    def __init__(self, first: Line) -> None:
        self.first, self.kinds, self.width = first, first.kinds, len(first.kinds)
        self.columns = first.fields[: self.width]
        self.is_plain = first.is_plain
        self._points = [i for i, character in enumerate(first.text) if character == "."]

    def same(self, line: Line) -> bool:
        """Whether a line has numbers and words just where the first row has."""
        return line.kinds == self.kinds and self.values(line) is not None

    def values(self, line: Line) -> Values | None:
        """Those of a line that has a number wherever the first row has one. Flags may follow."""
        fields, extra = line.fields[: self.width], line.fields[self.width :]
        if len(fields) < self.width or line.is_comment or (extra and not self._is_flag(extra[0])):
            return None
        if line.is_bracketed != self.first.is_bracketed and len(fields) == len(line.fields) and all(self.kinds):
            return None
        if self.width == 1 and extra and self.is_plain and not (len(extra[0].text) == 1 and extra[0].text.isupper()):
            return None  # "3 warnings" is no row
        if not (line.leads_with_number or line.is_plain or self._is_labelled_row(line)):
            return None
        values: Values = []
        for field, numeric in zip(fields, self.kinds):
            if numeric and field.value is None and not (values and field.is_absent):
                return None
            values.append(math.nan if numeric and field.value is None else field.value)
        return None if not all(self.kinds) and (line.is_page_break or line.names_case) else values

    def _is_flag(self, field: Field) -> bool:
        return field.value is None or (field.text in ("**", "***") and self.width > 1)

    def _is_labelled_row(self, line: Line) -> bool:
        return not (line.is_message or (line.is_summary and not self.first.is_summary))

    def placed(self, line: Line) -> dict[int, Field] | None:
        """By column, the fields of a line that leaves some blank, if their places show for sure which."""
        if self.columns[0].text.startswith("**"):
            return None  # the stars may be a mark, and no column
        places: dict[int, Field] = {}
        footnotes = 0  # words where the first row has none, as Abaqus marks a row in local axes
        for field in line.fields:
            under = [i for i, column in enumerate(self.columns) if _lines_up(field, column)]
            if not under and line.leads_with_number and field.text.isalpha() and self._has_room_for(field):
                footnotes += 1
                continue
            if len(under) != 1 or under[0] in places:
                return None
            places[under[0]] = field
        if sum(line.kinds) < 2 or line.is_summary or not line.text.endswith("\n"):
            return None
        if footnotes:
            return places if len(places) == self.width else None
        # Blanks at the end alone may be a field that was lost, unless the table prints two entries a line.
        return places if self.is_half(places) or max(places) >= len(places) else None

    def is_half(self, places: Collection[int]) -> bool:
        """Whether the fields are the left entry of a table that prints two entries a line."""
        return 2 * len(places) == 2 * (max(places) + 1) == self.width and not self.columns[len(places)].is_real

    def _has_room_for(self, field: Field) -> bool:
        return not self.first.text[field.end - len(field.text) : field.end].strip()

    def may_be_shifted(self, text: str) -> bool:
        """A quick test that nearly every sound row fails."""
        return BLANK_FIELD in text.strip() and any(text[i : i + 1] != "." for i in self._points)

    def is_shifted(self, line: Line) -> bool:
        """Whether a line leaves other fields blank than the first row does, so that a number is in another's column."""
        under = [next((i for i, c in enumerate(self.columns) if _lines_up(f, c)), None) for f in line.fields]
        is_fixed = all(i is not None or self._has_room_for(f) for i, f in zip(under, line.fields))
        return is_fixed and under[0] == 0 and any(i not in (None, own) for own, i in enumerate(under))

    def is_flagged_row(self, line: Line) -> bool:
        """Whether a line would be a row, with reals where the first has them, but for a mark such as * before it."""
        rest = Line(re.sub(r"^\s*[*!#>%$@&?~^]+", lambda mark: " " * len(mark[0]), line.text))
        alike = self.values(rest) and all(f.is_real == c.is_real for f, c in zip(rest.fields, self.columns))
        is_numbered = self.kinds[0] and not self.columns[0].is_real and not line.is_comment
        in_line = self.width > 1 and alike and (is_numbered or rest.fields[self.width - 1].end == self.columns[-1].end)
        return bool(rest.text != line.text and rest.has_real and in_line and not rest.is_summary)

    def has_word_for_value(self, line: Line) -> bool:
        """Whether a line is as a row, but for a word such as YIELDED in the place of its last number."""
        if not len(line.fields) == self.width > 1 or (last := line.fields[-1]).value is not None:
            return False
        return last.is_broken or last.text.isupper() or last.end == self.columns[-1].end

    def is_overflow(self, line: Line, row: Line) -> bool:
        """Whether a line is nothing but stars, as long as a row of reals."""
        stars = line.text.rstrip()
        can_overflow = self.width == 1 or all(column.is_real for column in self.columns)
        return can_overflow and set(stars.strip()) == {"*"} and len(stars) == len(row.text.rstrip())

    def is_other_length(self, line: Line) -> bool:
        """Whether a line that is no row starts as one, but has more columns or fewer."""
        same_start = all(a == b for a, b in zip(line.kinds, self.kinds)) and len(line.kinds) != self.width
        is_prose = len(line.fields) - len(line.kinds) > len(self.first.fields) - self.width
        is_label = not self.kinds[0] and (line.is_summary or line.is_message or sum(line.kinds) < 2)
        return same_start and line.has_real and not (is_prose or is_label or line.names_case or line.is_comment)

    def is_look_alike(self, line: Line, row: Line) -> bool:
        """Whether a line that is no row has the fields of one, and a number in the place of its last."""
        fits = len(line.kinds) == self.width if self.kinds[0] else len(line.kinds) >= self.width
        ends = (field.end for field in line.fields if field.value is not None)
        return fits and self.width > 1 and line.has_real and row.fields[len(row.kinds) - 1].end in ends

    def may_be_labelled_row(self, line: Line) -> bool:
        """Whether a line under rows with labels has a label of its own, and as many numbers."""
        is_remark = line.is_message or line.is_page_break or bool(re.search("[=:]", line.text))
        return not (self.kinds[0] or is_remark) and line.has_real and sum(line.kinds) == sum(self.kinds)

    def is_damaged_row(self, line: Line) -> bool:
        """Whether a line that is no row began as one."""
        if line.is_page_break or line.is_comment or not line.fields:
            return False
        pairs = list(zip(line.fields, self.columns))
        wrong = [i for i, (field, column) in enumerate(pairs) if field.value is None and column.value is not None]
        if not wrong or (self.kinds[0] and wrong[0] and not line.leads_with_number):
            return False
        others_agree = all(field.is_real == column.is_real for field, column in pairs if field.value is not None)
        if wrong[0] == 0:
            return line.fields[0].is_broken and len(wrong) == 1 and len(line.fields) == self.width
        if line.fields[wrong[0]].is_broken or line.fields[wrong[0]].is_absent:
            return True
        numbers = sum(line.kinds)
        return others_agree and len(line.fields) >= self.width and numbers >= max(2, self.width / 2)


class Keys:
    """The node numbers, times or labels that lead a table's rows. They tell a new table from more of the same."""

    def __init__(self, layout: Layout) -> None:
        leading = 0
        while leading < layout.width - 1 and layout.kinds[leading] and not layout.columns[leading].is_real:
            leading += 1
        self._whole = leading > 0
        self._length = leading or int(layout.width > 1 and layout.kinds[0])
        self._label = None if layout.kinds[0] else layout.columns[0].text
        self._first = self._before = self._last = self._of(layout.first)
        self._sorted, self.count, self._total = True, 0, 0.0

    def _of(self, line: Line) -> list[float]:
        return [math.nan if field.value is None else field.value for field in line.fields[: self._length]]

    def add(self, values: Values) -> None:
        key: list[float] = values[: self._length]  # type: ignore[assignment]
        if None in key:
            return
        if key < self._last:
            self._sorted = False
        self._before, self._last = self._last, key
        self.count += 1
        self._total += key[0] if key else 0.0

    @property
    def consecutive(self) -> bool:
        return self._length == 1 and self.count > 1 and self._last[0] - self._first[0] == self.count - 1

    def order(self, line: Line) -> Order:
        key = self._of(line)
        if self._label is not None:
            return Order.RESTART if line.fields[0].text == self._label else Order.UNKNOWN
        if not key or (self.count > 1 and self._sorted and self._first == self._last):
            return Order.UNKNOWN
        if key == self._first:
            return Order.RESTART
        if not self._whole and self.count > 1 and math.isclose(key[0], self._total, rel_tol=1e-3):
            return Order.TOTAL
        if not self._sorted:
            return Order.UNSORTED if self._whole else Order.UNKNOWN
        if key == self._last and not self._whole and self.count > 2:
            return Order.NEXT  # an event is printed with the time of the step before it
        if not key > self._last:
            return Order.EARLIER if self._whole or self.count > 2 else Order.UNKNOWN
        if not self._whole and self.count < 3:
            return Order.RISING
        column = next(i for i in range(len(key)) if key[i] != self._last[i])
        step, last_step = key[column] - self._last[column], self._last[column] - self._before[column]
        if self._whole and step.is_integer():
            return Order.NEXT if step in (1, last_step) else Order.LATER
        return Order.NEXT if step <= 3 * last_step else Order.LATER  # solvers at most double a time step
