"""Who is running which point, so that studies sharing a cache do not pay for it at the same time."""

import contextlib
import os
import sys
import zlib
from pathlib import Path

if sys.platform != "win32":
    import fcntl


class Claims:
    """Locks on single bytes of an empty side file, which the system frees when a process dies.

    Where locks are not to be had every claim succeeds, and at worst a point runs twice.
    """

    def __init__(self, cache: Path) -> None:
        self._path = f"{cache}.claims"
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
        return self._lock(key, True)

    def release(self, key: str) -> None:
        self._lock(key, False)

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                os.close(self._file)
            self._file = None
