"""Responses that come with their names: JSON, and `name = value` lines."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from ..errors import RunFailed, suggest
from ..text import Content
from .numbers import is_cut_short, parse_number
from .patterns import matches, whole_text
from .readings import Absent, Occurrence, Reading, Rivals, reduced

_ASSIGNMENT = re.compile(r"^[ \t]*(\w+)[ \t]*=[ \t]*(\S*)(.*)", re.MULTILINE)
_OBJECT = re.compile(r"^\{", re.MULTILINE)
GRADIENTS = "gradients"
MOST_NAMES = 100_000  # a log with more is not a list of responses


def _documents(text: str) -> Iterator[Any]:
    """The JSON that is the whole text, or else each object in it that starts a line; None for a damaged one."""
    try:
        yield json.loads(text)
        return
    except (ValueError, RecursionError):
        end = 0
    decoder = json.JSONDecoder()
    while start := _OBJECT.search(text, end):
        try:
            document, end = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError):
            document, end = None, start.end()
        yield document


def _with_responses(text: str) -> Iterator[Any]:
    """Without the documents that hold only gradients."""
    for document in _documents(text):
        if not (isinstance(document, dict) and [*document] == [GRADIENTS] and isinstance(document[GRADIENTS], dict)):
            yield document


def json_gradients(content: Content) -> Any:
    """What the last JSON object that has gradients holds under that key."""
    found = None
    for document in _documents(whole_text(content, "JSON")):
        if document is None:
            found = None  # damaged, and the gradients before it may be those of an earlier iteration
        elif isinstance(document, dict):
            found = document.get(GRADIENTS, found)
    if found is None:
        raise RunFailed(f'its standard output has no sound JSON object with the key "{GRADIENTS}"')
    return found


def _as_number(value: Any) -> float | None:
    return parse_number(str(value)) if isinstance(value, int | float | str) else None


def _as_array(value: Any) -> tuple[float, ...]:
    """Empty unless it is a list of numbers."""
    numbers = [_as_number(item) for item in value] if isinstance(value, list) else []
    return () if None in numbers else tuple(number for number in numbers if number is not None)


def _along(node: Any, path: str) -> list[Reading]:
    if node is None:
        raise Absent("the output is not JSON")
    for step in path.split("."):
        try:
            node = node[int(step)] if isinstance(node, list) else node[step]
        except (KeyError, IndexError, TypeError, ValueError):
            hint = suggest(step, node) if isinstance(node, dict) else ""
            raise Absent(f"the JSON has no {step!r} along {path!r}.{hint}") from None
    numbers = [_as_number(item) for item in (node if isinstance(node, list) else [node])]
    if None in numbers or not numbers:
        raise RunFailed(f"{path} is not a number: {str(node)[:80]}")
    return [Reading(number, f"{path}: {number!r}") for number in numbers if number is not None]


def json_numbers(content: Content, path: str, reduce: str | None, together: bool) -> Iterator[Occurrence]:
    """One for each document, with a list reduced; or if they are to be reduced `together`, every number."""
    documents = _documents if path.partition(".")[0] == GRADIENTS else _with_responses
    for document in documents(whole_text(content, "JSON")):
        try:
            numbers = _along(document, path)
            yield from numbers if together else [reduced(numbers, reduce, "number")]
        except RunFailed as failure:
            yield failure


def _assignments(content: Content) -> Iterator[tuple[str, float | None, str]]:
    latest: dict[str, str] = {}
    for match in matches(_ASSIGNMENT, content):
        name, written, rest = match.groups()
        # "1 234.5" and "1.5 E+03" go on after the space, where a unit would not.
        goes_on = re.match(r"\s+(\d|[eEdD][-+]\d)", rest)
        cut = match.end(2) == len(match.string) and name in latest and is_cut_short(written, [latest[name]])
        if name.isidentifier() and (name in latest or len(latest) < MOST_NAMES):
            latest[name] = written
            yield name, None if goes_on or cut else parse_number(written.rstrip(";,")), match[0].strip()[:300]


def read_named(content: Content) -> dict[str, Reading]:
    """Every number of a JSON object or of `name = value` lines; a name's last line wins, even if it is bad."""
    found: dict[str, Reading] = {}
    earlier: dict[str, Rivals] = {}

    def add(name: str, value: float | None, line: str, each: tuple[float, ...] = ()) -> None:
        if name in found and math.isfinite(found[name].value):
            earlier.setdefault(name, Rivals("earlier")).add(found[name])
        found[name] = Reading(math.nan if value is None else value, line, each=each)

    if any(re.search(r"^\s*\{", text, re.MULTILINE) for text in content.texts()):
        last: Any = None
        for last in _with_responses(whole_text(content, "JSON")):
            for name, value in last.items() if isinstance(last, dict) else ():
                each = _as_array(value)
                add(name, max(each) if each else _as_number(value), f"{name}: {value}"[:300], each)
        found = {name: found[name] for name in last} if isinstance(last, dict) else {}
    for assignment in _assignments(content):
        add(*assignment)
    return {n: r._replace(notes=earlier[n].notes(r)) if n in earlier else r for n, r in found.items()}
