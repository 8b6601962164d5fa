"""A small file in the output folder that tells other terminals how a study stands."""

import contextlib
import json
import os
import platform
import threading
import time
from pathlib import Path
from typing import Any

from ..errors import StudyError
from ..progress import Event
from ..result import plain

INTERVAL_SECONDS = 0.5
NAME = "status.json"


def write_whole(path: Path, text: str) -> None:
    """A reader sees the old file or the new one, and never a part."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class StatusFile:
    """A progress callback. Making it proves that the folder can be written, before any run is paid for."""

    def __init__(self, out: Path, command: str) -> None:
        self._path, self._written = out / NAME, 0.0
        self._lock = threading.RLock()
        self._later: threading.Timer | None = None
        self._state: dict[str, Any] = {
            "state": "running",
            "command": command,
            "pid": os.getpid(),
            "host": platform.node(),
            "started": time.time(),
        }
        try:
            out.mkdir(parents=True, exist_ok=True)
            self._write()
        except OSError as error:
            raise StudyError(f"out: cannot write in {out}: {error.strerror}. Name another folder with --out.") from None

    def _write(self) -> None:
        self._written = time.monotonic()
        write_whole(self._path, json.dumps(plain(self._state | {"updated": time.time()})))

    def __call__(self, event: Event) -> None:
        data = dict(event.data)
        with self._lock:
            if (left := data.pop("seconds_left", None)) is not None:
                self._state["expected_end"] = time.time() + left
            if event.kind != "note":
                self._state["latest" if event.kind == "step" else event.kind] = data or event.text
            if event.kind == "stage" or time.monotonic() - self._written > INTERVAL_SECONDS:
                self._update()
            elif not self._later:  # the last news of a round may be all that there is for hours
                self._later = threading.Timer(INTERVAL_SECONDS, self._update)
                self._later.start()

    def _update(self) -> None:
        with self._lock, contextlib.suppress(OSError):
            if self._later:
                self._later.cancel()
            self._later = None
            self._write()

    def close(self, state: str) -> None:
        with self._lock:
            self._state["state"] = state
            self._update()


def _alive(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    return True


def latest_status(out: Path) -> dict[str, Any]:
    """Of the folder, or of the command that wrote last to a folder just inside it."""
    folders = [out, *(file.parent for file in out.glob(f"*/{NAME}"))]
    return max(map(read_status, folders), key=lambda status: (status["state"] == "running", status.get("updated", 0)))


def read_status(out: Path) -> dict[str, Any]:
    try:
        status = dict(json.loads((out / NAME).read_text(encoding="utf-8")))
        here = status["state"] == "running" and status["host"] == platform.node() and os.name == "posix"
        if here and not _alive(status["pid"]):
            status["state"] = "killed"
        if status["state"] == "running" and "expected_end" in status:
            status["seconds_left"] = max(status["expected_end"] - time.time(), 0.0)
        return status
    except FileNotFoundError:
        return {"state": "not started", "folder": str(out)}
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StudyError(f"Cannot read {out / NAME}: {error}") from None
