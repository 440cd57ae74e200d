"""A real Dask cluster on loopback, whose members lack the package, freeze or are only slow."""

import json
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import distributed
import numpy as np
import pytest
from support import wait_until

import crawler_env as ce
from crawler_env.studies import cluster as library, plan, run_sweep

SILENCE = 2  # Seconds
NO_PACKAGE = "import sys; sys.modules['crawler_env'] = None"
# The workers skip the physics, which test_studies.py covers. A chunk lasts while `hold` exists.
STAND_IN = """
import os, time, numpy
from crawler_env.studies import cluster
def run_chunk(plan, chunk, threads):
    open(f"busy-{os.getpid()}", "w").close()
    while os.path.exists("hold"):
        time.sleep(0.01)
    time.sleep(0.05)
    return numpy.pad(plan.points(chunk), [(0, 0), (0, 6)])
cluster.run_chunk = run_chunk
"""
VALUES = np.linspace(0.1, 0.5, 128)


class Cluster:
    def __init__(self, folder):
        self.folder, self.processes = folder, []

    def launch(self, prelude, *arguments):
        program = f"{prelude}\nfrom dask.__main__ import main; main()"
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-c", program, *arguments, *local, "--scheduler-file", "at.json"]
        self.processes.append(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.DEVNULL))
        return self.processes[-1]

    def add_worker(self, prelude=STAND_IN):
        return self.launch(prelude, "worker", "--nthreads", "1", "--no-nanny")

    def await_workers(self, count):
        with distributed.Client(scheduler_file=str(self.folder / "at.json"), timeout=120) as client:
            wait_until(lambda: len(client.nthreads()) == count)

    def sweep(self, **options):
        address = json.loads((self.folder / "at.json").read_text())["address"]
        found = run_sweep("triangle", {"epsilon": VALUES}, scheduler=address, **options)
        np.testing.assert_array_equal(found["gait.epsilon"], VALUES)


@contextmanager
def running(folder, workers, scheduler_prelude=STAND_IN):
    made = Cluster(folder)
    try:
        made.scheduler = made.launch(scheduler_prelude, "scheduler", "--port", "0")
        made.workers = [made.add_worker() for _ in range(workers)]
        made.await_workers(workers)
        yield made
    finally:
        for process in made.processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with running(tmp_path_factory.mktemp("cluster"), workers=2) as made:
        yield made


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(library, "_SILENT_SECONDS", SILENCE)
    monkeypatch.setattr(library, "_POLL_SECONDS", 0.2)
    monkeypatch.setattr(library, "_CONNECT_SECONDS", SILENCE)
    monkeypatch.setattr(plan, "_LARGEST_CHUNK", 16)


@pytest.fixture
def cluster(shared):
    yield shared
    (shared.folder / "hold").unlink(missing_ok=True)
    for process in shared.processes:
        process.send_signal(signal.SIGCONT)


def freeze(*processes):
    for process in processes:
        process.send_signal(signal.SIGSTOP)


def test_a_scheduler_without_the_package_is_named(tmp_path):
    with (
        running(tmp_path, workers=0, scheduler_prelude=NO_PACKAGE) as bare,
        pytest.raises(ce.InputError, match=r"scheduler cannot import crawler-env.*pip install"),
    ):
        bare.sweep()


@pytest.mark.slow
def test_a_worker_that_joins_without_the_package_is_named_and_survives(cluster):
    (cluster.folder / "hold").touch()
    worker = cluster.add_worker(NO_PACKAGE)
    try:
        with pytest.raises(
            ce.InputError, match=r"worker tcp://127\S+ cannot import crawler-env.*pip install"
        ):
            cluster.sweep()
        assert worker.poll() is None
    finally:
        worker.kill()
        cluster.await_workers(2)


def test_a_worker_with_another_version_is_named(cluster, monkeypatch):
    monkeypatch.setattr(library, "VERSION", "99")
    with pytest.raises(
        ce.InputError, match=f"worker tcp://127.* has crawler-env {ce.__version__}; install"
    ):
        cluster.sweep()


@pytest.mark.slow
def test_a_slow_chunk_is_not_taken_for_frozen(cluster, caplog):
    (cluster.folder / "hold").touch()
    timer = threading.Timer(2 * SILENCE, (cluster.folder / "hold").unlink)
    timer.start()
    cluster.sweep()
    assert not timer.is_alive()
    assert "frozen" not in caplog.text


@pytest.mark.slow
def test_a_scheduler_frozen_beforehand_is_refused(cluster):
    freeze(cluster.scheduler)
    with pytest.raises(ce.InputError, match=r"scheduler has not answered.*frozen.*restart it"):
        cluster.sweep()


@pytest.mark.slow
def test_a_scheduler_that_freezes_ends_a_sweep_that_then_resumes(cluster, tmp_path):
    with pytest.raises(ce.CrawlerError, match=r"scheduler has not answered.*restart it.*resume"):
        cluster.sweep(out=tmp_path, on_progress=lambda _: freeze(cluster.scheduler))
    assert list(tmp_path.glob("chunks/*.npz"))
    cluster.scheduler.send_signal(signal.SIGCONT)
    cluster.sweep(out=tmp_path)


@pytest.mark.slow
def test_the_others_take_the_chunks_of_a_worker_that_freezes(cluster, caplog):
    hold, victim = cluster.folder / "hold", cluster.workers[0]
    busy = cluster.folder / f"busy-{victim.pid}"
    busy.unlink(missing_ok=True)
    hold.touch()
    with ThreadPoolExecutor(1) as pool:
        sweep = pool.submit(cluster.sweep)
        try:
            wait_until(busy.exists)
            freeze(victim)
        finally:
            hold.unlink()
        sweep.result(timeout=60)
    assert caplog.text.count("frozen or cut off; restart it") == 1


@pytest.mark.slow
@pytest.mark.parametrize("beforehand", [True, False])
def test_a_sweep_ends_when_every_worker_is_frozen(cluster, beforehand):
    if beforehand:
        freeze(*cluster.workers)
    with pytest.raises(ce.CrawlerError, match=r"every worker.*frozen.*restart tcp://127.*resume"):
        cluster.sweep(on_progress=lambda _: freeze(*cluster.workers))
