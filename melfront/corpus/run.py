"""The extraction run: list the items, skip what is done, hand out the rest, and write the index."""

import contextlib
import os
import re
import shutil
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import torch
from torch import nn

from melfront.audio import MAX_CHANNELS
from melfront.config.checks import one_of, optional, whole
from melfront.corpus.blocks import statistics
from melfront.corpus.compute import check_device, compute
from melfront.corpus.inputs import items_of
from melfront.corpus.shard import Settings
from melfront.corpus.store import folder
from melfront.corpus.store.folder import Entry
from melfront.corpus.store.formats import FORMATS, MatrixFormat
from melfront.corpus.store.journal import Journal
from melfront.corpus.summary import Summary
from melfront.layers.mfcc import MFCC
from melfront.storage import to_json

PathLike = str | os.PathLike[str]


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
                summary.fail(item, problem)
        if not count:
            summary.failures.append((origin, "it holds no audio files"))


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
        to_json(module), out, matrices, check_device(device, scheduler is None), channel, os.getcwd(), 0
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
                compute(journal, settings, summary, jobs, scheduler, progress or (lambda _: None))
            if (out / folder.RECORD).exists():
                _publish(journal, out, matrices, cmvn_stats)
    except sqlite3.Error as error:
        raise OSError(f"cannot update {out / folder.JOURNAL} (is the disk full?): {error}") from None
    summary.fraction = 1.0
    return summary
