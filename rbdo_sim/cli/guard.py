"""What surrounds every command: errors without tracebacks, signals, and a clean standard output."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator

import typer


def complain(text: str) -> None:
    from ..report.terminal import printable

    print(printable(text), file=sys.stderr)


def _ending_signals() -> list[signal.Signals]:
    """Those that are taken as Ctrl-C. Under nohup a hang-up stays ignored."""
    if threading.current_thread() is not threading.main_thread():
        return []
    if sys.platform == "win32" or signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        return [signal.SIGTERM]
    return [signal.SIGTERM, signal.SIGHUP]


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    before = {number: signal.signal(number, signal.default_int_handler) for number in _ending_signals()}
    try:
        from ..errors import CacheError, StudyError

        try:
            yield
        except (StudyError, CacheError) as error:
            complain(f"Error: {error}")
            raise typer.Exit(2) from None
    except KeyboardInterrupt:
        with contextlib.suppress(OSError):  # the terminal may be gone
            print("Interrupted. Finished runs are stored, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextlib.contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Whatever a Python model prints, from Python or from C, stays out of the result."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
