"""Who is running which point, so that studies sharing a cache do not pay for it at the same time."""

import contextlib
import os
import sys
import time
import zlib
from collections.abc import Callable
from pathlib import Path

if sys.platform != "win32":
    import fcntl

QUIET_SECONDS = 30.0  # of waiting, which studies that share quick runs do not reach


class Claims:
    """Locks on single bytes of an empty side file, which the system frees when a process dies.

    Where locks are not to be had every claim succeeds, and at worst a point runs twice.
    """

    def __init__(self, cache: Path, notify: Callable[[str], None]) -> None:
        self._path, self._notify = f"{cache}.claims", notify
        self._refused_since: dict[str, float] = {}
        self._held: set[str] = set()  # the system would grant this process its own lock again
        self._has_told = False
        self._file: int | None = None

    def _lock(self, key: str, take: bool) -> bool:
        if sys.platform != "win32":
            try:
                if self._file is None:
                    self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
                action = fcntl.LOCK_EX | fcntl.LOCK_NB if take else fcntl.LOCK_UN
                fcntl.lockf(self._file, action, 1, zlib.crc32(key.encode()))
            except OSError as error:
                return self._file is None or not isinstance(error, BlockingIOError | PermissionError)
        return True

    def take(self, key: str) -> bool:
        """A claim that is refused for long is told of, once. It has no limit, since a run may take days."""
        if key in self._held:
            return False
        if self._lock(key, True):
            self._held.add(key)
            self._refused_since.pop(key, None)
            return True
        waited = time.monotonic() - self._refused_since.setdefault(key, time.monotonic())
        if waited >= QUIET_SECONDS and not self._has_told:
            self._has_told = True
            self._notify(
                "Waiting for a run that another study is making. If none is running, or it is suspended, stop this "
                f"one, delete {self._path}, and run the same command again."
            )
        return False

    def release(self, key: str) -> None:
        self._held.discard(key)
        self._lock(key, False)

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                os.close(self._file)
            self._file = None
