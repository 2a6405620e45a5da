"""Where shards run: in this process, in a pool of processes, or on a dask cluster."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait as wait_for_handles
from typing import Any

import torch

from melfront.corpus.items import Item
from melfront.corpus.shard import Outcome, Settings, process
from melfront.extras import require


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _start_worker() -> None:
    def leave_with_parent() -> None:
        wait_for_handles([multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
        os._exit(1)

    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=leave_with_parent, daemon=True).start()


class Processes:
    crash: type[Exception] = BrokenProcessPool

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs
        self._pool = self._new_pool()

    def _new_pool(self) -> ProcessPoolExecutor:
        # A forked worker starts with torch imported and the kernel loaded.
        context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        return ProcessPoolExecutor(self._jobs, context, _start_worker)

    def width(self) -> int:
        return self._jobs

    def submit(self, settings: Settings, items: list[Item]) -> Future:
        try:
            return self._pool.submit(process, settings, items)
        except BrokenProcessPool:
            self._pool.shutdown()
            self._pool = self._new_pool()
            return self._pool.submit(process, settings, items)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


class Cluster:
    """dask itself runs a shard again when a worker is lost, and gives up on one that keeps killing them."""

    def __init__(self, address: str) -> None:
        distributed = require("distributed", "dask")
        self.crash = distributed.KilledWorker
        try:
            self._client = distributed.Client(address, set_as_default=False, timeout=15)
        except (OSError, ValueError) as error:
            raise ValueError(f"cannot reach the scheduler at {address}: {error}") from None
        self._executor = self._client.get_executor(pure=False)

    def width(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def submit(self, settings: Settings, items: list[Item]) -> Future:
        return self._executor.submit(process, settings, items)

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._client.close()


def _isolate(workers: Any, settings: Settings, items: list[Item]) -> Iterator[Outcome]:
    """Run a shard that a crash has touched on its own, halving it until the item to blame stands alone."""
    try:
        yield workers.submit(settings, items).result()
    except workers.crash:
        if len(items) == 1:
            yield Outcome(failed=[(items[0], "the worker process died on it")])
        else:
            yield from _isolate(workers, settings, items[: len(items) // 2])
            yield from _isolate(workers, settings, items[len(items) // 2 :])


def run_shards(
    workers: Processes | Cluster | None, settings: Settings, shards: Iterator[tuple[list[Item], int]]
) -> Iterator[tuple[Outcome, int]]:
    """Each shard's outcome with its size, as they finish. Only a few are in flight, however many there are."""
    if workers is None:
        yield from ((process(settings, items), size) for items, size in shards)
        return
    running: dict[Future, tuple[list[Item], int]] = {}
    suspects: list[tuple[list[Item], int]] = []
    while True:
        while not suspects and len(running) < 2 * workers.width() and (shard := next(shards, None)):
            running[workers.submit(settings, shard[0])] = shard
        if not running and not suspects:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            items, size = running.pop(future)
            if isinstance(future.exception(), workers.crash):
                suspects.append((items, size))
            else:
                yield future.result(), size
        while suspects and not running:
            items, size = suspects.pop()
            yield from ((outcome, 0) for outcome in _isolate(workers, settings, items))
            yield Outcome(), size
