"""What stands between a heading and its table's first row."""

import re
from dataclasses import dataclass

from .layout import Layout
from .lines import Line, Lines, shown

LOOK_AHEAD = 80  # lines; an .frd block lists each of its components first
PROSE_LINES = 12  # with more, the numbers that follow are not this heading's
NEAR = 5  # plain numbers within so many lines of a heading are taken to be its table, whatever stands between
_NOTHING = re.compile(r"(?i)\bno (results|data|output|values)\b|\bnot (available|computed)\b|all values .* zero")
_FIRST_TITLE = re.compile(r"(?i)(id|no|nr|index|step|time)\W*")


class _Unclear(Exception):
    pass


@dataclass(frozen=True)
class Head:
    """`lines` end before the `first` row. Without one, `fault` says why; a damaged first row is a fault too."""

    lines: list[Line]
    first: Line | None
    fault: str | None = None
    doubt: str | None = None
    is_empty: bool = False  # whether the next heading comes before any row


def may_be_row(line: Line) -> bool:
    numbers = sum(line.kinds)
    if not numbers or line.is_comment or line.is_page_break or line.names_case or line.is_message:
        return False
    is_stars = line.text.lstrip().startswith("*") and not line.has_real
    return not is_stars and len(line.kinds) - numbers <= max(3, numbers)


def is_surely_row(line: Line) -> bool:
    """Mostly numbers, a real among them, and led by one: no heading looks so."""
    if line.is_plain:
        return True
    numbers = sum(line.kinds)
    led = line.leads_with_number and not line.text.lstrip().startswith(("(", "[", "{"))
    return may_be_row(line) and led and line.has_real and numbers >= max(2, len(line.kinds) / 2)


def are_akin(line: Line, heading: Line) -> bool:
    """Whether a line is worded as a heading is, and so heads another table of the same program."""
    own, words = (set(re.findall(r"[^\W\d]{3,}", each.text)) for each in (heading, line))
    return not line.is_message and bool(own & words or (line.is_spaced_out and heading.is_spaced_out))


def _is_prose(line: Line) -> bool:
    quiet = line.is_rule or line.is_titles or line.is_comment or line.names_case or line.is_page_break
    return not (quiet or line.is_message or line.leads_with_number)


def _new_paragraph(lines: list[Line], i: int) -> bool:
    return i > 0 and lines[i - 1].is_blank and _is_prose(lines[i])


def _run(lines: list[Line], start: int) -> int:
    """Where the lines that are laid out as this one end."""
    layout, end = Layout(lines[start]), start + 1
    for i in range(end, len(lines)):
        if layout.same(lines[i]) and not (layout.width == 1 and lines[i].is_plain):
            end = i + 1
        elif not (lines[i].is_rule or lines[i].is_message):
            break
    return end


def _better_rows(lines: list[Line], start: int, end: int) -> int | None:
    """Where lines begin that look more like a table than lines[start:end] do."""
    real = any(line.has_real for line in lines[start:end])
    for i in range(end, len(lines)):
        if is_surely_row(lines[i]):
            return i
        if may_be_row(lines[i]) and ((lines[i].has_real and not real) or end - start == 1 < _run(lines, i) - i):
            return i
    return None


def _are_rows(lines: list[Line], start: int, end: int, doubts: list[str]) -> bool:
    """Whether lines with words and numbers are the table, or only say something about the one below them."""
    run, better = lines[start:end], _better_rows(lines, start, end)
    if better is None or any(map(is_surely_row, run)):
        return True
    several, real = len(run) > 1, any(line.has_real for line in run)
    near = sum(not line.is_blank for line in lines[:better]) <= NEAR
    titled = any(line.is_titles for line in lines[:start])
    unclear = f"{shown(run[0].text)} may be a row or a part of the heading"
    if any(_new_paragraph(lines, i) for i in range(end, better)):
        if several or titled or (real and not near):
            return True
        if real:
            raise _Unclear(unclear)
    if not (several and real) or all(re.search("[=:]", line.text) for line in run):
        return False
    if titled:
        return True
    width = len(lines[better].kinds)
    if not near or any(_is_prose(line) and not len(line.fields) == width > 1 for line in lines[end:better]):
        raise _Unclear(unclear)
    doubts.append(f"{unclear}, and was not read")
    return False


def _is_count(line: Line, below: list[Line]) -> bool:
    """Whether it is the number of rows, which OpenFOAM and others print above them."""
    if len(line.fields) > 1 or not line.fields[0].text.isdigit() or not below:
        return False
    return below[0].text.strip() == "(" or (len(below[0].kinds) > 1 and all(below[0].kinds))


def _first_row(lines: list[Line], doubts: list[str]) -> int | None:
    i = 0
    while i < len(lines):
        line, end = lines[i], i + 1
        if line.is_plain:
            if not _is_count(line, lines[end:]):
                return i
        elif may_be_row(line):
            end = _run(lines, i)
            if _are_rows(lines, i, end, doubts):
                return i
        i = end
    return None


