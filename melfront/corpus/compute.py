"""Cutting a run's work into shards, handing them to workers, and recording what comes back."""

from collections.abc import Callable, Iterator

import numpy as np
import torch

from melfront.corpus.items import Item
from melfront.corpus.shard import Settings, batcher
from melfront.corpus.store.journal import Journal
from melfront.corpus.summary import Summary
from melfront.corpus.workers import Cluster, Processes, available_cores, run_shards
from melfront.layers.pipeline import split_stages

_SHARD_ITEMS, _SHARD_BYTES = 256, 1 << 26  # about the most work that a kill can undo, for each worker


def check_device(device: str | torch.device, is_local: bool) -> str:
    try:
        parsed = torch.device(device)
        if is_local:
            torch.zeros(1, device=parsed).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device={str(device)!r} cannot be used: {str(error).splitlines()[0]}") from None
    return str(parsed)


def _shards(journal: Journal, width: int) -> Iterator[tuple[list[Item], int]]:
    count, total = journal.remaining()
    most_items, most_bytes = min(_SHARD_ITEMS, -(-count // (4 * width))), min(_SHARD_BYTES, total // (4 * width) + 1)
    items, size = [], 0
    for item, item_size in journal.pending():
        items.append(item)
        size += item_size + 1
        if len(items) >= most_items or size >= most_bytes:
            yield items, size
            items, size = [], 0
    if items:
        yield items, size


def compute(
    journal: Journal, settings: Settings, summary: Summary, jobs: int, scheduler: str | None,
    progress: Callable[[Summary], None],
) -> None:  # fmt: skip
    count, size = journal.remaining()
    workers: Processes | Cluster | None = None
    if scheduler is not None:
        workers = Cluster(scheduler)
    elif settings.device == "cpu" and min(jobs, count) > 1:
        list(batcher(settings.config, "cpu").features([np.zeros(1 << 16, np.float32)]))  # compile once, then fork
        workers = Processes(min(jobs, count))
    if settings.device != "cpu" or (workers is None and available_cores() > 1):
        settings = settings._replace(decoders=jobs)
    front_end = split_stages(batcher(settings.config, "cpu").module)[0]
    hours_per_frame = front_end.stft.hop_length / front_end.sample_rate / 3600
    try:
        for outcome, done in run_shards(workers, settings, _shards(journal, workers.width() if workers else 1)):
            journal.record(outcome.written)
            summary.written += len(outcome.written)
            summary.hours += hours_per_frame * sum(entry.frames for entry in outcome.written)
            summary.fraction += done / (size + count)
            for item, cause in outcome.failed:
                summary.fail(item, cause)
            progress(summary)
            if outcome.stopped_by:
                raise outcome.stopped_by
    finally:
        if workers:
            workers.close()
