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


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if main else None
    try:
        from ..errors import CacheError, StudyError

        try:
            yield
        except (StudyError, CacheError) as error:
            complain(f"Error: {error}")
            raise typer.Exit(2) from None
    except KeyboardInterrupt:
        print("Interrupted. Finished runs are stored, and the same command resumes.", file=sys.stderr)
        raise typer.Exit(130) from None
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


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
