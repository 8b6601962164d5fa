"""The Dask scheduler that a queue's workers call back. It lives in the study's own process."""

import contextlib
import logging
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Scheduler, SchedulerPlugin, Security, SpecCluster
from distributed.utils import get_ip, get_ip_interface

from ...errors import StudyError


class _WithoutPages(Scheduler):
    def start_http_server(self, *_: Any, **__: Any) -> None:
        """Dask serves HTTP even without a dashboard, and expects the server to be there."""
        super().start_http_server([], "127.0.0.1:0")
        self.http_server.stop()


class _Doorbell(SchedulerPlugin):
    def __init__(self, ring: Callable[[str, bool], None]) -> None:
        self._ring = ring
        self._names: dict[str, str] = {}

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self._names[worker] = str(scheduler.workers[worker].name)
        self._ring(self._names[worker], True)

    def remove_worker(self, scheduler: Any, worker: str, **_: Any) -> None:
        self._ring(self._names.pop(worker, ""), False)


def own_address(host: str | None, interface: str | None) -> tuple[str, int]:
    """The one address to listen on, and the port or 0. On a login node the machine's name is usually the inner one."""
    name, _, port = (host or "").partition(":")
    try:
        if name or interface:
            address = socket.gethostbyname(name) if name else get_ip_interface(interface)
        else:
            address = "127.0.0.1"
            with contextlib.suppress(OSError):
                address = socket.gethostbyname(socket.gethostname())
            if address.startswith("127."):
                address = get_ip()
        if address == "0.0.0.0":
            raise ValueError("workers need one address to call")
        socket.create_server((address, int(port or 0))).close()
    except (OSError, ValueError, OverflowError) as error:
        key = "interface" if interface and not host else "host"
        raise StudyError(f"cluster.{key}: this machine cannot listen on {host or interface}: {error}") from None
    return address, int(port or 0)


class OwnScheduler:
    """Whoever reaches a Dask scheduler can run code as its user, so this one takes only the holders of its key.

    The key is kept in `folder`. `ring` is called with a worker's name, and whether it came or went.
    """

    def __init__(self, address: tuple[str, int], folder: Path, ring: Callable[[str, bool], None]) -> None:
        try:
            security = Security.temporary()
        except ImportError:
            raise StudyError("cluster: needs cryptography. Install rbdo-sim with its extra, as '.[cluster]'.") from None
        self._key = folder / "key.pem"
        self._key.touch(0o600)
        self._key.write_text(security.tls_worker_key + security.tls_worker_cert)
        options = {"host": address[0], "port": address[1], "protocol": "tls", "security": security}
        options |= {"dashboard": False, "plugins": [_Doorbell(ring)]}
        # A model may keep its worker from answering for hours. The queue tells us of a node that has died.
        settings = {"distributed.scheduler.worker-ttl": None, "distributed.scheduler.idle-timeout": None}
        with contextlib.ExitStack() as stack, dask.config.set(settings):
            stack.callback(self._key.unlink, missing_ok=True)
            described = {"cls": _WithoutPages, "options": options}
            cluster = SpecCluster(scheduler=described, security=security, silence_logs=logging.CRITICAL)
            stack.callback(cluster.close)
            self.client = Client(cluster, set_as_default=False)
            stack.callback(self.client.close)
            self.address: str = cluster.scheduler_address
            self._stack = stack.pop_all()

    @property
    def worker_arguments(self) -> list[str | Path]:
        return ["--protocol", "tls", "--tls-ca-file", self._key, "--tls-cert", self._key, "--tls-key", self._key]

    def close(self) -> None:
        self._stack.close()
