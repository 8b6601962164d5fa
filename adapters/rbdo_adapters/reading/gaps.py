"""Lines that interrupt a table, and whether the rows below them are more of it."""

import re
from collections.abc import Sequence
from enum import Enum, auto

from .heads import are_akin, is_surely_row, may_be_row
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


def _page_header(above: Sequence[Line]) -> list[Line]:
    """The lines above a heading, as far up as they can belong to its page and not to the table before it."""
    is_paged = any(line.is_page_break for line in above)
    header: list[Line] = []
    for line in reversed(above):
        if is_surely_row(line) or (not is_paged and may_be_row(line) and line.has_real):
            break
        header.append(line)
    return header


def _style(line: Line) -> tuple[int, bool]:
    return line.indent, line.text.isupper()


class Surroundings:
    """The lines about a table's heading, which each of its pages may repeat."""

    def __init__(self, heading: Line, above: Sequence[Line], below: Sequence[Line], width: int) -> None:
        self.heading = heading
        lines = [heading, *_page_header(above), *below]
        known = [line for line in lines if not line.is_rule and not line.is_plain]
        self._wordings = {line.wording for line in known}
        self._patterns = {line.pattern for line in known}
        self._rules = {line.text.strip() for line in lines if line.is_rule}
        self._titles = {line.wording for line in below if line.is_titles}
        self._has_case_title = any(line.is_case_title for line in below)
        names = (line for line in below if 0 < len(line.fields) <= 3 and not (line.is_titles or line.has_real))
        self._subheading_styles = {_style(line) for line in names if len(line.fields) != width}
        self._sentences = [line.wording.split() for line in below if not line.is_titles]

    def repeats(self, line: Line) -> bool:
        return line.wording in self._wordings or line.text.strip() in self._rules

    def repeats_titles(self, line: Line) -> bool:
        return line.wording in self._titles

    def names_other_part(self, line: Line) -> bool:
        """Whether it is a sentence from under the heading with one word changed, such as the name of a part."""
        words = line.wording.split()
        alike = (own for own in self._sentences if len(own) == len(words) > 3)
        return any(sum(a != b for a, b in zip(own, words)) == 1 for own in alike)

    def is_other_heading(self, line: Line) -> bool:
        """Whether it is the heading with other numbers. It lacks the text sought, so its rows are not wanted."""
        return not self.heading.is_blank and line.pattern == self.heading.pattern

    def is_like_subheading(self, line: Line) -> bool:
        """Whether it is set as a word or two under the heading are, and not as the heading is."""
        return _style(line) in self._subheading_styles and _style(line) != _style(self.heading)

    def varies(self, line: Line) -> bool:
        """Whether it is one of them with other numbers, or names a case that none of them does."""
        return line.pattern in self._patterns or line.names_case or (self._has_case_title and line.is_case_title)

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
        self._open_message: Line | None = None  # until a blank line ends its paragraph
        self._message_tail: list[bool] = []  # of each strange line in that paragraph, whether it is indented

    def add(self, line: Line) -> None:
        self.lines = [*self.lines[-LOOK_AHEAD:], line]
        if line.is_blank:
            self._open_message = None
        if line.is_page_break:
            self.paged = True
        elif line.is_rule or line.text.rstrip() == "0":  # a 0 in the first column is Fortran's blank line
            self._after_blank = True
        elif line.is_message and not re.search(r"(?i)\berror\b", line.text):
            self.message, self._open_message = self.message or line, line
        elif not (self._surroundings.repeats(line) or (line.is_summary and not self.strange)):
            self.strange.append(line)
            if self._open_message:
                self._message_tail.append(line.indent > len(re.split(r"[^\s0]", self._open_message.text)[0]))
            self._set_off = self._set_off or self._after_blank

    @property
    def is_over(self) -> bool:
        """Whether there is no use in looking further for rows."""
        another_table = len(self.strange) > 1 and self.strange[-1].is_plain and not self.strange[-2].is_plain
        return len(self.strange) > LOOK_AHEAD or (another_table and not self.message)

    @property
    def has_heading(self) -> bool:
        return any(self._surroundings.is_like_heading(line, self.is_set_off) for line in self.strange)

    @property
    def names_other_case(self) -> bool:
        return any(map(self._surroundings.varies, self.strange))

    @property
    def is_set_off(self) -> bool:
        return self._set_off or self.paged

    @property
    def is_paragraph(self) -> bool:
        """Whether it is text with a blank line on either side."""
        return bool(self.strange) and self.lines[0].is_blank and self.lines[-1].is_blank

    def _may_be_subheading(self, order: Order) -> bool:
        """Whether what looks like a heading may only divide the table, as a group's name or a page's banner does."""
        around = self._surroundings
        if self.is_set_off and any(are_akin(line, around.heading) for line in self.strange):
            return False
        is_subheading = len(self.strange) == 1 and around.is_like_subheading(self.strange[0])
        if is_subheading or any(map(around.names_other_part, self.strange)):
            return True
        if order in (Order.RESTART, Order.EARLIER):
            return False
        if order is Order.NEXT or (order is Order.LATER and not self.is_set_off) or self._message_tail:
            return True
        return self.paged and any(map(around.repeats_titles, self.lines))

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
        if any(map(self._surroundings.is_other_heading, self.strange)):
            return Verdict.OTHER
        if all(map(self._surroundings.varies, self.strange)):
            return Verdict.SEQUEL
        if len(self._message_tail) == len(self.strange) and onward:
            return Verdict.SAME if all(self._message_tail) else Verdict.UNCLEAR
        if order is Order.RESTART or self.has_heading:
            return Verdict.DOUBTFUL if self._may_be_subheading(order) else Verdict.OTHER
        set_off = self.is_set_off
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
