"""How the page fits tables and text into a narrow width."""

import re

from markupsafe import Markup, escape

from .grids import Grid

SHORT = 14  # characters of a cell that is never broken, so that no number is. A longer one can be narrowed to this
GAP = 2  # characters between columns
PHONE, PAGE = 42, 104  # characters in a line of a phone, and of a sheet of A4
_UNBREAKABLE = re.compile(r"\d[\d.]{0,12}e-\d{1,3}|--[a-z][a-z-]{0,12}")


def _width(cell: str) -> int:
    return min(len(cell), SHORT)


def fit_of(grid: Grid) -> str:
    """The name of the style: `narrow` fits a phone, `wide` a sheet of A4, and `cards` neither.

    Where a table does not fit, each of its rows is shown as a card.
    """
    columns = zip(*grid.rows, *grid.more)
    headers = [max(map(len, name.replace("-", "- ").split()), default=0) for name in grid.header]
    widths = [max(map(_width, cells)) for cells in columns]
    needed = sum(max(pair) + GAP for pair in zip(widths, headers or widths))
    if needed <= PHONE:
        return "narrow"
    return "wide" if needed <= PAGE else "cards"


def unbroken(text: str) -> Markup:
    """A browser would end a line within 5e-05 or --search, and the halves would be misread."""
    return Markup(_UNBREAKABLE.sub(r'<span class="unbroken">\g<0></span>', str(escape(text))))


def cell_class(cell: str, is_code: bool) -> str:
    names = ["code"] if is_code else []
    if cell == "-":
        names = ["none"]
    elif cell in ("met", "holds", "verified", "undecided", "unverified", "missed", "broken", "infeasible"):
        names += ["word", cell]
    elif len(cell) > SHORT:
        names.append("long")
    return " ".join(names)
