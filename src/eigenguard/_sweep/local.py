"""A Dask cluster of processes on this machine, on loopback, that serves no web pages."""

# Much of Dask has no annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask
from distributed import Client, Nanny, Scheduler, SpecCluster, Worker
from distributed.node import ServerNode

_LOOPBACK = "127.0.0.1"
_SETTINGS = {
    "distributed.worker.profile.enabled": False,
    # By default workers hand freed memory back at once, and then fault it in again for each run.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**27,
}


class _WithoutHttp(ServerNode):
    def start_http_server(self, *_: Any, **_ignored: Any) -> None:
        """Dask opens a port even with its dashboard off, and has no setting against that."""
        super().start_http_server([], f"{_LOOPBACK}:0")
        self.http_server.stop()


class _Scheduler(_WithoutHttp, Scheduler):
    pass


class _Worker(_WithoutHttp, Worker):
    pass


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """A worker that dies is started again, and all end when this process does."""
    each = {
        "worker_class": _Worker,
        "host": _LOOPBACK,
        "nthreads": 1,
        "memory_limit": 0,  # Dask would pause a worker in a large run for good
        "silence_logs": logging.CRITICAL,
    }
    with dask.config.set(_SETTINGS), ExitStack() as stack:
        with _ctrl_c_deferred():
            cluster = SpecCluster(
                scheduler={"cls": _Scheduler, "options": {"host": _LOOPBACK, "port": 0}},
                workers={number: {"cls": Nanny, "options": each} for number in range(workers)},
            )
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        yield client


@contextmanager
def _ctrl_c_deferred() -> Iterator[None]:
    """Dask cannot close a cluster that is half started.

    Ctrl-C reaches every process of the terminal's job. Threads and workers that start in the block
    inherit the blocked signal, so they leave it to this process for good.
    """
    if sys.platform == "win32" or threading.current_thread() is not threading.main_thread():
        yield
        return
    resource_tracker.ensure_running()  # its start would unblock the signal
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pressed:
        signal.raise_signal(signal.SIGINT)
