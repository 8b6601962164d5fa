"""A Python process that runs a model on request, so that a hang or a crash costs one run and not the study."""

import contextlib
import os
import pickle
import queue
import sys
import threading
from typing import Any

from ..errors import RunFailed
from .groups import new_group
from .process import POLL_SECONDS, Limits, describe_exit, wait_for


class Worker:
    """Our end. `function` is the pickled callable that each request is handed to."""

    def __init__(self, function: bytes) -> None:
        self._group = new_group()
        path = os.pathsep.join(entry or os.getcwd() for entry in sys.path)
        program = [sys.executable, "-P", "-c", f"import {__name__} as w; w.serve()"]
        (their_input, requests), (replies, their_output) = os.pipe(), os.pipe()
        self._requests = os.fdopen(requests, "wb")
        try:
            self._group.start(program, None, os.environ | {"PYTHONPATH": path}, {0: their_input, 1: their_output})
        finally:
            os.close(their_input)
            os.close(their_output)
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._function: bytes | None = function
        threading.Thread(target=self._listen, args=[replies], daemon=True).start()

    def _listen(self, pipe: int) -> None:
        try:
            with os.fdopen(pipe, "rb") as replies:
                while True:
                    self._replies.put(pickle.load(replies))
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            self._replies.put(EOFError)

    def ask(self, request: Any, limits: Limits) -> Any:
        try:
            self._requests.write((self._function or b"") + pickle.dumps(request))
            self._requests.flush()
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
                raise RunFailed(f"the Python process died: {describe_exit(wait_for(self._group, limits))}")
            return reply

    def close(self) -> None:
        self._group.close()
        with contextlib.suppress(OSError):
            self._requests.close()


def serve() -> None:
    """The worker's end. What the model prints goes to standard error, clear of the replies."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    function = pickle.load(requests)
    while requests.peek(1):
        reply = function(pickle.load(requests))
        sys.stdout.flush()
        try:
            replies.write(pickle.dumps(reply))
            replies.flush()
        except BrokenPipeError:  # the study was killed
            os._exit(1)
