"""The blocks of rows under a heading, each followed to its true end. Only a few lines are held at a time."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from .edges import CLOSING, Edge
from .gaps import LOOK_AHEAD, Gap, Surroundings, Verdict
from .heads import Head, read_head
from .layout import Keys, Layout, Order, Values
from .lines import Line, Lines, shown
from .numbers import SURE_ROWS, is_cut_short

PAGE_HEADER = 8  # lines above a heading that its later pages may repeat
ENTRY_LINES = 12  # the most that one element takes, as a solid does with its principal stresses
_ELLIPSIS = re.compile(r"(\s*\.{2,3},?)+\s*")


class Sink(Protocol):
    def add(self, values: Values, text: str) -> None: ...

    def add_part(self, values: Values, text: str, is_half: bool) -> None:
        """A line with blanks by design: a further line of an entry, or the left half of a line of two entries."""


S = TypeVar("S", bound=Sink)


@dataclass
class Block(Generic[S]):
    """A table with all its pages. Its rows have gone to `rows`, and cannot be trusted if it has a `fault`."""

    heading: str
    rows: S
    width: int = 0  # none if it has no rows
    mentions: int = 1  # the lines of its heading that hold the text sought; none for a sequel
    fault: str | None = None
    doubts: list[str] = field(default_factory=list)
    is_empty: bool = False  # a fault that only `occurrence = "all"` can pass over
    total: str | None = None  # a last line that sums up rows with labels, and is written as they are


class _Table(Generic[S]):
    """Reads on from a first row. What follows the table is given back to `lines`."""

    def __init__(self, block: Block[S], first: Line, around: Surroundings, after: str, lines: Lines) -> None:
        self._block, self._around, self._after, self._lines = block, around, after, lines
        self._layout = Layout(first)
        self._keys = Keys(self._layout)
        self._latest: deque[str] = deque(maxlen=SURE_ROWS)
        self._values: Values = []
        self._continuations: set[int] = set()  # the columns at which the further lines of an entry begin
        self._edge = Edge(self._layout, self._keys, self._latest, around, block.doubts)
        block.width = self._layout.width
        lines.give_back([first])

    def _fail(self, why: str) -> None:
        """Reading goes on, so that the later pages of a damaged table are not taken for a sound block."""
        self._block.fault = self._block.fault or why

    def _take(self, values: Values, line: Line) -> None:
        text, layout = line.text, self._layout
        if not text.endswith("\n") and is_cut_short(text, self._latest):
            self._fail(f"the last line, {shown(text)}, is cut short")
        if layout.may_be_shifted(text) and layout.same(line) and layout.is_shifted(line):
            self._fail(f"the row {shown(text)} has other fields blank than the first, so its columns are uncertain")
        self._edge.add(values)
        self._keys.add(values)
        self._latest.append(text)
        self._values = values
        places = layout.placed(line) if values[-1] is None else None
        if places and (min(places) or layout.is_half(places)):
            self._block.rows.add_part(values, text, is_half=not min(places))
        else:
            self._block.rows.add(values, text)

    def _quickly(self, text: str) -> Values | None:
        """A row whose numbers are all set apart and all as Python writes them, which nearly every row is."""
        words, layout = text.split(), self._layout
        if len(words) != len(layout.first.fields) or not layout.kinds[0] or not text.isascii():
            return None
        try:
            if layout.is_plain:
                return None if "_" in text else list(map(float, words))
            if any(word[0] in "+-.0123456789" for word in words[layout.width :]) or "_" in "".join(
                words[: layout.width]
            ):
                return None
            values: Values = [float(word) if numeric else None for word, numeric in zip(words, layout.kinds)]
        except ValueError:
            return None
        same_words = all(numeric or word == c.text for word, numeric, c in zip(words, layout.kinds, layout.columns))
        return values if same_words and not layout.first.is_bracketed else None

    def read(self) -> Line | None:
        """Returns the first row of the table's sequel, if it has one."""
        for text in self._lines:
            line, is_heading = Line(text), self._after and self._after in text
            if not is_heading and (values := self._quickly(text) or self._row(line)):
                self._take(values, line)
                continue
            verdict, row = self._cross(line)
            if verdict is not Verdict.SAME:
                return row if verdict is Verdict.SEQUEL else None
        return None

    def _row(self, line: Line) -> Values | None:
        layout = self._layout
        if self._latest and not layout.kinds[0] and self._around.repeats(line):
            return None
        if values := layout.values(line):
            return values
        if "," in layout.first.text and layout.same(split := line.split_at_commas):
            return layout.values(split)
        may_overflow = layout.width == 1 or (len(set(map(len, self._latest))) == 1 and not self._around.repeats(line))
        if may_overflow and layout.is_overflow(line, Line(self._latest[-1])):
            return [math.nan] * layout.width
        return self._with_blanks(line)

    def _with_blanks(self, line: Line) -> Values | None:
        """A row of a fixed format that leaves fields blank. One that continues an entry inherits its number."""
        places = self._layout.placed(line)
        if not places:
            return None
        values = [places[i].value if i in places else None for i in range(self._layout.width)]
        start = min(places)
        if start and self._continues_first_entry(values, start, len(places)):
            self._continuations.add(start)
        if start and start not in self._continuations:
            return None
        return self._values[:start] + values[start:]

    def _continues_first_entry(self, values: Values, start: int, fields: int) -> bool:
        """A total without a label looks the same, but under a single entry it would only repeat that entry."""
        layout = self._layout
        has_first_number = len(self._latest) <= ENTRY_LINES and self._values[:1] == [layout.columns[0].value]
        is_only_entry = self._keys.count == 1 or self._keys.order(layout.first) is Order.UNKNOWN
        is_own_row = fields >= 3 and values[start:] != self._values[start:]
        return has_first_number and is_only_entry and is_own_row

    def _cross(self, line: Line) -> tuple[Verdict, Line | None]:
        """Look past a line that is no row. If the table goes on, its next row is given back to be read."""
        gap = Gap(self._around)
        self._lines.give_back([line])
        for line in map(Line, self._lines):
            if self._after and self._after in line.text:
                if self._turn_page(line, gap):
                    return Verdict.SAME, None
                self._lines.give_back([line])
                break
            if gap.lines and self._layout.same(line) and self._row(line):
                return self._resume(line, gap), line
            if self._continuations and all(above.is_blank for above in gap.lines) and gap.lines and self._row(line):
                self._lines.give_back([line])
                return Verdict.SAME, None
            if not (gap.strange or gap.closed):
                fault = self._edge.damage(line, gap)
                self._block.total = self._edge.total
                gap.closed = not fault and bool(CLOSING.fullmatch(line.text.strip()))
                if fault:
                    self._fail(fault)
                if fault or gap.closed or (self._block.fault and line.leads_with_number and not line.is_page_break):
                    gap.lines = [*gap.lines[-LOOK_AHEAD:], line]
                    continue
            gap.add(line)
            if gap.is_over:
                break
        self._lines.give_back(gap.lines)
        return Verdict.OTHER, None

    def _pass_over(self, gap: Gap, order: Order) -> None:
        if order is not Order.NEXT and any(_ELLIPSIS.fullmatch(line.text) for line in gap.lines):
            self._fail("the table was printed with '...' for some of its rows")
        if gap.message and self._keys.consecutive and order is Order.LATER:
            self._fail(f"a row is missing at {shown(gap.message.text)}")
        elif gap.message and not self._block.doubts:
            self._block.doubts.append(f"the table was read past {shown(gap.message.text)}")

    def _is_foreign(self, row: Line, gap: Gap) -> bool:
        """Whether a row under a line of text is surely of another table: it has another format, or ours is one row."""
        last = Line(self._latest[-1])
        is_elsewhere = row.indent != last.indent and row.fields[0].end != last.fields[0].end
        is_lone = self._keys.count == 1 and gap.is_paragraph and self._keys.order(row) not in (Order.NEXT, Order.LATER)
        return not gap.message and (is_elsewhere or is_lone)

    def _resume(self, row: Line, gap: Gap) -> Verdict:
        order = self._keys.order(row)
        verdict = gap.verdict(order)
        if (
            self._after
            and gap.strange
            and gap.is_set_off
            and verdict is not Verdict.SEQUEL
            and self._is_foreign(row, gap)
        ):
            verdict = Verdict.OTHER
        if not self._after and verdict is Verdict.SEQUEL:
            verdict = Verdict.SAME  # a file without a heading is one table
        # Plain numbers under a heading keep the end that earlier releases gave them. Other tables must be sure.
        if verdict is Verdict.DOUBTFUL and not gap.has_heading and not (self._after and self._layout.is_plain):
            in_line = not self._after or self._layout.is_look_alike(row, Line(self._latest[-1]))
            verdict = Verdict.SAME if in_line and not gap.strange else Verdict.UNCLEAR
        cause = shown(gap.strange[0].text) if gap.strange else "a blank line or a rule"
        if verdict is Verdict.UNCLEAR:
            self._fail(f"the table is interrupted by {cause}, and goes on with {shown(row.text)}")
            verdict = Verdict.SAME
        if verdict is Verdict.DOUBTFUL or (verdict is Verdict.OTHER and not self._after):
            self._block.doubts.append(f"the table was taken to end at {cause}, but rows like its own follow")
        if verdict is Verdict.SAME:
            self._pass_over(gap, order)
            self._lines.give_back([row])
        elif verdict is not Verdict.SEQUEL:
            self._lines.give_back([*gap.lines, row])
        return verdict

    def _turn_page(self, heading: Line, gap: Gap) -> bool:
        """Whether the heading starts another page of this table. If not, the lines below it are left unread."""
        head = read_head(heading.text, self._after, self._lines)
        if head.first is None:
            return False
        page = Gap(self._around)
        for line in [heading, *head.lines]:
            page.add(line)
        order = self._keys.order(head.first)
        if head.fault and order is Order.LATER:
            order = Order.NEXT
        same_titles = not (page.has_heading or page.names_other_case or heading in page.strange)
        is_page = gap.leads_to_page(order, self._keys.count) and (same_titles or head.fault)
        is_page = is_page or (self._block.fault and gap.paged and order is not Order.RESTART)
        if not (is_page and (self._layout.same(head.first) or gap.paged)):
            self._lines.give_back([*head.lines, head.first])
            return False
        if head.fault:
            self._fail(head.fault)
        self._pass_over(gap, order)
        self._lines.give_back([head.first])
        return True


