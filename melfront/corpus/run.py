"""The extraction run: list the items, skip what is done, hand out the rest, and write the index."""

import contextlib
import os
import re
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn

from melfront.audio.decoding import MAX_CHANNELS
from melfront.config.checks import one_of, optional, whole
from melfront.corpus.blocks import statistics
from melfront.corpus.inputs import items_of
from melfront.corpus.items import Item
from melfront.corpus.shard import Settings, batcher
from melfront.corpus.store import folder
from melfront.corpus.store.folder import Entry
from melfront.corpus.store.formats import FORMATS, MatrixFormat
from melfront.corpus.store.journal import Journal
from melfront.corpus.workers import Cluster, Processes, available_cores, run_shards
from melfront.layers.mfcc import MFCC
from melfront.layers.pipeline import split_stages
from melfront.storage import to_json

PathLike = str | os.PathLike[str]
_SHARD_ITEMS, _SHARD_BYTES = 256, 1 << 26  # about the most work that a kill can undo, for each worker


@dataclass
class Summary:
    """How a run stands."""

    written: int = 0
    skipped: int = 0  # done by an earlier run
    failures: list[tuple[str, str]] = field(default_factory=list)  # (source, cause)
    hours: float = 0.0  # of the audio behind what this run wrote
    fraction: float = 0.0  # of this run's work, by the sources' size

    def _fail(self, item: Item, cause: str) -> None:
        named = item.is_command or item.offset or Path(item.id).name != Path(item.source).stem
        self.failures.append((f"{item.source} ({item.id})" if named else item.source, cause))


def _check_device(device: str | torch.device, is_local: bool) -> str:
    try:
        parsed = torch.device(device)
        if is_local:
            torch.zeros(1, device=parsed).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"device={str(device)!r} cannot be used: {str(error).splitlines()[0]}") from None
    return str(parsed)


def _list_items(inputs: list[Path], journal: Journal, summary: Summary, file_format: str, allow_pipes: bool) -> None:
    for path in inputs:
        origin, count = os.path.abspath(path), 0
        for count, item in enumerate(items_of(path), 1):  # noqa: B007 (read below)
            if file_format == "ark":
                item = item._replace(id=re.sub(r"\s", "_", item.id))  # a key is one word
            refusal = "it is a shell command, which runs only with --allow-pipes" * (
                item.is_command and not allow_pipes
            )
            if problem := refusal or folder.name_problem(item.id) or journal.want(item, origin):
                summary._fail(item, problem)
        if not count:
            summary.failures.append((origin, "it holds no audio files"))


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


def _compute(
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
                summary._fail(item, cause)
            progress(summary)
            if outcome.stopped_by:
                raise outcome.stopped_by
    finally:
        if workers:
            workers.close()


def _publish(journal: Journal, out: Path, matrices: MatrixFormat, cmvn_stats: bool) -> None:
    if matrices.name == "ark":
        folder.write_scp(out, journal.entries())
        used = {entry.file for entry in journal.entries()}
        for archive in (out / folder.ARCHIVES).glob("?" * 32 + ".ark"):
            if archive.relative_to(out).as_posix() not in used:  # from a killed run, or wholly redone
                archive.unlink()
    if cmvn_stats and next(journal.entries(), None):
        step = 1 << 16
        pieces = (
            matrices.read(out / entry.file, entry.start, min(step, entry.frames - first), entry.columns, first)
            for entry in journal.entries()
            for first in range(0, max(entry.frames, 1), step)
        )
        folder.write_statistics(out, statistics(pieces))
    folder.write_index(out, journal.entries())


@contextlib.contextmanager
def _opened(out: Path, record: dict) -> Iterator[Journal]:
    """The folder, locked and ready for this run."""
    folder.check_usable(out, record)
    out.mkdir(parents=True, exist_ok=True)
    with contextlib.closing(Journal(out)) as journal:
        folder.check_usable(out, record)  # another run may have made it in the meantime
        shutil.rmtree(out / folder.SCRATCH, ignore_errors=True)
        (out / folder.SCRATCH).mkdir(exist_ok=True)
        try:
            yield journal
        finally:
            shutil.rmtree(out / folder.SCRATCH, ignore_errors=True)


def extract(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike,
    module: nn.Module | None = None,
    *,
    format: str = "npy",
    jobs: int = 1,
    device: str | torch.device = "cpu",
    scheduler: str | None = None,
    channel: int | None = None,
    allow_pipes: bool = False,
    cmvn_stats: bool = False,
    progress: Callable[[Summary], None] | None = None,
) -> Summary:
    """Write the features of audio files, folders, manifests and Kaldi data directories to the folder `out`.

    `module` is a front-end or a Pipeline, by default MFCC(16000). Calling again finishes what is left. An item
    that fails is listed in the summary, and the rest go on; an OSError means that `out` cannot be written.
    docs/corpora.md describes the inputs, the options and the folder.
    """
    paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if missing := [str(path) for path in paths if not path.exists()]:
        if len(missing) == len(paths):
            raise ValueError(f"there is no file or folder {', '.join(missing)}")
        paths = [path for path in paths if path.exists()]
    module, out = MFCC(16000) if module is None else module, Path(out).resolve()
    matrices, jobs = MatrixFormat.of(one_of(*FORMATS)("format", format), module), whole(1, 1024)("jobs", jobs)
    channel = optional(whole(0, MAX_CHANNELS - 1))("channel", channel)
    settings = Settings(
        to_json(module), out, matrices, _check_device(device, scheduler is None), channel, os.getcwd(), 0
    )
    summary = Summary(failures=[(path, "there is no such file or folder") for path in missing])
    record = folder.new_record(settings.config, format, channel)

    def is_whole(entry: Entry) -> bool:
        path = out / entry.file
        return path.is_file() and path.stat().st_size >= matrices.end(entry.start, entry.frames, entry.columns)

    try:
        with _opened(out, record) as journal:
            _list_items(paths, journal, summary, format, allow_pipes)
            summary.skipped = journal.skip_finished(is_whole)
            cmvn_stats = cmvn_stats or (out / folder.STATISTICS).exists()
            if journal.remaining()[0]:
                folder.write_record(out, record)
                for name in (folder.INDEX, folder.SCP, folder.STATISTICS):  # they describe a finished folder
                    (out / name).unlink(missing_ok=True)
                if format == "ark":
                    (out / folder.ARCHIVES).mkdir(exist_ok=True)
                _compute(journal, settings, summary, jobs, scheduler, progress or (lambda _: None))
            if (out / folder.RECORD).exists():
                _publish(journal, out, matrices, cmvn_stats)
    except sqlite3.Error as error:
        raise OSError(f"cannot update {out / folder.JOURNAL} (is the disk full?): {error}") from None
    summary.fraction = 1.0
    return summary
