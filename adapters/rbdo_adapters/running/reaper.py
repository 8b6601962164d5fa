"""A program for Linux that starts others on request, and kills all that descends from them when its input closes.

The kernel makes it the parent of each orphan below it. So no descendant gets away, whatever group, session or
environment it takes, and nothing else is ever killed. It is run as a file, and imports little, to start quickly.

Its standard input is a socket. A request is its own length, sent with the open files for the program, and then
`(arguments, directory, environment, process group, the number that each file is to have)`.
The reply comes when the program has ended: its exit status, and the errno if it could not start.
"""

import ctypes
import errno
import fcntl
import marshal
import os
import select
import signal
import socket
import struct
import time

LENGTH = struct.Struct("Q")
REPLY = struct.Struct("ii")
MOST_FILES = 4
HIGHEST_NUMBER = 19  # that a request may give a file
PR_SET_CHILD_SUBREAPER = 36


def _spawn(request: bytes, files: list[int], mask: set[int]) -> int:
    arguments, directory, env, group, numbers = marshal.loads(request)
    os.environb[b"PATH"] = env.get(b"PATH", os.fsencode(os.defpath))  # it is ours that is searched
    if directory:
        os.chdir(directory)
    try:
        return os.posix_spawnp(
            arguments[0],
            arguments,
            env,
            file_actions=[(os.POSIX_SPAWN_DUP2, file, number) for file, number in zip(files, numbers)],
            setpgroup=group,
            setsigmask=mask,
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),  # which Python ignores
        )
    finally:
        os.chdir("/")


def _start(line: socket.socket, mask: set[int]) -> int | None:
    """Follow one request, and return the program's process id."""
    head, received, _, _ = socket.recv_fds(line, LENGTH.size, MOST_FILES)
    if not head:
        raise EOFError
    files = [fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, HIGHEST_NUMBER + 1) for file in received]
    for file in received:
        os.close(file)
    try:
        with line.makefile("rb") as stream:
            request = stream.read(LENGTH.unpack(head)[0])
        return _spawn(request, files, mask)
    except (OSError, ValueError) as error:
        line.sendall(REPLY.pack(0, getattr(error, "errno", errno.EINVAL)))
        return None
    finally:
        for file in files:
            os.close(file)


def _ended() -> dict[int, int]:
    """The exit statuses of the children that have ended since the last call."""
    statuses = {}
    try:
        while (child := os.waitpid(-1, os.WNOHANG))[0]:
            statuses[child[0]] = os.waitstatus_to_exitcode(child[1])
    except ChildProcessError:
        pass
    return statuses


def _kill_children() -> bool:
    """Returns whether there were any. A child's id cannot pass to another process until we have waited for it."""
    found = False
    for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):
        try:
            if not os.waitpid(pid, os.WNOHANG)[0]:
                os.kill(pid, signal.SIGKILL)
            found = True
        except (ChildProcessError, PermissionError):  # no child of ours, or one that has become another user's
            pass
    return found


def _serve(line: socket.socket) -> None:
    # Only the end of its input ends it: a queue signals every process of a job.
    ending = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
    mask = {int(number) for number in signal.pthread_sigmask(signal.SIG_BLOCK, ending)}
    woken, wake = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
    program = None
    while True:
        ready = select.select([line.fileno(), woken], [], [])[0]
        if line.fileno() in ready:
            program = _start(line, mask)
        if woken in ready:
            os.read(woken, 4096)
            if (status := _ended().get(program or 0)) is not None:
                line.sendall(REPLY.pack(status, 0))
                program = None


def main() -> None:
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    try:
        _serve(socket.socket(fileno=0))
    except (EOFError, ConnectionError):
        pass
    finally:
        pause = 2e-4
        while _kill_children():  # and theirs are then ours
            time.sleep(pause)
            pause = min(2 * pause, 0.1)


if __name__ == "__main__":
    main()
    os._exit(0)