def _next_heading(head: list[Line], width: int) -> Line | None:
    """A line which shows that this heading's table is empty, and that the rows belong to a later one."""
    titled, prose = False, 0
    for i, line in enumerate(head):
        as_titles = len(line.fields) == width > 1 and not line.kinds and not line.is_spaced_out
        if _NOTHING.search(line.text):
            return line
        if _new_paragraph(head, i) and not (as_titles and _FIRST_TITLE.fullmatch(line.fields[0].text)):
            set_off = head[0].is_blank and any(below.is_blank for below in head[i:])
            if set_off or (titled and not as_titles):
                return line
        titled = titled or line.is_titles
        prose += _is_prose(line)
        if prose > PROSE_LINES:
            return line
    return None


def _lost_row(heading: str, head: list[Line], layout: Layout) -> Line | None:
    """A first row that is too damaged to be taken for one."""
    key = layout.columns[0]
    for above, line in zip([heading, *(line.text for line in head)], head):
        if line is head[-1] and layout.is_flagged_row(line) and not line.is_comment:
            return line
        if line.leads_with_number and not line.names_case and not line.is_page_break:
            first = line.fields[0]
            precedes = key.value is not None and (first.value, first.end) == (key.value - 1, key.end)
            if layout.width > 1 and precedes and len(line.fields) <= layout.width and not line.is_titles:
                return line
            is_before = key.value is not None and (first.value or 0) < key.value and first.end == key.end
            if line is head[-1] and is_before and layout.has_word_for_value(line):
                return line
        is_labelled = not layout.kinds[0] and line.has_real and may_be_row(line) and "=" not in line.text
        if is_labelled and (line is head[-1] or layout.same(line)):
            return line
        is_descriptor = re.match(r"\s*-\d\s+[A-Za-z]", line.text)  # as an .frd block's components are listed
        if layout.is_damaged_row(line) and not is_descriptor and (layout.kinds[0] or line.has_real):
            return line
        if layout.is_overflow(line, layout.first) and len(line.text.rstrip()) != len(above.rstrip()):
            return line
    return None


def _starts_block(line: Line, heading: str, ahead: list[Line]) -> bool:
    """Whether a line that holds the text sought is a new heading. Column titles may hold it too."""
    near = sum(not above.is_blank for above in ahead) < NEAR and not any(map(may_be_row, ahead))
    set_off = bool(ahead) and ahead[-1].is_blank and not line.is_titles
    return not near or set_off or line.has_real or line.pattern == Line(heading).pattern


def read_head(heading: str, after: str, lines: Lines) -> Head:
    """Takes the lines down to the first row, and that row. Without a row it takes nothing."""
    ahead: list[Line] = []
    counted, has_ended = 0, False
    for text in lines:
        line = Line(text)
        if after and after in text and _starts_block(line, heading, ahead):
            lines.give_back([line])
            has_ended = True
            break
        if not (line.is_comment and len(ahead) > LOOK_AHEAD):  # OpenFOAM lists any number of probes
            ahead.append(line)
            counted += not line.is_comment
        if counted > LOOK_AHEAD or (len(ahead) > 1 and ahead[-2].is_plain and not _is_count(ahead[-2], ahead[-1:])):
            break
    doubts: list[str] = []
    under = f"follow {shown(heading)}" if after else "stand at the top"
    try:
        index = _first_row(ahead, doubts)
    except _Unclear as unclear:
        lines.give_back(ahead)
        return Head([], None, f"{unclear}. Point `after` at the line just above the rows")
    if index is None:
        lines.give_back(ahead)
        return Head([], None, f"no numeric rows {under}", is_empty=has_ended and all(line.is_rule for line in ahead))
    layout = Layout(ahead[index])
    while index and "," in layout.first.text and layout.same(ahead[index - 1].split_at_commas):
        index -= 1
        ahead[index] = ahead[index].split_at_commas
    head = ahead[:index]
    if after and (stop := _next_heading(head, layout.width)):
        lines.give_back(ahead)
        is_empty = all(line.is_blank for line in head[: head.index(stop)]) and are_akin(stop, Line(heading))
        hint = "If the rows below it are meant, point `after` there"
        return Head([], None, f"no numeric rows {under} before {shown(stop.text)}. {hint}", is_empty=is_empty)
    lines.give_back(ahead[index + 1 :])
    lost = _lost_row(heading, head, layout)
    if head and head[-1].is_comment and layout.is_flagged_row(head[-1]):
        doubts.append(f"{shown(head[-1].text)} was taken for a comment, and not read")
    return Head(
        head, ahead[index], f"cannot read the row {shown(lost.text)}" if lost else None, next(iter(doubts), None)
    )
