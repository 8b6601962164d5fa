"""Numbers as solvers print them. Each is read rightly or refused, never cut short."""

import math
import re

_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
# Fortran drops the letter from an exponent of three digits: 2.462748-100.
_BARE_EXPONENT = r"[-+]?\d*\.\d+[-+][1-3]\d\d(?![\d.])"
_NOT_FINITE = r"[-+]?(?i:nan(?:\(\w*\))?|inf(?:inity)?)|\*{2,}"
_NUMBER = re.compile(f"(?P<bare>{_BARE_EXPONENT})|(?P<plain>{_PLAIN})|{_NOT_FINITE}", re.ASCII)


def _value(match: re.Match[str]) -> float:
    if match["bare"]:
        return float(f"{match[0][:-4]}e{match[0][-4:]}")
    return float(match[0].lower().replace("d", "e")) if match["plain"] else math.nan


def parse_number(text: str) -> float | None:
    """The number that is the whole text: NaN for `NaN`, `inf` or a field of stars, None if it is no number."""
    match = _NUMBER.fullmatch(text.strip())
    return _value(match) if match else None


def parse_row(line: str) -> list[float] | None:
    """The numbers of a line that holds nothing else, fused fields included; None for any other line."""
    values = []
    for field in re.sub(r",(?=\s)|;", " ", line).split():
        position = 0
        while position < len(field):
            match = _NUMBER.match(field, position)
            # Only a sign, or a field of stars, shows for sure where a fused number begins.
            if not match or (position and not {field[position], field[position - 1]} & set("+-*")):
                return None
            values.append(_value(match))
            position = match.end()
    return values or None


def cuts_number(text: str, start: int, end: int) -> bool:
    """Whether text[start:end] is only a part of the number written there, as 1.5 is of -1.5D+03."""
    whole = _NUMBER.match(text, start)
    if whole and whole.end() > end and text[end : whole.end()] != ".":
        return True
    before = text[max(0, start - 3) : start]
    return text[start] not in "+-" and bool(re.search(r"(?:\d|(?<![\w.])\.|(?<!-)-|\d[eEdD]\+?)$", before))
