"""Chunks of a sweep on a Dask cluster."""

import asyncio
import concurrent.futures
import importlib.util
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from crawler_env.checks import Floats
from crawler_env.errors import CrawlerError, InputError, missing_extra
from crawler_env.studies.chunks import run_chunk
from crawler_env.studies.plan import SweepPlan
from crawler_env.version import VERSION

_CONNECT_SECONDS, _WORKER_SECONDS = 3, 60
_CHUNKS_PER_THREAD = 2


def _work(plan: SweepPlan, chunk: int, version: str) -> Floats:
    if version != VERSION:
        raise InputError(f"a worker has crawler-env {VERSION}; install {version} there")
    return run_chunk(plan, chunk, threads=1)  # Dask runs one task on each of a worker's threads.


@contextmanager
def connected(address: str) -> Iterator[Any]:
    if importlib.util.find_spec("distributed") is None:
        raise missing_extra("A sweep on a cluster", "cluster")
    import distributed

    advice = "start one with `dask scheduler`, and give its address, such as tcp://127.0.0.1:8786"
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"the scheduler is {address!r}; {advice}")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, EOFError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); {advice}"
        ) from None
    try:
        yield client
    finally:
        # Closing after a lost connection logs a traceback, which says less than our own error.
        log = logging.getLogger("distributed.client")
        was_disabled, log.disabled = log.disabled, True
        with suppress(OSError):
            client.close(timeout=_CONNECT_SECONDS)
        log.disabled = was_disabled


def chunks_on(client: Any, plan: SweepPlan, chunks: Sequence[int]) -> Iterator[tuple[int, Floats]]:
    """Yield chunks as they finish. Few are in flight, so neither end's memory grows."""
    waiting, idle_seconds = list(reversed(chunks)), 0
    running: dict[Any, int] = {}
    try:
        while waiting or running:
            threads = sum(client.nthreads().values())
            idle_seconds = 0 if threads else idle_seconds + 1
            if idle_seconds > _WORKER_SECONDS:
                raise CrawlerError(
                    f"it has had no worker for {_WORKER_SECONDS} s; start one with `dask worker`"
                )
            while waiting and len(running) < _CHUNKS_PER_THREAD * max(threads, 1):
                chunk = waiting.pop()
                running[client.submit(_work, plan, chunk, VERSION, pure=False)] = chunk
            deadline = time.monotonic() + 1
            while time.monotonic() < deadline and not any(future.done() for future in running):
                time.sleep(0.01)
            for future in [future for future in running if future.done()]:
                with suppress(
                    TimeoutError
                ):  # Its worker has just died, and Dask will run it again.
                    table = future.result(timeout=_CONNECT_SECONDS)
                    yield running.pop(future), table
    except (Exception, asyncio.CancelledError, concurrent.futures.CancelledError) as error:
        raise CrawlerError(
            f"the cluster failed ({str(error) or type(error).__name__}). Finished chunks are kept, "
            "so run the sweep again to resume"
        ) from None
