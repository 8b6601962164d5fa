"""Numbers as solvers print them. Each is read rightly or refused, never cut short."""

import math
import re
from collections.abc import Sequence

# Windows prints three exponent digits, and the next field may follow at once: 6.11000E-0034.25000E-003.
_EXPONENT = r"[eEdD](?:[-+]\d{2,3}(?=\d\.\d+[eEdD])|[-+]?\d+)"
_PLAIN = rf"[-+]?(?:\d+\.?\d*|\.\d+)(?:{_EXPONENT})?"
# Fortran drops the letter from an exponent of three digits, 2.462748-100, and Nastran from any: 2.5-3.
_BARE = r"(?P<mantissa>[-+]?(?:\d+\.\d*|\.\d+))(?P<power>[-+](?:[1-3]\d\d|\d\d?))(?![\d.eEdD])"
_NOT_FINITE = r"[-+]?(?i:nan(?:\(\w*\))?|inf(?:inity)?)|\*{2,}"
_NUMBER = re.compile(f"{_BARE}|(?P<plain>{_PLAIN})|{_NOT_FINITE}", re.ASCII)
_LAST_NUMBER = re.compile(r"(?P<pad> *)[-+]?(?P<whole>\d*)(?P<fraction>[.,]\d*)?(?P<exponent>[eEdD][-+]?\d*)?$")
FREE_DECIMALS = 13  # so many come from printing a number in full, not from a format
SURE_ROWS = 60  # a fixed format ends in a zero every tenth row, so in this many it has, 998 times in 1,000


def _value(match: re.Match[str]) -> float:
    if match["power"]:
        return float(f"{match['mantissa']}e{match['power']}")
    return float(match[0].lower().replace("d", "e")) if match["plain"] else math.nan


def _has_short_power(match: re.Match[str]) -> bool:
    return 0 < len(match["power"] or "") < 4


def parse_number(text: str) -> float | None:
    """The number that is the whole text: NaN for `NaN`, `inf` or a field of stars, None if it is no number."""
    match = _NUMBER.fullmatch(text.strip().replace("\u2212", "-"))
    return _value(match) if match else None


def fused_numbers(word: str) -> list[tuple[str, float]] | None:
    """The text and value of each number in a word that holds nothing else; None unless it is sure where each begins."""
    matches: list[re.Match[str]] = []
    position = 0
    while position < len(word):
        match = _NUMBER.match(word, position)
        if not match:
            return None
        after_exponent = re.search(r"[eEdD][-+]\d+$", word[:position]) and word[position].isdigit()
        if position and not (after_exponent or {word[position], word[position - 1]} & set("+-*")):
            return None
        matches.append(match)
        position = match.end()
    reals = [match for match in matches if "." in match[0]]
    if any(map(_has_short_power, reals)) and not all(map(_has_short_power, reals)):
        return None  # 1.5-32.5-3 is two of Nastran's numbers, and not 1.5 and -32.5-3
    return [(match[0], _value(match)) for match in matches]


def cuts_number(text: str, start: int, end: int, matched_to: int) -> bool:
    """Whether text[start:end] is only a part of the number written there, as 1.5 is of -1.5D+03.

    A pattern that goes on to `matched_to` over the dash of 1.5-20 knows that it is no exponent.
    """
    whole = _NUMBER.match(text, start)
    if whole and whole.end() > end and text[end : whole.end()] != ".":
        return not (_has_short_power(whole) and end == whole.end("mantissa") < matched_to)
    before = text[max(0, start - 3) : start]
    return text[start] not in "+-" and bool(re.search(r"(?:\d|(?<![\w.])\.|(?<!-)-|\d[eEdD]\+?)\Z", before))


def _ending(line: str) -> re.Match[str]:
    """The number that a line ends with, before any flags. A comma is a decimal mark only between semicolons or tabs."""
    tail = re.sub(r"(\s+[A-Za-z_]\w*)+$", "", line.rstrip()[-200:]).rstrip(")]")[-60:]
    match = _LAST_NUMBER.search(tail if re.search("[;\t]", line) else tail.replace(",", ";"))
    assert match  # every part is optional
    return match


def is_cut_short(last: str, above: Sequence[str]) -> bool:
    """Whether a last line without a line end stops before the fixed format of the lines above it would."""
    if not above or last != last.rstrip() or re.search(r"([)\]]|\s[A-Za-z_]\w*)$", last):
        return False
    end = _ending(last)
    endings = [match for match in map(_ending, above) if match[0].strip() != "0.0"] or [_ending(above[-1])]
    if not all(match["whole"] or match["fraction"] for match in endings):
        return False
    lengths = {len(line.rstrip()) for line in above}
    if len(lengths) == 1 and len({match["pad"] for match in endings}) > 1 and all(m["pad"] for m in endings):
        return len(last) < min(lengths)  # aligned on the right
    fractions = {len(match["fraction"] or "") for match in endings}
    exponents = {len(match["exponent"] or "") for match in endings}
    if min(exponents) and end["exponent"]:
        return len(end["exponent"]) < min(exponents)
    if len(fractions) > 1 or end["exponent"]:
        return False
    decimals = min(fractions) - 1
    padded = all(len(match["pad"]) > 1 for match in endings)
    fixed = (
        any((match["fraction"] or "").endswith("0") for match in endings)
        or (3 <= decimals < FREE_DECIMALS and 1 < len(endings) < SURE_ROWS)
        or (padded and decimals >= 2)
    )
    written = len(end["fraction"] or "") - 1
    return fixed and (written < decimals or (written == decimals and min(exponents) > 0))
