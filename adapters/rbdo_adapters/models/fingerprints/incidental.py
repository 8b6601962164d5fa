"""What differs in each process, and decides no result: a start time, the stamp in a name, a scratch folder."""

import ast
import datetime
import functools
import os
import re
import stat
import sys
import tempfile
import time
from enum import Enum, auto
from pathlib import Path, PurePath
from typing import Any

from .code import is_library
from .paths import called

_CLOCKS = {"time", "perf_counter", "monotonic", "process_time", "time_ns", "perf_counter_ns", "getpid"}
_STAMPS = _CLOCKS | {"now", "utcnow", "today", "strftime", "ctime", "uuid1", "uuid4"}
_STAMPS |= {"mkdtemp", "mkstemp", "NamedTemporaryFile", "TemporaryDirectory"}
RECENT_SECONDS = 7 * 86_400  # two values of a physical quantity would both have to fall in 0.03 % of their size
_UUID = r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}"
_DATE_AND_TIME = r"20\d\d-?\d\d-?\d\d[T_ -]?\d\d[:_-]?\d\d([:_-]?\d\d([._]?\d{6})?)?"
_WHOLE_STAMP = re.compile(rf"{_UUID}|\btmp[a-z0-9_]{{8}}\b|(?<![\d.]){_DATE_AND_TIME}(?!\d)")
_DATE_OR_TIME = re.compile(r"20\d\d-\d\d-\d\d|\d\d:\d\d:\d\d")
_IN_NAME = re.compile(r"(?<![a-z0-9])[0-9a-f]{8,}(?![a-z0-9])|\d{6,}(\.\d+)?|\d\d([_-])\d\d\2\d\d")


class Stamped(Enum):
    """What a variable's source says of it."""

    NO = auto()
    INSIDE = auto()  # an object, in whose making a clock or the like is read
    TEXT = auto()  # a text or path, put together from such a reading
    WHOLLY = auto()  # the reading itself


def is_clock_reading(value: Any) -> bool:
    if type(value) is datetime.datetime:
        return value.microsecond != 0 and abs(time.time() - value.timestamp()) < RECENT_SECONDS
    return type(value) is float and not value.is_integer() and 0 <= time.time() - value < RECENT_SECONDS


@functools.lru_cache(256)
def _definitions(file: str, modified: int) -> dict[str, list[ast.AST]]:
    """What each module-level name is assigned, defined as or imported by."""
    try:
        body = ast.parse(Path(file).read_bytes()).body
    except (OSError, SyntaxError, ValueError):
        return {}
    pairs: list[tuple[str, ast.AST]] = []
    for node in body:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                pairs += zip(map(ast.unparse, targets), values)
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                pairs.append((ast.unparse(target), value))
            case ast.FunctionDef() | ast.ClassDef():
                pairs.append((node.name, node))
            case ast.ImportFrom():
                pairs += [(alias.name, node) for alias in node.names if not alias.asname]
    found: dict[str, list[ast.AST]] = {}
    for name, source in pairs:
        found.setdefault(name, []).append(source)
    return found


def _source_of(file: str | None, name: str) -> tuple[str, ast.AST] | None:
    """The file and the expression or definition that give a variable its value, if there is only one."""
    for _ in range(5):  # modules that hand it on
        if not (file and os.path.isfile(file)) or is_library(file):
            break
        match _definitions(file, os.stat(file).st_mtime_ns).get(name):
            case [ast.ImportFrom(module, _, 0)]:
                file = getattr(sys.modules.get(module or ""), "__file__", None)
            case [ast.ImportFrom(module, _, level)]:
                file = f"{Path(file).parents[level - 1].joinpath(*(module or '__init__').split('.'))}.py"
            case [source]:
                return file, source
            case _:
                break
    return None


def _reads_clock(file: str | None, name: str, through_code: bool, seen: set[tuple[str | None, str]]) -> bool:
    found = None if (file, name) in seen else _source_of(file, name)
    seen.add((file, name))
    if not found or not (through_code or isinstance(found[1], ast.expr)):
        return False
    nodes = list(ast.walk(found[1]))
    names = (node.id for node in nodes if isinstance(node, ast.Name))
    return bool(_STAMPS & set(map(called, nodes))) or any(_reads_clock(found[0], n, through_code, seen) for n in names)


def stamped(file: str | None, name: str, value: Any) -> Stamped:
    if isinstance(value, int | float):
        found = _source_of(file, name)
        call = ast.unparse(found[1]).removeprefix("time.").removeprefix("os.") if found else ""
        return Stamped.WHOLLY if call.removesuffix("()") in _CLOCKS - {call} else Stamped.NO
    is_text = isinstance(value, str | PurePath)
    if not _reads_clock(file, name, not is_text, set()):
        return Stamped.NO
    return Stamped.TEXT if is_text else Stamped.INSIDE


def _is_scratch(folder: str, kind: Stamped, elsewhere: bool) -> bool:
    """As mkdtemp makes them: eight random characters, and for its owner alone."""
    parent, name = os.path.split(folder)
    may_be = parent == tempfile.gettempdir() or name.startswith("tmp") or kind is not Stamped.NO
    if not (may_be and re.search(r"[a-z0-9_]{8}$", name)):
        return False
    return stat.S_IMODE(os.stat(folder).st_mode) == 0o700 if os.path.isdir(folder) else elsewhere


def masked(text: str, kind: Stamped, process: int, elsewhere: bool = False) -> str:
    """A text without what is its process's own. From `elsewhere`, its scratch folder may not exist on this machine."""
    is_name = len(text) < 300 and not re.search(r"\s", os.path.basename(text))
    if is_name and os.sep in text:
        parts = text.split(os.sep)
        scratch = [_is_scratch(os.sep.join(parts[: i + 1]), kind, elsewhere) for i in range(len(parts))]
        text = os.sep.join(part[:-8] + "*" if is_scratch else part for part, is_scratch in zip(parts, scratch))
    if kind is not Stamped.NO:
        text = _WHOLE_STAMP.sub("*", text)
    if kind is not Stamped.NO and is_name:
        text = re.sub(rf"(?<!\d){process}(?!\d)", "*", text)
    if kind is Stamped.TEXT:
        text = _DATE_OR_TIME.sub("*", text)
    return _IN_NAME.sub("*", text) if kind is Stamped.TEXT and is_name else text
