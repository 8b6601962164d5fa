"""Child processes that cannot outlive us, flood our memory or leave grandchildren behind."""

import atexit
import contextlib
import os
import selectors
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import Interrupted
from ..text import Content

Stop = Callable[[], bool]  # polled while a run lasts; true ends it
POLL_SECONDS = 0.1
STREAM_BYTES = 16 << 20  # the end of each stream that is held in memory
SPOOL_BYTES = 4 << 30  # a solver that prints without end must not fill the disk
POSIX = os.name == "posix"


class Group:
    """A process group whose first member kills them all when a pipe from us closes, however we die."""

    def __init__(self) -> None:
        self._members: list[subprocess.Popen[bytes]] = []
        if POSIX:
            self.start(["/bin/sh", "-c", "trap '' HUP INT TERM; read _; kill -s KILL 0"], stdin=subprocess.PIPE)

    def start(self, arguments: Sequence[str], **options: Any) -> "subprocess.Popen[bytes]":
        if POSIX:
            options["process_group"] = self._members[0].pid if self._members else 0
        self._members.append(subprocess.Popen(arguments, **options))
        return self._members[-1]

    @property
    def watching(self) -> bool:
        return POSIX and bool(self._members) and self._members[0].poll() is None

    def forget_ended(self) -> None:
        for member in self._members[1:]:
            for pipe in filter(None, (member.stdout, member.stderr)):
                pipe.close()
        del self._members[1:]

    def close(self) -> None:
        members, self._members = self._members, []
        if members and sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(members[0].pid, signal.SIGKILL)
        for member in members:
            if not POSIX and member.poll() is None:
                subprocess.run(["taskkill", "/F", "/T", "/PID", str(member.pid)], capture_output=True)
            member.kill()
            member.wait()
            for pipe in filter(None, (member.stdin, member.stdout, member.stderr)):
                with contextlib.suppress(OSError):
                    pipe.close()


_IDLE: list[Group] = []


@atexit.register
def close_idle_groups() -> None:
    with contextlib.suppress(IndexError):
        while True:
            _IDLE.pop().close()


@contextlib.contextmanager
def _borrowed_group() -> Iterator[Group]:
    """Starting a watcher takes as long as a small solver, so one whose run ended by itself is used again."""
    try:
        group = _IDLE.pop()
    except IndexError:
        group = Group()
    if POSIX and not group.watching:
        group.close()
        group = Group()
    try:
        yield group
    except BaseException:
        group.close()
        raise
    if group.watching:
        group.forget_ended()
        _IDLE.append(group)
    else:
        group.close()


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
        group = stack.enter_context(_borrowed_group())
        options: dict[str, Any] = {"cwd": directory, "env": env, "stdin": subprocess.DEVNULL}
        if not POSIX:  # pipes cannot be polled there
            files = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(2)]
            status = _wait(group.start(arguments, stdout=files[0], stderr=files[1], **options), limits)
            for file, stream in zip(files, (out, err)):
                file.seek(0)
                while chunk := file.read(1 << 20):
                    stream.add(chunk)
            return status
        # Descendants inherit this pipe even when they redirect their output, so its end means that all have ended.
        alive, held = os.pipe()
        stack.callback(os.close, alive)
        try:
            child = group.start(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, pass_fds=[held], **options)
        finally:
            os.close(held)
        selector = stack.enter_context(selectors.PollSelector())
        for pipe, sink in ((child.stdout, out), (child.stderr, err), (alive, Stream(lambda _: None))):
            assert pipe is not None
            selector.register(pipe, selectors.EVENT_READ, sink)
        while selector.get_map():
            for key, _ in selector.select(POLL_SECONDS):
                if chunk := os.read(key.fd, 1 << 16):
                    key.data.add(chunk)
                else:
                    selector.unregister(key.fileobj)
            if selector.get_map():
                limits.check()
        return _wait(child, limits)


def _wait(child: "subprocess.Popen[bytes]", limits: Limits) -> int:
    pause = 5e-5  # the pipes close a moment before the exit status is there
    while (status := child.poll()) is None:
        limits.check()
        time.sleep(pause)
        pause = min(2 * pause, POLL_SECONDS)
    return status


def describe_exit(status: int) -> str:
    if status >= 0:
        return f"exit status {status}"
    return f"killed by signal {-status} ({signal.strsignal(-status)})"
