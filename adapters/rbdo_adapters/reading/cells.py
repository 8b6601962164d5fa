"""The cells of a CSV as a spreadsheet saves it: in any encoding, and with either decimal mark."""

import csv
import functools
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..errors import SetupError
from ..text import decode, encoding_of

TELLING_LINES = 50  # at the top, from which the delimiter is told
_UNIT = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))\s*$|\s+(/|in)\s.*$")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_SPELLINGS = {  # by decimal mark
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}", re.ASCII
    )
    for mark, groups in ((".", ", '\u2019"), (",", ". '\u2019"))
}


class SheetLine(NamedTuple):
    number: int
    cells: list[str]


def column_name(heading: str, with_unit: bool = False) -> str:
    """`W el,y [mm3]` is W_el_y."""
    text = unicodedata.normalize("NFKC", heading)
    name = re.sub(r"\W+", "_", text if with_unit else _UNIT.sub("", text) or text).strip("_")
    return "c" + name if name[:1].isdigit() else name


@functools.lru_cache(maxsize=1 << 18)
def readings(cell: str) -> Mapping[str, float]:
    """What a cell is with a decimal point, and with a decimal comma."""
    text = cell.replace("\u2212", "-")
    found = {mark: re.sub(rf"[^-+\deE{mark}]", "", text) for mark, form in _SPELLINGS.items() if form.fullmatch(text)}
    values = {mark: float(digits.replace(",", ".")) for mark, digits in found.items()}
    return {mark: value for mark, value in values.items() if math.isfinite(value)}


def marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks of the cells that can be read in one way only."""
    return {mark for found in map(readings, cells) if len(found) == 1 for mark in found}


def split(text: str, delimiter: str) -> list[SheetLine]:
    """The lines that are not blank. A cell's line breaks and control characters become spaces."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [SheetLine(reader.line_num, [re.sub(r"[\s\x00-\x1f]+", " ", c).strip() for c in row]) for row in reader]
    except csv.Error as error:
        raise SetupError(f"line {reader.line_num}: {error}") from None
    return [line for line in lines if any(line.cells)]


def sheet_text(data: bytes) -> tuple[str, str]:
    """And the delimiters that it may have."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise SetupError("it is a workbook. Save the sheet as CSV")
    text = decode(data.decode("cp1252", "replace").encode() if encoding_of(data) == "latin-1" else data)
    delimiters = ";\t,"
    if stated := re.match(r'(?i)"?sep=(.)"?[;,\t]*(?=\n)', text):
        text, delimiters = text[stated.end() :], stated[1]
    return text, delimiters


def cell_value(cell: str, where: str, marks: set[str], delimiter: str) -> float:
    """`marks` are the decimal marks that the cells around it show."""
    found = readings(cell)
    if not found:
        raise SetupError(f"{where} is {cell!r}, which is no number" if cell else f"{where} is empty")
    if len(set(found.values())) > 1:
        usual = "," if delimiter == ";" else "."  # which goes without saying, where no other mark shows
        sure = marks or ({usual} if usual in cell else set())
        if len(sure) != 1:
            raise SetupError(
                f"{where} is {cell!r}, which is ambiguous: the mark may part decimals or thousands. "
                "Write it without a thousands mark, or with one more decimal"
            )
        found = {mark: found[mark] for mark in sure}
    return next(iter(found.values()))
