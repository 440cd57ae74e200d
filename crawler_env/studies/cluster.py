"""Chunks of a sweep, or of other work, on a Dask cluster."""

import asyncio
import concurrent.futures
import importlib.util
import logging
import pkgutil
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from crawler_env.errors import CrawlerError, InputError, missing_extra
from crawler_env.studies.chunks import run_chunk
from crawler_env.version import VERSION

Work = Callable[[Any, int, int], Any]
"""A function of a plan, a chunk's number and a count of threads. The default runs a sweep's."""

_CONNECT_SECONDS = 3
_WORKER_SECONDS = 60  # How long a cluster may have no worker
_SILENT_SECONDS = 20  # Dask's heartbeats come every 0.5 s, and every 6 s from 1,000 workers.
_POLL_SECONDS = 1.0
_TICK = 0.1  # Seconds
_CHUNKS_PER_THREAD = 2  # In flight at once
_MOST_LOSSES = 3  # Of one chunk; Dask's own limit
# A call from the standard library, so that a machine without the package can unpickle it.
_PROBE = (pkgutil.resolve_name, f"{__name__}:VERSION")
_INSTALL = (
    f"install crawler-env {VERSION} on the scheduler and on every worker, with "
    '`pip install ".[cluster]"` in the project\'s folder, and restart them'
)


def _work(plan: Any, chunk: int, version: str, work: Work | None) -> Any:
    if version != VERSION:
        raise InputError(f"a worker has crawler-env {VERSION}; install {version} there")
    return (work or run_chunk)(plan, chunk, 1)  # Dask runs a task on each of a worker's threads.


def _arrives(answer: concurrent.futures.Future[Any]) -> bool:
    """Wait for an answer in short spans, so that a pause of this process is no timeout."""
    ticks = range(round(_SILENT_SECONDS / _TICK))
    return any(concurrent.futures.wait([answer], _TICK).done for _ in ticks)


def _client_of(address: str) -> Any:
    """Connect in a thread of our own.

    Dask's time limit leaves out the handshake, where a frozen scheduler blocks for ever.
    """
    import distributed

    answer: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def connect() -> None:
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
            if answer.set_running_or_notify_cancel():
                answer.set_result(client)
            else:
                client.close()
        except Exception as error:
            with suppress(concurrent.futures.InvalidStateError):  # Nobody is waiting any more.
                answer.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    if not _arrives(answer) and answer.cancel():
        raise InputError(f"at {address}, {_frozen_scheduler()}")
    return answer.result()


def _frozen_scheduler() -> str:
    return (
        f"the scheduler has not answered for {_SILENT_SECONDS} s, so it is frozen or cut off; "
        "restart it and its workers"
    )


@contextmanager
def connected(address: str) -> Iterator[Any]:
    if importlib.util.find_spec("distributed") is None:
        raise missing_extra("Work on a cluster", "cluster")
    advice = "start one with `dask scheduler`, and give its address, such as tcp://127.0.0.1:8786"
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"the scheduler is {address!r}; {advice}")
    try:
        client = _client_of(address)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); {advice}"
        ) from None
    try:
        yield client
    finally:
        # Closing after a lost connection logs a traceback, which says less than our own error.
        log = logging.getLogger("distributed.client")
        was_disabled = log.disabled
        log.disabled = True
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)
        log.disabled = was_disabled


def _start(client: Any, request: Callable[[], Any]) -> concurrent.futures.Future[Any]:
    """Make a request on the client's own thread. Dask's blocking calls have no time limit."""

    async def ask() -> Any:
        if client.scheduler is None:
            raise OSError("the connection to the scheduler is lost")
        return await request()

    return asyncio.run_coroutine_threadsafe(ask(), client.loop.asyncio_loop)


def _workers_of(client: Any) -> dict[str, dict[str, Any]]:
    """The scheduler's record of each worker, by address."""
    answer = _start(client, lambda: client.scheduler.identity())
    if not _arrives(answer):
        answer.cancel()
        raise CrawlerError(_frozen_scheduler())
    return dict(answer.result()["workers"])


def _cannot_import(who: str, error: Exception) -> InputError:
    return InputError(
        f"{who} cannot import crawler-env ({type(error).__name__}: {error}); {_INSTALL}"
    )


def _check_scheduler(client: Any) -> None:
    """Check that the scheduler has the package, which it needs to unpickle every task.

    It imports that in a thread, and so keeps answering however long the import takes.
    """
    probe = _start(client, lambda: client.run_on_scheduler(asyncio.to_thread, *_PROBE))
    try:
        while not concurrent.futures.wait([probe], _TICK).done:
            _workers_of(client)
        probe.result()
    except (ImportError, AttributeError) as error:
        raise _cannot_import("the Dask scheduler", error) from None
    finally:
        probe.cancel()


@dataclass
class _Worker:
    probe: Any  # A Dask future, until the worker has shown that it has the package
    threads: int
    heartbeat: float = 0.0  # The last one, by the scheduler's clock
    silence: float = 0.0  # Seconds

    @property
    def frozen(self) -> bool:
        return self.silence > _SILENT_SECONDS