def _blocks_under(
    heading: str, above: Iterable[str], head: Head, after: str, lines: Lines, sink: Callable[[], S]
) -> Iterator[Block[S]]:
    """A heading's block, and its sequels."""
    mentions = 1 + sum(after in line.text for line in head.lines if after)
    block = Block(
        heading.strip(), sink(), mentions=mentions, fault=head.fault, doubts=[head.doubt] if head.doubt else []
    )
    around = Surroundings(Line(heading), [*map(Line, above)], head.lines, len(head.first.kinds) if head.first else 0)
    block.is_empty, first = head.is_empty, head.first
    while True:
        first = first and _Table(block, first, around, after, lines).read()
        yield block
        if first is None:
            return
        block = Block(heading.strip(), sink(), mentions=0)


def blocks(texts: Iterable[str], after: str, sink: Callable[[], S]) -> Iterator[Block[S]]:
    """Those under each line that holds `after`; if that is empty, the one at the top."""
    lines = Lines(texts)
    if not after:
        yield from _blocks_under("", [], read_head("", after, lines), after, lines, sink)
        return
    above: deque[str] = deque(maxlen=PAGE_HEADER)
    for text in lines:
        if after in text:
            yield from _blocks_under(text, above, read_head(text, after, lines), after, lines, sink)
            above.clear()
        elif not text.isspace():
            above.append(text)
