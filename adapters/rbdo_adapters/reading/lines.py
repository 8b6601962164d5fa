"""One line of a solver's output: its fields, and what kind of line it is."""

import math
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from .numbers import fused_numbers
from .totals import SUMMARY

_TIME_STAMP = r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[\d:.,]*"  # its dashes are no signs
_WORD = re.compile(rf"[-+]?(?i:nan)\(\w*\)|{_TIME_STAMP}|[^\s;()\[\]{{}}|]+")
# A comma that may mark decimals or thousands separates nothing, so the word is no number.
_COMMA_IN_NUMBER = re.compile(r"[-+]?(\d{1,3}(,\d{3})+(\.\d*)?|\d+(\.\d{3})*,\d+([eE][-+]?\d+)?)")
# An .frd file from Windows runs a node's number into its first value, which has one digit before the point.
_FUSED_NODE = re.compile(r"(?<=^ -1)( *\d+)(?=\d\.\d{5}E[-+]\d{3})")
_ABSENT = re.compile(r"(?i)#?n/a|-{1,3}")
_BROKEN = re.compile(r"(?i)[<>]?[-+]?\.?\d.*|[-+.?]+|\W*(error|fail(ed)?|diverged|undefined|overflow|none|null)\W*")
_MESSAGE = re.compile(
    r"(?i)\bwarning\b|^\W*(note|notice|info|caution|error)\s*:|^\s*\*+\s*(user |system )?(info|note|error)"
)
_PAGE = re.compile(r"(?i)\f|^1\s*$|\bpage\s*:?\s*\d+(\s*(of|/)\s*\d+)?\W*$")
_CASE = re.compile(r"(?i)0?\W*(sub|load ?)?(case|step|increment|mode|time|frequency)\s*([=:]\s*\S+( \w+)?|\d+)\W*")
_CASE_TITLE = re.compile(r"(?i)\W*(sub|load ?)?(case|step|increment|combination)\b")
_CONTINUED = re.compile(r"(?i)[(\[]?\b(continued|cont'?d|cont(?=[.)]))\b[.)\]]*")


def shown(text: str) -> str:
    return repr(text.strip()[:300])


class Field(NamedTuple):
    text: str
    value: float | None  # None for a word
    end: int

    @property
    def is_real(self) -> bool:
        return self.value is not None and bool(re.search(r"\.|\d[eEdD]", self.text))

    @property
    def is_broken(self) -> bool:
        """A word that stands for a number which could not be printed."""
        return self.value is None and bool(_BROKEN.fullmatch(self.text)) and not re.match(_TIME_STAMP, self.text)

    @property
    def is_absent(self) -> bool:
        return bool(_ABSENT.fullmatch(self.text))


def _fields(text: str) -> Iterator[Field]:
    for match in _WORD.finditer(_FUSED_NODE.sub(r"\1 ", text).replace("\u2212", "-")):
        position = match.start()
        is_whole = _COMMA_IN_NUMBER.fullmatch(match[0].rstrip(",")) or re.match(_TIME_STAMP, match[0])
        for word in [match[0]] if is_whole else match[0].split(","):
            numbers = fused_numbers(word)
            for part, value in [(word, None)] if numbers is None else numbers:
                position += len(part)
                yield Field(part, value, position)
            position += 1


