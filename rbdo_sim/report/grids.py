"""Tables as text, which the terminal and the page both show, and the forms of numbers and names in them."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from ..result import SHORT_ARRAY, shown

SHOWN = 6  # of a long array's elements


@dataclass(frozen=True)
class Grid:
    kind: ClassVar[str] = "grid"
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    more: Sequence[Sequence[str]] = ()  # rows that are shown only on request
    counted: str = "elements"  # what those are
    note: str = ""  # which the page shows below it
    code: Sequence[str] = ()  # the columns that hold expressions


def number(value: Any, digits: int = 3) -> str:
    if isinstance(value, list | str):
        return shown(value, digits)
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else f"{value:.{digits}g}"


def duration(seconds: float) -> str:
    for unit, size, least in (("days", 86400, 2), ("h", 3600, 2), ("min", 60, 2), ("s", 1, 1), ("ms", 1e-3, 1)):
        if seconds >= least * size:
            value = seconds / size
            return f"{value:.0f} {unit}" if value >= 9.95 else f"{value:.1f} {unit}"
    return f"{1000 * seconds:.2g} ms"


def array_name(name: str) -> str:
    """The array that a name such as c[3] is an element of; any other name is its own."""
    return re.sub(r"\[\d+\]", "", name)


def foremost(names: Iterable[str], urgency: Callable[[str], Any]) -> list[str]:
    """The names in their order, but of a long array only the most urgent elements."""
    arrays: dict[str, list[str]] = {}
    for name in (names := list(names)):
        arrays.setdefault(array_name(name), []).append(name)
    kept = {
        name
        for some in arrays.values()
        for name in sorted(some, key=urgency, reverse=True)[: SHOWN if len(some) > SHORT_ARRAY else None]
    }
    return [name for name in names if name in kept]


def listed(names: Sequence[str]) -> str:
    counts = Counter(map(array_name, names))
    return ", ".join(
        dict.fromkeys(f"{counts[a]} elements of {a}" if counts[a := array_name(n)] > SHOWN else n for n in names)
    )


def pruned(title: str, header: list[str], rows: list[list[str]]) -> list[Grid]:
    """Without the columns that have nothing to show."""
    keep = [i for i in range(len(header)) if any(row[i] != "-" for row in rows)]
    return [Grid(title, [header[i] for i in keep], [[row[i] for i in keep] for row in rows])] if rows else []


def annotated(grids: Iterable[Grid], note: str = "", code: Sequence[str] = ()) -> list[Grid]:
    return [replace(grid, note=note, code=code) for grid in grids]


def folded(title: str, header: list[str], rows: list[list[str]], urgency: Callable[[str], Any]) -> list[Grid]:
    """With most elements of a long array put aside. Each row begins with its name."""
    kept = set(foremost((row[0] for row in rows), urgency))
    return [
        replace(
            grid,
            rows=[row for row in grid.rows if row[0] in kept],
            more=[row for row in grid.rows if row[0] not in kept],
        )
        for grid in pruned(title, header, rows)
    ]
