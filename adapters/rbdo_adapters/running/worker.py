"""A Python process that runs a model on request, so that a hang or a crash costs one run and not the study."""

import os
import pickle
import queue
import subprocess
import sys
import threading
from typing import Any

from ..errors import RunFailed
from .process import POLL_SECONDS, Group, Limits, describe_exit


class Worker:
    """Our end. `function` is the pickled callable that each request is handed to."""

    def __init__(self, function: bytes) -> None:
        self._group = Group()
        path = os.pathsep.join(entry or os.getcwd() for entry in sys.path)
        self._child = self._group.start(
            [sys.executable, "-P", "-c", f"import {__name__} as w; w.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path},
        )
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._function: bytes | None = function
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._child.stdout
        try:
            while True:
                self._replies.put(pickle.load(self._child.stdout))
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._replies.put(EOFError)

    def ask(self, request: Any, limits: Limits) -> Any:
        assert self._child.stdin
        try:
            self._child.stdin.write((self._function or b"") + pickle.dumps(request))
            self._child.stdin.flush()
        except BrokenPipeError:
            self._replies.put(EOFError)
        self._function = None
        while True:
            try:
                reply = self._replies.get(timeout=POLL_SECONDS)
            except queue.Empty:
                limits.check()
                continue
            if reply is EOFError:
                raise RunFailed(f"the Python process died: {describe_exit(self._child.wait())}")
            return reply

    def close(self) -> None:
        self._group.close()


def serve() -> None:
    """The worker's end. What the model prints goes to standard error, clear of the replies."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    function = pickle.load(requests)
    while requests.peek(1):
        reply = function(pickle.load(requests))
        sys.stdout.flush()
        replies.write(pickle.dumps(reply))
        replies.flush()
