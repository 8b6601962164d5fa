"""The line at which a table's rows stop: a damaged row, a total, or no part of the table."""

import re
from collections.abc import Sequence

from .gaps import Gap, Surroundings
from .layout import Keys, Layout, Order, Values
from .lines import Line, shown
from .totals import Totals, is_summary_label

CLOSING = re.compile(r"-\d|9{3,}")  # as the -3 of an .frd block


class Edge:
    """`keys` and `latest` follow the table's rows as they are read. What is passed over is added to `doubts`."""

    def __init__(
        self, layout: Layout, keys: Keys, latest: Sequence[str], around: Surroundings, doubts: list[str]
    ) -> None:
        self._layout, self._keys, self._latest, self._around, self._doubts = layout, keys, latest, around, doubts
        self._totals = [] if layout.kinds[0] else [Totals() for _ in layout.columns]  # of rows with labels
        self.total: str | None = None  # a line that sums up rows with labels, and is written as they are

    def add(self, values: Values) -> None:
        for totals, value in zip(self._totals, values):
            totals.add(value)

    def _is_cut_row(self, line: Line) -> bool:
        """Whether a last line without a line end began as the row above it does."""
        text, last = line.text, self._latest[-1]
        if text.endswith("\n") or line.is_blank or len(text) >= len(last.rstrip()):
            return False
        if self._layout.kinds[0]:
            is_number = all(field.value is not None or field.is_broken for field in line.fields)
            begins = bool(re.match(r"\s*([-+(]$|\(?[-+]?\.?\d)", text)) and is_number
            return last.startswith(text) or (begins and not CLOSING.fullmatch(text.strip()))
        same_indent = line.indent == Line(last).indent
        return same_indent and len(line.fields) <= self._layout.width and text.strip().upper() not in ("END", "DONE")

    def damage(self, line: Line, gap: Gap) -> str | None:
        """What is wrong, if a line should have been a row."""
        layout, text, last = self._layout, line.text, Line(self._latest[-1])
        if not line.is_summary and self._is_cut_row(line):
            return f"the last line, {shown(text)}, is cut short"
        is_furniture = line.is_page_break or line.is_rule or text.rstrip() == "0" or self._around.repeats(line)
        if is_furniture or re.match(r"0\s*\*{3} ", text) or CLOSING.fullmatch(text.strip()):
            return None
        touches = not gap.lines or gap.paged or gap.message is not None
        is_next = line.leads_with_number and self._keys.order(line) is Order.NEXT and not line.names_case
        is_next = is_next and line.fields[0].end == last.fields[0].end
        has_word = line.leads_with_number and layout.has_word_for_value(line)
        is_next = is_next and (touches or has_word or (line.has_real and len(line.fields) > 1))
        if (touches or is_next) and (line.is_plain or layout.is_other_length(line)):
            return f"the row {shown(text)} differs in length from those above it, so its columns are uncertain"
        is_flagged = layout.is_flagged_row(line) and (not line.is_comment or text.lstrip()[0] == "!")
        if is_next or (touches and (layout.is_damaged_row(line) or has_word or is_flagged)):
            return f"cannot read the row {shown(text)}"
        return None if gap.lines else self._judge_last_line(line, last)

    def _judge_last_line(self, line: Line, last: Line) -> str | None:
        """Note a line right under the rows that may be one of them. Under labelled rows and in line, it is a fault."""
        in_line = self._layout.is_look_alike(line, last)
        if not (in_line or self._layout.may_be_labelled_row(line) or self._layout.is_flagged_row(line)):
            return None
        if self._is_total(line):
            cases = [(label.islower(), label.isupper()) for label in (line.label, last.label)]
            self.total = line.text if self._totals and cases[0] == cases[1] else None
        elif in_line and self._totals and not is_summary_label(line.label):
            return f"cannot read the row {shown(line.text)}"
        else:
            self._doubts.append(f"{shown(line.text)} was not taken for a row")
        return None

    def _is_total(self, line: Line) -> bool:
        """Under rows with labels, a label such as `max` may be one of theirs, so its numbers must bear it out."""
        if not self._totals:
            return line.is_summary
        columns = zip(reversed(self._totals), reversed(line.fields[: len(line.kinds)]))
        borne_out = (totals.explain(line.label, field.value) for totals, field in columns if field.value is not None)
        return is_summary_label(line.label) and any(borne_out)
