"""Asking a file system what is wrong with it. SQLite reports only that a file is locked, or that its I/O failed."""

import contextlib
import errno
import os
import sys
import tempfile
from pathlib import Path
from typing import IO

if sys.platform != "win32":
    import fcntl

TRIAL_BYTES = 65_536  # about what a commit writes, with its journal
UNUSED_BYTE = 2**31 - 1  # far beyond the few that SQLite locks
LOCAL_DISK = "name a file on a local disk with --cache (copy this one there first, if it holds runs)"
_ROOM = "make room and run the same command again. Stored runs are safe."
FULL = f"The disk may be full: {_ROOM}"
_MENDS = {
    errno.ENOSPC: FULL,
    errno.EDQUOT: f"Your disk quota is used up: {_ROOM}",
    errno.ESTALE: "The file server has lost track of its folder (a stale file handle). Enter the folder afresh, or "
    "have it mounted again, and run the same command.",
}


def _trial_file(cache: Path) -> IO[bytes]:
    """Beside the cache, and not the cache: to close a file frees all the locks that this process has on it."""
    return tempfile.NamedTemporaryFile(dir=cache.resolve().parent, prefix=f"{cache.name}.trial-", buffering=0)


def _lock(file: IO[bytes]) -> None:
    if sys.platform != "win32":
        fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB, 1, UNUSED_BYTE)


def _to_lock(cache: Path) -> IO[bytes]:
    try:
        return _trial_file(cache)
    except OSError:  # where nothing can be written, this process has no lock to lose
        return cache.open("rb")


def refusal_of_locks(cache: Path) -> str | None:
    """The system's words, if it refuses a lock that nobody holds."""
    with contextlib.suppress(OSError), _to_lock(cache) as file:
        try:
            _lock(file)
        except OSError as error:
            return None if error.errno in _MENDS else error.strerror
    return None


def _refusal_of_writing(cache: Path) -> OSError | None:
    try:
        with _trial_file(cache) as file:
            file.write(bytes(TRIAL_BYTES))
            os.fsync(file.fileno())
            _lock(file)
    except OSError as error:
        return error
    return None


def known_mend(cache: Path) -> str | None:
    """For a full disk, a spent quota or a stale folder, which may also keep a file from being opened."""
    error = _refusal_of_writing(cache)
    return _MENDS.get(error.errno or 0) if error else None


def mend_for_io(cache: Path) -> str:
    """The cause of an I/O error, as far as a trial shows it, and what to do."""
    if error := _refusal_of_writing(cache):
        other = f"A file beside it cannot be written: {error.strerror}. Mend that, or {LOCAL_DISK}."
        return _MENDS.get(error.errno or 0, other)
    return (
        "Other files beside it can be written. It may have met a limit on its size or a disk that was full, or a file "
        f"server may have lost track of it. Run the same command again. If that fails too, {LOCAL_DISK}."
    )
