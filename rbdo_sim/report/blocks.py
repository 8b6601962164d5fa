"""What a page is made of, beside tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from markupsafe import Markup

from .grids import Grid, number

OPEN_VALUES = 40  # of an array, which are shown on a screen unasked


@dataclass(frozen=True)
class Prose:
    kind: ClassVar[str] = "prose"
    paragraphs: Sequence[str]
    is_list: bool = False


@dataclass(frozen=True)
class Code:
    kind: ClassVar[str] = "code"
    title: str
    text: str


@dataclass(frozen=True)
class Elements:
    """The values of an array, side by side."""

    kind: ClassVar[str] = "elements"
    title: str
    values: Sequence[str]
    first: int = 0  # the number of the first

    @property
    def is_folded(self) -> bool:
        return len(self.values) > OPEN_VALUES


@dataclass(frozen=True)
class Drawing:
    heading: str
    caption: str
    svg: Markup


@dataclass(frozen=True)
class Drawings:
    """Figures that stand side by side where there is room."""

    kind: ClassVar[str] = "drawings"
    figures: Sequence[Drawing]


Block = Grid | Prose | Code | Elements | Drawings


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


def prose(*paragraphs: str | None, is_list: bool = False) -> list[Block]:
    texts = [text for text in paragraphs if text]
    return [Prose(texts, is_list)] if texts else []


def elements(name: str, unit: str | None, values: Sequence[float | str], digits: int = 6) -> Elements:
    return Elements(f"The elements of {name}" + (f", in {unit}" if unit else ""), [number(v, digits) for v in values])
