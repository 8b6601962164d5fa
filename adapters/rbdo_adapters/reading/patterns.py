"""Responses that a regular expression finds."""

import contextlib
import re
from collections import deque
from collections.abc import Iterator

from ..errors import RunFailed, SetupError
from ..text import Content
from .numbers import SURE_ROWS, cuts_number, is_cut_short, parse_number
from .readings import Absent, Occurrence, Reading

WHOLE_BYTES = 512 << 20  # the most that is read into memory, where nothing else will do
# What lets a match run over any number of lines, or ties it to an end of the whole text.
_FAR_REACHING = re.compile(
    r"\(\?[a-z]*s|\[\^(?![^\]]*\\[ns])|\\[DWAZ]|\[[^\]]*\\[sn][^\]]*\\[Swd]|\[\\S\\s|\\n.*\)[*+{]"
)
_TOKEN = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]])*\]|\(\?P<\w+>|\(\??|\)")
_NO_NUMBER = r"[-+]?(?<![^\W\d])(?i:nan|inf(?:inity)?)\b|\*{3,}"


def compile_regex(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern, re.MULTILINE)
    except re.error as error:
        raise SetupError(f"the regex {pattern!r} is malformed: {error}") from None


def line_at(text: str, position: int) -> str:
    end = text.find("\n", position, position + 300)
    start = max(text.rfind("\n", max(position - 300, 0), position) + 1, position - 300)
    return text[start : end if end >= 0 else position + 300].strip()


def whole_text(content: Content, why: str) -> str:
    if content.size > WHOLE_BYTES:
        raise RunFailed(f"{why} needs the whole text in memory, and it is over {WHOLE_BYTES >> 20} MB")
    return "".join(content.texts())


def matches(regex: re.Pattern[str], content: Content, exact: bool = True) -> Iterator[re.Match[str]]:
    """Found in a window of three chunks that slides over the text, so a match may be as long as one of them.

    With `exact`, a pattern whose matches may be longer gets the whole text at once.
    """
    if exact and _FAR_REACHING.search(regex.pattern):
        yield from regex.finditer(whole_text(content, "a regex that can span many lines"))
        return
    before, current, resume = "", "", 0
    for ahead in content.texts():
        if current:
            end = len(before) + len(current)
            for match in regex.finditer(before + current + ahead, len(before) + resume):
                if match.start() >= end:
                    break
                resume = match.end() - len(before)
                yield match
            resume = max(resume - len(current), 0)
        before, current = current[-4096:], ahead
    yield from regex.finditer(before + current, len(before) + resume)


def _first_group(pattern: str) -> tuple[int, int]:
    """Where the text inside a pattern's first capturing group begins and ends."""
    opened: list[int | None] = []
    for token in _TOKEN.finditer(pattern):
        if token[0].startswith("("):
            opened.append(token.end() if token[0] != "(?" and not any(opened) else None)
        elif token[0] == ")" and opened and (start := opened.pop()):
            return start, token.start()
    return 0, 0


def _seeing_nan(pattern: str) -> re.Pattern[str]:
    """The regex, with a group that takes NaN too. One of digits alone would pass over it, to an earlier value."""
    start, end = _first_group(pattern)
    if re.search(r"[^\W\d_]", re.sub(r"\\.|\[[^\]]*\]|\(\?(P<\w+>)?", " ", pattern[:start])):  # a label
        with contextlib.suppress(re.error):
            return re.compile(f"{pattern[:start]}{_NO_NUMBER}|(?:{pattern[start:end]}){pattern[end:]}", re.MULTILINE)
    return compile_regex(pattern)


def _number(match: re.Match[str]) -> Occurrence:
    found = match[1] or ""
    line = line_at(match.string, max(match.start(1), match.start()))
    value = parse_number(found)
    if value is None:
        return Absent(f"{found!r} is not a number, in {line!r}")
    start = match.start(1) + len(found) - len(found.lstrip())
    if cuts_number(match.string, start, start + len(found.strip()), match.end()):
        return RunFailed(f"the regex takes {found!r}, only a part of the number in {line!r}: use (\\S+)")
    return Reading(value, line)


def _with_nan(pattern: str, content: Content) -> Iterator[re.Match[str]]:
    """The pattern's own matches, and those that it misses only because NaN or stars stand for the number."""
    regex = compile_regex(pattern)
    for match in matches(_seeing_nan(pattern), content):
        if (match[1] or "0")[-1:].isdigit():
            yield match
        elif own := regex.match(match.string, match.start()):
            yield own
        elif re.search("[=:]", match[0]) or not line_at(match.string, match.start(1)).startswith("*"):
            yield match  # else it is a title between stars


def matched_numbers(pattern: str, content: Content) -> Iterator[Occurrence]:
    above: deque[str] = deque(maxlen=SURE_ROWS)
    for match in _with_nan(pattern, content):
        if match.end(1) == len(match.string) and is_cut_short(match[1], above):
            yield RunFailed(f"the last line, {line_at(match.string, match.start(1))!r}, is cut short")
        else:
            yield _number(match)
        above.append(match[1] or "")
