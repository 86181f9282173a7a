"""A real Dask scheduler with two worker processes, on loopback."""

import subprocess
import sys
from dataclasses import dataclass

import pytest
from distributed import Client

import eigenguard as eg
from eigenguard._sweep import Axes, sweep

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
PLATOON = """
platoon: {vehicles: 5, tau: [0.8, 0.65, 0.5, 0.4, 0.3], K: [1, 2, 1]}
secure: [v1, v3, v5]
estimator: {kind: consensus, rounds: 5}
attacks: [{agents: [v2, v4], kind: zero, start: 20}]
simulation: {steps: 300, seed: 7}
"""


@dataclass
class Dask:
    address: str
    client: Client
    start: object

    def add_worker(self):
        count = len(self.client.nthreads())
        options = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0"]
        worker = self.start("worker", self.address, *options)
        self.client.wait_for_workers(count + 1, timeout=60)
        return worker


@pytest.fixture(scope="package")
def dask(tmp_path_factory):
    """Its processes work in a folder of their own, so that a test's relative paths fail there."""
    home, processes = tmp_path_factory.mktemp("cluster"), []

    def start(role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *LOOPBACK]
        processes.append(subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL))
        return processes[-1]

    try:
        start("scheduler", "--port", "0", "--scheduler-file", "address.json")
        for _ in range(2):
            start("worker", "--scheduler-file", "address.json", "--no-nanny", "--nthreads", "1")
        with Client(scheduler_file=str(home / "address.json"), set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield Dask(client.scheduler.address, client, start)
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture
def platoon_file(tmp_path):
    (file := tmp_path / "platoon.yaml").write_text(PLATOON)
    return file


@pytest.fixture
def swept(dask, tmp_path):
    """Sweeps a file on the scheduler, into the folder `out` beside it."""

    def run(file, out="out", progress=lambda status, fraction: None, **axes):
        options = {"file": file, "scheduler": dask.address, "progress": progress}
        return sweep(eg.load(file), Axes(**axes), tmp_path / out, **options)

    return run