class _WorkerPool:
    """Which workers may be given chunks. Heartbeats go on during a chunk, however slow it is."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._looked = time.monotonic()
        self._empty_seconds = 0.0
        self._workers: dict[str, _Worker] = {}
        self._demand: Any = None
        self.threads: dict[str, int] = {}  # Of those that are fit for work
        self.frozen: set[str] = set()

    def refresh(self) -> None:
        records = _workers_of(self._client)
        now = time.monotonic()
        # A long gap is a pause of the scheduler or of this process, and no worker's fault.
        elapsed = min(now - self._looked, _SILENT_SECONDS / 4)
        self._looked = now
        self._enrol(records)
        for address, worker in self._workers.items():
            heartbeat = records[address]["last_seen"]
            worker.silence = worker.silence + elapsed if heartbeat == worker.heartbeat else 0.0
            worker.heartbeat = heartbeat
        self._report_frozen()
        self._read_probes()
        self.threads = {
            address: worker.threads
            for address, worker in self._workers.items()
            if worker.probe is None and not worker.frozen
        }
        self._empty_seconds = 0.0 if records else self._empty_seconds + elapsed
        if self._empty_seconds > _WORKER_SECONDS:
            raise CrawlerError(
                f"it has had no worker for {_WORKER_SECONDS} s; start one with `dask worker`"
            )
        # An adaptive cluster starts a worker only when a task is waiting.
        if records:
            self._demand = None
        elif self._demand is None:
            self._demand = self._client.submit(int, pure=False)

    def _enrol(self, records: dict[str, dict[str, Any]]) -> None:
        workers = {}
        for address, record in records.items():
            if address in self._workers:
                workers[address] = self._workers[address]
            else:
                probe = self._client.submit(*_PROBE, workers=[address], pure=False)
                workers[address] = _Worker(probe, record["nthreads"])
        self._workers = workers
        # Wait a little for all, so that the first to answer does not get every chunk.
        new = [worker.probe for worker in self._workers.values() if not worker.heartbeat]
        _wait_until(lambda: all(probe.done() for probe in new), _POLL_SECONDS)

    def _read_probes(self) -> None:
        for address, worker in self._workers.items():
            if worker.probe is None or worker.frozen or not worker.probe.done():
                continue
            try:
                version = worker.probe.result(timeout=_CONNECT_SECONDS)
            except TimeoutError:
                return
            except (ImportError, AttributeError) as error:
                raise _cannot_import(f"the Dask worker {address}", error) from None
            if version != VERSION:
                raise InputError(f"the Dask worker {address} has crawler-env {version}; {_INSTALL}")
            worker.probe = None

    def _report_frozen(self) -> None:
        frozen = {address for address, worker in self._workers.items() if worker.frozen}
        silent = f"has sent no heartbeat for {_SILENT_SECONDS} s, so it is frozen or cut off"
        if frozen and len(frozen) == len(self._workers):
            raise CrawlerError(
                f"every worker {silent}; restart {', '.join(sorted(frozen))} with `dask worker`"
            )
        for address in sorted(frozen - self.frozen):
            logging.getLogger(__name__).warning(
                f"The Dask worker {address} {silent}; restart it. The others take its chunks."
            )
        self.frozen = frozen


class _SubmittedChunk(NamedTuple):
    chunk: int
    workers: frozenset[str]  # Those that may run it


def _wait_until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and not condition():
        time.sleep(0.01)


def _run(
    client: Any, plan: Any, chunks: Sequence[int], work: Work | None
) -> Iterator[tuple[int, Any]]:
    waiting = list(reversed(chunks))
    pool = _WorkerPool(client)
    running: dict[Any, _SubmittedChunk] = {}
    losses: Counter[int] = Counter()
    while waiting or running:
        pool.refresh()
        fit = frozenset(pool.threads)
        for future, (chunk, workers) in list(running.items()):
            # Dask would wait minutes for a frozen worker, and for ever for those that have left.
            frozen = workers & pool.frozen
            if frozen or not workers & fit:
                del running[future]
                future.release()
                waiting.append(chunk)
                if not frozen:
                    losses[chunk] += 1
                if losses[chunk] > _MOST_LOSSES:
                    raise CrawlerError(
                        f"workers died {losses[chunk]} times under chunk {chunk}; "
                        "see their logs, and check their memory limit"
                    )
        while waiting and len(running) < _CHUNKS_PER_THREAD * sum(pool.threads.values()):
            chunk = waiting.pop()
            # Only checked workers: one without the package crashes when it unpickles the task.
            future = client.submit(_work, plan, chunk, VERSION, work, workers=list(fit), pure=False)
            running[future] = _SubmittedChunk(chunk, fit)
        _wait_until(lambda: any(future.done() for future in running), _POLL_SECONDS)
        with suppress(TimeoutError):  # A worker has just died or frozen; the chunk will run again.
            for future in [future for future in running if future.done()]:
                table = future.result(timeout=_CONNECT_SECONDS)
                yield running.pop(future).chunk, table


def chunks_on(
    client: Any, plan: Any, chunks: Sequence[int], work: Work | None = None
) -> Iterator[tuple[int, Any]]:
    """Yield chunks as they finish. Few are in flight, so neither end's memory grows."""
    try:
        if chunks:
            _check_scheduler(client)
            yield from _run(client, plan, chunks, work)
    except InputError:
        raise
    except (Exception, asyncio.CancelledError, concurrent.futures.CancelledError) as error:
        raise CrawlerError(
            f"the cluster failed ({str(error) or type(error).__name__}). Finished work is kept, "
            "so run it again to resume"
        ) from None
