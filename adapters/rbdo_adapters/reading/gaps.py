"""Lines that interrupt a table, and whether the rows below them are more of it."""

import re
from collections.abc import Iterable
from enum import Enum, auto

from .layout import Order
from .lines import Line

LOOK_AHEAD = 60  # lines of other text, after which the table has ended
SORTED_ROWS = 5  # more are in order by chance less than once in 700 tables


class Verdict(Enum):
    SAME = auto()  # the table goes on
    SEQUEL = auto()  # it starts again, as for the next step, without a heading of its own
    OTHER = auto()  # it has ended
    DOUBTFUL = auto()  # it has most likely ended
    UNCLEAR = auto()  # it most likely goes on, past a line that we do not understand


class Surroundings:
    """The lines about a table's heading, which each of its pages may repeat."""

    def __init__(self, heading: Line, lines: Iterable[Line]) -> None:
        self.heading = heading
        known = [line for line in (heading, *lines) if not line.is_rule and not line.is_plain]
        self._wordings = {line.wording for line in known}
        self._patterns = {line.pattern for line in known}

    def repeats(self, line: Line) -> bool:
        return line.wording in self._wordings

    def varies(self, line: Line) -> bool:
        """Whether it is one of them with other numbers, or names a case that none of them does."""
        return line.pattern in self._patterns or line.names_case

    def is_like_heading(self, line: Line, set_off: bool) -> bool:
        text, own = line.text.strip(), self.heading.text.strip()
        if line.is_message or line.is_plain:
            return False
        shared = set(re.findall(r"[^\W\d]+", text)) & set(re.findall(r"[^\W\d]+", own))
        same_ornament = not text[0].isalnum() and text[:2] == own[:2]
        is_name = len(line.fields) <= 2 and not line.kinds and (set_off or not own.isupper())
        is_styled = text.isupper() or text.endswith(":") or line.is_titles or line.is_comment
        return is_styled or same_ornament or len(shared) > 1 or is_name


class Gap:
    """`strange` are its lines that a table's own pages, rules, subtotals and warnings do not explain."""

    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self.lines: list[Line] = []
        self.strange: list[Line] = []
        self.message: Line | None = None
        self.paged = self.closed = self._set_off = self._after_blank = False

    def add(self, line: Line) -> None:
        self.lines = [*self.lines[-LOOK_AHEAD:], line]
        if line.is_page_break:
            self.paged = True
        elif line.is_rule or line.text.rstrip() == "0":  # a 0 in the first column is Fortran's blank line
            self._after_blank = True
        elif line.is_message and not re.search(r"(?i)\berror\b", line.text):
            self.message = self.message or line
        elif not (self._surroundings.repeats(line) or (line.is_summary and not self.strange)):
            self.strange.append(line)
            self._set_off = self._set_off or self._after_blank

    @property
    def is_over(self) -> bool:
        """Whether there is no use in looking further for rows."""
        another_table = len(self.strange) > 1 and self.strange[-1].is_plain and not self.strange[-2].is_plain
        return len(self.strange) > LOOK_AHEAD or (another_table and not self.message)

    @property
    def has_heading(self) -> bool:
        return any(self._surroundings.is_like_heading(line, self._set_off or self.paged) for line in self.strange)

    @property
    def names_other_case(self) -> bool:
        return any(map(self._surroundings.varies, self.strange))

    def verdict(self, order: Order) -> Verdict:
        """On the row below the gap, which is laid out as the table's rows are."""
        onward = order in (Order.NEXT, Order.LATER)
        if self.closed:
            return Verdict.OTHER if self.strange or order is Order.RESTART else Verdict.UNCLEAR
        if not self.strange:
            if order is Order.RESTART:
                return Verdict.SEQUEL
            if onward or order in (Order.UNSORTED, Order.RISING) or self.paged or self.message:
                return Verdict.SAME
            return Verdict.SEQUEL if order is Order.EARLIER else Verdict.DOUBTFUL
        if all(map(self._surroundings.varies, self.strange)):
            return Verdict.SEQUEL
        if order is Order.RESTART:
            return Verdict.OTHER
        set_off = self._set_off or self.paged
        if self.has_heading:
            return Verdict.DOUBTFUL if order is Order.NEXT and not set_off else Verdict.OTHER
        # A sentence after a blank line may be a heading, unless the table's own shows that they are in capitals.
        may_be_heading = set_off and not self._surroundings.heading.text.isupper()
        if order is Order.NEXT or self.message or (not may_be_heading and order in (Order.LATER, Order.UNSORTED)):
            return Verdict.UNCLEAR
        return Verdict.OTHER if set_off and order is Order.EARLIER else Verdict.DOUBTFUL

    def leads_to_page(self, order: Order, rows: int) -> bool:
        """Whether the table's heading, repeated below the gap, starts a page of it and not a new block."""
        goes_back = order is Order.RESTART or (order is Order.EARLIER and rows > SORTED_ROWS)
        if self.closed or goes_back or self.names_other_case:
            return False
        if self.strange:
            return self.paged and (order is Order.NEXT or not self.has_heading)
        # Without a page break, blocks of one row each are a history: one for each iteration.
        return self.paged or (order in (Order.NEXT, Order.LATER) and rows > 1)
