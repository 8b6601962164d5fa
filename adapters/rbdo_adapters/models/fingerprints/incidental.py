"""Values that differ in each process, and decide no result: a start time, the name of a run, a scratch folder."""

import ast
import datetime
import functools
import os
import tempfile
import time
import uuid
from pathlib import Path, PurePath
from typing import Any

from .paths import called

_CLOCKS = {"time", "perf_counter", "monotonic", "process_time", "time_ns", "perf_counter_ns", "getpid"}
_STAMPS = {"now", "utcnow", "strftime", "ctime", "uuid1", "uuid4"}
RECENT_SECONDS = 7 * 86_400  # two values of a physical quantity would both have to fall in 0.03 % of their size


def is_clock_reading(value: Any) -> bool:
    return type(value) is float and not value.is_integer() and 0 <= time.time() - value < RECENT_SECONDS


@functools.lru_cache(256)
def _assignments(file: str, modified: int) -> dict[str, ast.expr]:
    """The module-level names that are assigned once, and their expressions."""
    try:
        body = ast.parse(Path(file).read_bytes()).body
    except (OSError, SyntaxError, ValueError):
        return {}
    found: dict[str, list[ast.expr]] = {}
    for node in body:
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(values)):
                for target, value in zip(targets, values):
                    found.setdefault(ast.unparse(target), []).append(value)
            case ast.Assign([target], value) | ast.AnnAssign(target, _, ast.expr() as value):
                found.setdefault(ast.unparse(target), []).append(value)
    return {name: values[0] for name, values in found.items() if len(values) == 1}


def is_incidental(file: str | None, name: str, value: Any) -> bool:
    """Whether a module's source shows that its variable is such a value."""
    is_name = isinstance(value, str | PurePath | datetime.datetime | uuid.UUID)
    if not (file and (is_name or isinstance(value, int | float)) and os.path.isfile(file)):
        return False
    source = _assignments(file, os.stat(file).st_mtime_ns).get(name)
    if source is None or not is_name:
        return source is not None and ast.unparse(source).removeprefix("time.").removeprefix("os.")[:-2] in _CLOCKS
    calls = set(map(called, ast.walk(source)))
    return bool(calls & (_STAMPS | _CLOCKS)) or ("mkdtemp" in calls and str(value).startswith(tempfile.gettempdir()))