class Line:
    """Fields are split by white space, brackets, bars, semicolons and commas, and where numbers have run together."""

    def __init__(self, text: str) -> None:
        self.text = text

    @cached_property
    def fields(self) -> list[Field]:
        return [] if self.is_rule else list(_fields(self.text))

    @cached_property
    def kinds(self) -> tuple[bool, ...]:
        """Which fields are numbers, up to the last that is. The words after it are flags."""
        numeric = [field.value is not None for field in self.fields]
        while numeric and not numeric[-1]:
            numeric.pop()
        return tuple(numeric)

    @property
    def is_blank(self) -> bool:
        return not self.text.strip()

    @property
    def is_rule(self) -> bool:
        """Only dashes, stars, brackets and the like; blank lines too."""
        return not re.search(r"[^\W_]|\*\*\s+\*\*", self.text)

    @property
    def is_comment(self) -> bool:
        return self.text.lstrip().startswith(("#", "%", "!", "//", "$"))

    @property
    def is_bracketed(self) -> bool:
        return bool(re.search(r"[(\[{]\s*[-+.\d]", self.text))

    @property
    def is_plain(self) -> bool:
        """Numbers, and nothing else."""
        return 0 < sum(self.kinds) == len(self.fields) and not self.is_bracketed

    @property
    def leads_with_number(self) -> bool:
        return bool(self.fields) and self.fields[0].value is not None and math.isfinite(self.fields[0].value)

    @property
    def has_real(self) -> bool:
        return any(field.is_real for field in self.fields)

    @property
    def is_message(self) -> bool:
        """A solver's warning or note. Among a row's numbers, such a word is its flag."""
        if not (match := _MESSAGE.search(self.text)):
            return False
        before = [field for field in self.fields if field.end <= match.start()]
        numbers, after = [field for field in before if field.value is not None], self.fields[len(before) + 1 :]
        follows_values = len(numbers) > 1 or any(field.is_real for field in numbers)
        leads_values = bool(before) and self.has_real and all(field.value is not None for field in after)
        return not (follows_values or leads_values)

    @property
    def is_page_break(self) -> bool:
        """A form feed, Fortran's 1 in the first column, a page number, or the word Continued."""
        return bool(_PAGE.search(self.text) or _CONTINUED.fullmatch(self.text.strip()))

    @property
    def names_case(self) -> bool:
        """Such as `SUBCASE 2` or `Time = 0.5`."""
        return bool(_CASE.fullmatch(self.text.strip()))

    @property
    def is_case_title(self) -> bool:
        """Such as `Load case 2: wind`."""
        return bool(_CASE_TITLE.match(self.text)) and not self.is_titles

    @property
    def split_at_commas(self) -> "Line":
        """For a table whose other rows show that 1,300.5 is two numbers."""
        return Line(self.text.replace(",", ", "))

    @property
    def is_summary(self) -> bool:
        """Such as a total under the rows."""
        return bool(SUMMARY.fullmatch(self.label))

    @property
    def label(self) -> str:
        """The words before the first number."""
        return " ".join(field.text for field in self.fields[: self.kinds.index(True)]) if self.kinds else ""

    @property
    def indent(self) -> int:
        return len(self.text) - len(self.text.lstrip())

    @property
    def is_spaced_out(self) -> bool:
        """A  H E A D I N G  of this kind."""
        return bool(re.search(r"(?<!\S)(\w ){3}\w(?!\S)", self.text))

    @property
    def is_titles(self) -> bool:
        """Column titles or units: words set apart from each other, or all in brackets."""
        text = self.text.strip()
        apart = re.search(r"\S(\s{2,}|\t|\s*\|\s*)\S", text) or re.fullmatch(r"(\s*[(\[][^)\]]*[)\]])+", text)
        return bool(apart) and not (self.has_real or self.is_spaced_out or self.is_rule)

    @property
    def wording(self) -> str:
        """The text, whatever its spacing and its page."""
        return " ".join(_CONTINUED.sub("", _PAGE.sub("", self.text)).split())

    @property
    def pattern(self) -> str:
        """The wording, whatever its numbers."""
        return re.sub(r"[-+]?[\d.]*\d([eE][-+]?\d+)?", "0", self.wording)


class Lines:
    """An iterator over a text's lines that can take some back, after a look ahead."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._texts = iter(texts)
        self._returned: list[str] = []

    def __iter__(self) -> "Lines":
        return self

    def __next__(self) -> str:
        return self._returned.pop() if self._returned else next(self._texts)

    def give_back(self, lines: Iterable[Line]) -> None:
        self._returned += reversed([line.text for line in lines])
