"""Running a program to its end, within limits, and without letting its output flood our memory."""

import contextlib
import os
import selectors
import signal
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import Interrupted
from ..text import Content
from .groups import POSIX, SPARE, Group, borrowed_group

Stop = Callable[[], bool]  # polled while a run lasts; true ends it
POLL_SECONDS = 0.1
STREAM_BYTES = 16 << 20  # the end of each stream that is held in memory
SPOOL_BYTES = 4 << 30  # a solver that prints without end must not fill the disk


class Stream:
    """All that a program prints: the end in memory, and what came before it in a temporary file.

    When that is full, what falls off the front is shown to `inspect` and dropped.
    """

    def __init__(self, inspect: Callable[[bytes], None]) -> None:
        self.cut = False
        self._end, self._inspect = bytearray(), inspect
        self._file: Path | None = None
        self._spooled = 0

    def add(self, chunk: bytes) -> None:
        self._end += chunk
        if len(self._end) > STREAM_BYTES * 5 // 4:
            excess = len(self._end) - STREAM_BYTES
            end = self._end.find(b"\n", excess, excess + 65536) + 1 or excess
            self._inspect(bytes(self._end[: end + 4096]))
            self.cut = self.cut or not self._spool(self._end[:end])
            del self._end[:end]

    def _spool(self, data: bytearray) -> bool:
        self._spooled += len(data)
        try:
            if self._file is None:
                descriptor, name = tempfile.mkstemp(prefix="rbdo-stream-")
                os.close(descriptor)
                self._file = Path(name)
            with self._file.open("ab") as file:
                file.write(data)
        except OSError:
            return False
        return self._spooled <= SPOOL_BYTES

    @property
    def content(self) -> Content:
        return Content.of(self._file, bytes(self._end)) if self._file and not self.cut else Content.of(bytes(self._end))

    def close(self) -> None:
        if self._file:
            self._file.unlink(missing_ok=True)


@dataclass(frozen=True)
class Limits:
    """When to give a run up."""

    deadline: float | None
    stop: Stop

    @classmethod
    def after(cls, seconds: float | None, stop: Stop) -> "Limits":
        return cls(None if seconds is None else time.monotonic() + seconds, stop)

    def check(self) -> None:
        if self.stop():
            raise Interrupted
        if self.deadline is not None and time.monotonic() > self.deadline:
            raise TimeoutError


def execute(
    arguments: Sequence[str], directory: str, env: Mapping[str, str], out: Stream, err: Stream, limits: Limits
) -> int:
    """Run a program and whatever it starts to the end, and return its exit status."""
    with contextlib.ExitStack() as stack:
        group = stack.enter_context(borrowed_group())
        nothing = stack.enter_context(open(os.devnull, "r+b", buffering=0)).fileno()
        if not POSIX:  # pipes cannot be polled there
            files = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(2)]
            group.start(arguments, directory, env, {0: nothing, 1: files[0].fileno(), 2: files[1].fileno()})
            status = wait_for(group, limits)
            for file, stream in zip(files, (out, err)):
                file.seek(0)
                while chunk := file.read(1 << 20):
                    stream.add(chunk)
            return status
        selector = stack.enter_context(selectors.PollSelector())
        with contextlib.ExitStack() as theirs:
            ends = {0: nothing}
            # Descendants inherit the spare pipe even if they redirect their output, so it ends when all have.
            for number, sink in ((1, out), (2, err), (SPARE, Stream(lambda _: None))):
                ours, ends[number] = os.pipe()
                stack.callback(os.close, ours)
                theirs.callback(os.close, ends[number])
                selector.register(ours, selectors.EVENT_READ, sink)
            group.start(arguments, directory, env, ends)
        while selector.get_map():
            for key, _ in selector.select(POLL_SECONDS):
                if chunk := os.read(key.fd, 1 << 16):
                    key.data.add(chunk)
                else:
                    selector.unregister(key.fileobj)
            if selector.get_map():
                limits.check()
        return wait_for(group, limits)


def wait_for(group: Group, limits: Limits) -> int:
    while (status := group.status(POLL_SECONDS)) is None:
        limits.check()
    return status


def describe_exit(status: int) -> str:
    if status >= 0:
        return f"exit status {status}"
    return f"killed by signal {-status} ({signal.strsignal(-status)})"
