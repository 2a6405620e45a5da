"""Cutting a run's work into shards, handing them to workers, and recording what comes back."""

import contextlib
from collections.abc import Callable, Iterator

from melfront.corpus.cluster import Cluster
from melfront.corpus.devices import gpus_of, is_gpu
from melfront.corpus.items import Item, Summary
from melfront.corpus.processes import Feeders, Processes, can_have_children, usable_processes
from melfront.corpus.shard import Settings, warm_up
from melfront.corpus.store.journal import Journal
from melfront.corpus.workers import Shard, Workers, available_cores, run_shards
from melfront.messages import warn

_SHARD_ITEMS, _SHARD_BYTES = 256, 1 << 26  # about the most work that a kill can undo, for each worker


def _shards(journal: Journal, width: int) -> Iterator[Shard]:
    """A recording's segments stay together, so that it is decoded once."""
    count, total = journal.remaining()
    most_items, most_bytes = min(_SHARD_ITEMS, -(-count // (4 * width))), min(_SHARD_BYTES, total // (4 * width) + 1)
    items: list[Item] = []
    size = 0
    for item, item_size in journal.pending():
        if items and (len(items) >= most_items or size >= most_bytes) and item.recording != items[-1].recording:
            yield items, size
            items, size = [], 0
        items.append(item)
        size += item_size + 1
    if items:
        yield items, size


def _start(
    settings: Settings, jobs: int, scheduler: str | None, items: int, stack: contextlib.ExitStack
) -> tuple[Settings, Workers | None]:
    """The workers, which `stack` will stop, or None if this process does the work."""
    with_threads = settings._replace(decoders=jobs)
    workers: Workers
    if scheduler is not None:
        workers = Cluster(settings if settings.device == "cpu" else with_threads, scheduler)
    elif is_gpu(settings.device) and can_have_children():
        gpus = gpus_of(settings.device)[:items]
        feeders = stack.enter_context(contextlib.closing(Feeders(settings.config, gpus)))
        warm_up(settings)
        processes = min(usable_processes(max(jobs, len(gpus))), items)
        workers = Processes(settings._replace(feeders=feeders.names), processes)
    else:
        warm_up(settings)  # compile once, then fork
        processes = min(usable_processes(jobs), items) if settings.device == "cpu" else 1
        if processes == 1:
            return with_threads if settings.device != "cpu" or available_cores() > 1 else settings, None
        workers = Processes(settings, processes)
    stack.callback(workers.close)
    return settings, workers


def compute(
    journal: Journal, settings: Settings, summary: Summary, jobs: int, scheduler: str | None,
    progress: Callable[[Summary], None],
) -> None:  # fmt: skip
    count, size = journal.remaining()
    cut, example = 0, ""
    with contextlib.ExitStack() as stack:
        settings, workers = _start(settings, jobs, scheduler, count, stack)
        for outcome, done in run_shards(workers, settings, _shards(journal, workers.width() if workers else 1)):
            journal.record(outcome.written)
            summary.written += len(outcome.written)
            if outcome.cut:
                cut, example = cut + len(outcome.cut), outcome.cut[0].id
            summary.hours += outcome.seconds / 3600
            summary.fraction += done / (size + count)
            for item, cause in outcome.failed:
                summary.fail(item, cause)
            progress(summary)
            if outcome.stopped_by:
                raise outcome.stopped_by
    journal.merge_recorded()
    if cut:
        warn(
            f"the features have a fixed length, so the ends of longer items are dropped ({cut}), such as {example!r}: "
            "list them in segments to keep all"
        )
