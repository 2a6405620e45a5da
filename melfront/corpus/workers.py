"""Where shards run: in this process, or on workers. A crash is traced to the item that causes it."""

import os
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Protocol

from melfront.corpus.items import Item
from melfront.corpus.shard import Outcome, Settings, process

Shard = tuple[list[Item], int]  # with its size
_POLL_SECONDS = 2.0


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers(Protocol):
    def width(self) -> int:
        """How many shards can run at once. It raises an OSError once there is no hope of running any."""

    def submit(self, items: list[Item]) -> Future: ...

    def outcome(self, done: Future) -> Outcome | None:
        """None if the worker died."""

    def close(self) -> None: ...


def _finished(workers: Workers, futures: list[Future]) -> set[Future]:
    while not (done := wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done):
        workers.width()  # ends a hopeless wait
    return done


def _isolate(workers: Workers, items: list[Item]) -> Iterator[Outcome]:
    """Run a shard that a crash has touched on its own, halving it until the item to blame stands alone."""
    (future,) = _finished(workers, [workers.submit(items)])
    if outcome := workers.outcome(future):
        yield outcome
    elif len(items) == 1:
        yield Outcome(failed=[(items[0], "the worker process died on it")])
    else:
        yield from _isolate(workers, items[: len(items) // 2])
        yield from _isolate(workers, items[len(items) // 2 :])


def run_shards(workers: Workers | None, settings: Settings, shards: Iterator[Shard]) -> Iterator[tuple[Outcome, int]]:
    """Each shard's outcome with its size, as they finish. Only a few are in flight, however many there are."""
    if workers is None:
        yield from ((process(settings, items), size) for items, size in shards)
        return
    running: dict[Future, Shard] = {}
    suspects: list[Shard] = []
    while True:
        room = 2 * workers.width()
        while not suspects and len(running) < room and (shard := next(shards, None)):
            running[workers.submit(shard[0])] = shard
        if not running:
            return
        for future in _finished(workers, list(running)):
            items, size = running.pop(future)
            if outcome := workers.outcome(future):
                yield outcome, size
            else:
                suspects.append((items, size))
        while suspects and not running:
            items, size = suspects.pop()
            yield from ((outcome, 0) for outcome in _isolate(workers, items))
            yield Outcome(), size
