"""The data files that the user's modules read while they are imported, by whatever helper."""

import contextlib
import functools
import os
import sys
import time
import types
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from .code import is_library, is_system

# By full path, whether each file was only read. An audit hook cannot be removed, so it is idle while this is unset.
_OPENED: ContextVar[dict[str, bool] | None] = ContextVar("opened", default=None)


def _is_for_user(frame: types.FrameType | None) -> bool:
    """Whether the module whose top level is running is the user's. A library reads its settings only once."""
    while frame and frame.f_code.co_name != "<module>":
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return False
        frame = frame.f_back
    return frame is not None and not is_library(frame.f_code.co_filename)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or (opened := _OPENED.get()) is None or isinstance(arguments[0], int):
        return
    if _is_for_user(sys._getframe(1)):
        path = os.path.abspath(os.fsdecode(arguments[0]))
        opened[path] = opened.get(path, True) and not arguments[2] & (os.O_WRONLY | os.O_RDWR)


@functools.cache
def _listen() -> None:
    sys.addaudithook(_audit)


def _is_data(path: Path) -> bool:
    is_setting = path.is_relative_to(Path.home()) and path.relative_to(Path.home()).parts[0] in (".cache", ".config")
    return path.is_file() and not (is_library(path) or is_system(path) or is_setting)


@contextlib.contextmanager
def data_read() -> Iterator[list[Path]]:
    """The list is filled when the block ends. What a compiled library opens by itself is not seen."""
    _listen()
    opened: dict[str, bool] = {}
    found: list[Path] = []
    began, token = time.time(), _OPENED.set(opened)
    try:
        yield found
    finally:
        _OPENED.reset(token)
    read = filter(_is_data, (Path(name).resolve() for name, only_read in opened.items() if only_read))
    found += [path for path in read if not began < path.stat().st_mtime <= time.time()]  # else a program just made it
