"""Decoding a shard's items into memory, on threads that work ahead if there are cores for them."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from melfront.audio import AudioError
from melfront.corpus.items import Item
from melfront.corpus.sources import Sources

Clip = np.ndarray | AudioError | None  # the samples, or why there are none, or None if they are too many
Read = TypeVar("Read")
_RUN_SECONDS = 30


def gather(blocks: Iterator[np.ndarray], longest: int) -> Clip:
    parts, count = [], 0
    try:
        for block in blocks:
            parts.append(block)
            if (count := count + len(block)) > longest:
                return None
    except AudioError as error:
        return error
    return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.zeros(0, np.float32)])


def _read_in_order(item: Item) -> Any:
    """Equal for items that are cheap only when one thread reads them in turn."""
    return item.recording if item.member and item.member.kind in ("bytes", "ark") else item.source


def _runs(items: list[Item]) -> Iterator[list[Item]]:
    """Handing a short segment to a thread costs as much as cutting it, so those of a recording go several at once."""
    for _, group in itertools.groupby(items, _read_in_order):
        run, seconds = [], 0.0
        for item in group:
            run.append(item)
            seconds += _RUN_SECONDS if item.rough_seconds is None else item.rough_seconds
            if seconds >= _RUN_SECONDS:
                yield run
                run, seconds = [], 0.0
        if run:
            yield run


def read_ahead(
    items: list[Item], read: Callable[[Sources, Item], Read], new_sources: Callable[[], Sources], threads: int
) -> Generator[Read]:
    def read_run(sources: Sources, run: list[Item]) -> list[Read]:
        return [read(sources, item) for item in run]

    with contextlib.ExitStack() as stack:
        lanes: list[tuple[ThreadPoolExecutor, Sources]] = []
        for _ in range(min(threads, len(items))):
            lanes.append((ThreadPoolExecutor(1), stack.enter_context(contextlib.closing(new_sources()))))
            stack.callback(lanes[-1][0].shutdown, cancel_futures=True)
        turns: dict[Any, int] = {}
        ahead: collections.deque[Future[list[Read]]] = collections.deque()
        for run in _runs(items):
            thread, sources = lanes[turns.setdefault(_read_in_order(run[0]), len(turns)) % len(lanes)]
            ahead.append(thread.submit(read_run, sources, run))
            if len(ahead) > 4 * threads:
                yield from ahead.popleft().result()
        while ahead:
            yield from ahead.popleft().result()
