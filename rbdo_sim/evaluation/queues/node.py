"""What a queue's job runs: Dask's worker, with its arguments, listening on no more than it needs."""

import logging
import signal
import socket
import sys
from typing import Any

CLOSING_SECONDS = 3  # for a run that is given up to remove its directory


def dask_setup(worker: Any) -> None:
    """Dask calls this as the worker starts."""
    worker.http_server.stop()  # it serves HTTP even without a dashboard
    dasks = signal.getsignal(signal.SIGTERM)

    def terminate(*arguments: Any) -> None:
        dask_teardown(worker)
        dasks(*arguments)  # type: ignore[misc, operator]

    if callable(dasks):
        signal.signal(signal.SIGTERM, terminate)


def dask_teardown(worker: Any) -> None:
    """Dask calls this as the worker closes. It would wait for a Python model, and can hang after a signal."""
    signal.alarm(CLOSING_SECONDS)


def main(arguments: list[str]) -> None:
    """The first argument is the scheduler's address."""
    from distributed.cli.dask_worker import main as dask_worker
    from distributed.comm import get_address_host
    from distributed.utils import get_ip

    # A log should end with the queue's own words, or with those on a study that did not answer.
    logging.getLogger("distributed").setLevel(logging.WARNING)
    logging.getLogger("distributed.dask_worker").setLevel(logging.INFO)
    # Dask would start a thread for each core, and pause a worker that nears its memory.
    ours = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0", "--preload", f"{__package__}.node"]
    ours += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if not {"--host", "--interface", "--listen-address"} & {word.partition("=")[0] for word in arguments}:
        ours += ["--host", get_ip(get_address_host(arguments[0]))]  # the address from which the scheduler is reached
    print(f"Calling the study at {arguments[0]} from {socket.gethostname()}", file=sys.stderr, flush=True)
    dask_worker([*arguments, *ours])


if __name__ == "__main__":
    main(sys.argv[1:])
