"""Starting a program so that neither it nor anything that it starts can outlive us."""

import atexit
import contextlib
import marshal
import os
import selectors
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence

from ..errors import Unavailable

POSIX = os.name == "posix"
LINUX = sys.platform == "linux"
SPARE = 19  # the number of a file that a program only holds open. Shell scripts use those below 10
CLOSING_SECONDS = 5  # a process that waits for a dead file server cannot die, and must not hold us up

Files = Mapping[int, int]  # our open files, by the numbers that the program is to know them by


class Group:
    """A process group whose first member kills them all when a pipe from us closes, however we die.

    It runs one program at a time.
    """

    def __init__(self) -> None:
        self._program: subprocess.Popen[bytes] | None = None
        self._watcher = None
        if POSIX:
            watch = ["/bin/sh", "-c", "trap '' HUP INT TERM; read _; kill -s KILL 0"]
            self._watcher = subprocess.Popen(watch, stdin=subprocess.PIPE, process_group=0)

    @property
    def is_watching(self) -> bool:
        return self._watcher is not None and self._watcher.poll() is None

    def start(self, arguments: Sequence[str], directory: str | None, env: Mapping[str, str], files: Files) -> None:
        """The OSError of a program that cannot start may come only with its `status`."""
        self._program = subprocess.Popen(
            arguments,
            cwd=directory,
            env=env,
            stdin=files.get(0),
            stdout=files.get(1),
            stderr=files.get(2),
            pass_fds=[files[SPARE]] if SPARE in files else [],
            process_group=self._watcher.pid if self._watcher else None,
        )

    def status(self, seconds: float) -> int | None:
        """The program's, if it ends within this time."""
        assert self._program
        try:
            return self._program.wait(seconds)
        except subprocess.TimeoutExpired:
            return None

    def close(self) -> None:
        watcher, program, self._watcher, self._program = self._watcher, self._program, None, None
        if watcher and sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(watcher.pid, signal.SIGKILL)
            watcher.communicate()
        if program:
            if not POSIX and program.poll() is None:
                subprocess.run(["taskkill", "/F", "/T", "/PID", str(program.pid)], capture_output=True)
            program.kill()
            program.wait()


class ReapedGroup(Group):
    """Its programs are started by a `reaper`, which also kills those of their descendants that leave the group."""

    def __init__(self) -> None:
        super().__init__()
        self._line, theirs = socket.socketpair()
        self._line.settimeout(None)
        with theirs:
            program = [sys.executable, "-S", "-P", os.path.join(os.path.dirname(__file__), "reaper.py")]
            self._reaper = subprocess.Popen(program, stdin=theirs.fileno(), stdout=subprocess.DEVNULL, process_group=0)

    @property
    def is_watching(self) -> bool:
        return super().is_watching and self._reaper.poll() is None

    def start(self, arguments: Sequence[str], directory: str | None, env: Mapping[str, str], files: Files) -> None:
        from .reaper import LENGTH

        assert self._watcher
        words, place = list(map(os.fsencode, arguments)), os.fsencode(directory or "")
        variables = {os.fsencode(name): os.fsencode(value) for name, value in env.items()}
        request = marshal.dumps((words, place, variables, self._watcher.pid, list(files)))
        with contextlib.suppress(ConnectionError):  # which `status` reports
            socket.send_fds(self._line, [LENGTH.pack(len(request))], list(files.values()))
            self._line.sendall(request)

    def status(self, seconds: float) -> int | None:
        from .reaper import REPLY

        with selectors.PollSelector() as selector:
            selector.register(self._line, selectors.EVENT_READ)
            if not selector.select(seconds):
                return None
        reply = b""
        with contextlib.suppress(ConnectionError):
            reply = self._line.recv(REPLY.size)
        if not reply:
            raise Unavailable("The process that watches over the model's runs was killed. Run the study again.")
        status, errno = REPLY.unpack(reply)
        if errno:
            raise OSError(errno, os.strerror(errno))
        return int(status)

    def close(self) -> None:
        with contextlib.suppress(OSError), self._line:
            self._line.shutdown(socket.SHUT_RDWR)  # even if a fork of ours holds it too
        super().close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._reaper.wait(CLOSING_SECONDS)


def new_group() -> Group:
    return ReapedGroup() if LINUX else Group()


_IDLE: list[Group] = []


@atexit.register
def close_idle_groups() -> None:
    with contextlib.suppress(IndexError):
        while True:
            _IDLE.pop().close()


@contextlib.contextmanager
def borrowed_group() -> Iterator[Group]:
    """Starting a group takes longer than a small solver, so one whose run ended by itself is used again."""
    try:
        group = _IDLE.pop()
    except IndexError:
        group = new_group()
    if POSIX and not group.is_watching:
        group.close()
        group = new_group()
    try:
        yield group
    except BaseException:
        group.close()
        raise
    if group.is_watching:
        _IDLE.append(group)
    else:
        group.close()
