"""A Dask cluster of processes on this machine, on loopback, that serves no web pages."""

# Much of Dask has no annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

import logging
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from distributed import Nanny, Scheduler, SpecCluster, Worker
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
    async def start_unsafe(self) -> Any:
        # Ctrl-C reaches every process of the terminal's job, and it is for the sweep to answer.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        return await super().start_unsafe()


@contextmanager
def local_cluster(workers: int) -> Iterator[SpecCluster]:
    """A worker that dies is started again, and all end when this process does."""
    each = {
        "worker_class": _Worker,
        "host": _LOOPBACK,
        "nthreads": 1,
        "memory_limit": 0,  # Dask would pause a worker in a large run for good
        "silence_logs": logging.CRITICAL,
    }
    with (
        dask.config.set(_SETTINGS),
        SpecCluster(
            scheduler={"cls": _Scheduler, "options": {"host": _LOOPBACK, "port": 0}},
            workers={number: {"cls": Nanny, "options": each} for number in range(workers)},
        ) as cluster,
    ):
        yield cluster
