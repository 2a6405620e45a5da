"""Cutting a run's work into shards, handing them to workers, and recording what comes back."""

from collections.abc import Callable, Iterator

import torch

from melfront.corpus.cluster import Cluster
from melfront.corpus.items import Item, Summary
from melfront.corpus.processes import Processes, usable_processes
from melfront.corpus.shard import Settings, warm_up
from melfront.corpus.store.journal import Journal
from melfront.corpus.workers import Shard, Workers, available_cores, run_shards
from melfront.messages import warn

_SHARD_ITEMS, _SHARD_BYTES = 256, 1 << 26  # about the most work that a kill can undo, for each worker


def check_device(device: str | torch.device, is_local: bool) -> str:
    try:
        parsed = torch.device(device)
        if is_local:
            torch.zeros(1, device=parsed).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device={str(device)!r} cannot be used: {str(error).splitlines()[0]}") from None
    return str(parsed)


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


def compute(
    journal: Journal, settings: Settings, summary: Summary, jobs: int, scheduler: str | None,
    progress: Callable[[Summary], None],
) -> None:  # fmt: skip
    count, size = journal.remaining()
    processes = min(usable_processes(jobs), count) if settings.device == "cpu" else 1
    if settings.device != "cpu" or (scheduler is None and processes == 1 and available_cores() > 1):
        settings = settings._replace(decoders=jobs)
    workers: Workers | None
    if scheduler is not None:
        workers = Cluster(settings, scheduler)
    else:
        warm_up(settings)  # compile once, then fork
        workers = Processes(settings, processes) if processes > 1 else None
    cut, example = 0, ""
    try:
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
    finally:
        if workers:
            workers.close()
    if cut:
        warn(
            f"the features have a fixed length, so the ends of longer items are dropped ({cut}), such as {example!r}: "
            "list them in segments to keep all"
        )
