"""What a queue's job runs: Dask's worker, with its arguments, listening on no more than it needs."""

import os
import socket
import sys
from typing import Any


def dask_setup(worker: Any) -> None:
    """Dask calls this as the worker starts. It serves HTTP even without a dashboard."""
    worker.http_server.stop()


def main(arguments: list[str]) -> None:
    """The first argument is the scheduler's address."""
    os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "warning")  # so that a log ends with the queue's own words
    from distributed.cli.dask_worker import main as dask_worker
    from distributed.comm import get_address_host
    from distributed.utils import get_ip

    # Dask would start a thread for each core, and pause a worker that nears its memory.
    ours = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0", "--preload", f"{__package__}.node"]
    ours += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if not {"--host", "--interface", "--listen-address"} & {word.partition("=")[0] for word in arguments}:
        ours += ["--host", get_ip(get_address_host(arguments[0]))]  # the address from which the scheduler is reached
    print(f"Calling the study at {arguments[0]} from {socket.gethostname()}", file=sys.stderr, flush=True)
    dask_worker([*arguments, *ours])


if __name__ == "__main__":
    main(sys.argv[1:])
