"""The extraction run: list the items, skip what is done, hand out the rest, and write the index."""

import os
import sqlite3
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import torch
from torch import nn

from melfront.audio import MAX_CHANNELS
from melfront.config.checks import one_of, optional, whole
from melfront.corpus.compute import compute
from melfront.corpus.devices import check_device
from melfront.corpus.inputs import Reading
from melfront.corpus.inputs.archives import release_cursors
from melfront.corpus.inputs.columns import parse_columns
from melfront.corpus.items import Summary
from melfront.corpus.listing import Listing
from melfront.corpus.shard import Settings
from melfront.corpus.store import folder
from melfront.corpus.store.folder import Entry
from melfront.corpus.store.formats import DTYPES, FORMATS, MatrixFormat
from melfront.corpus.store.index import write_index
from melfront.corpus.store.journal import Journal
from melfront.corpus.store.opening import begin_writing, opened
from melfront.corpus.store.origins import Origins
from melfront.corpus.store.own_files import OwnFiles
from melfront.deleting import Stored, by_name, delete
from melfront.layers.cmvn import statistics
from melfront.layers.mfcc import MFCC
from melfront.messages import warn
from melfront.storage import to_json

PathLike = str | os.PathLike[str]


def _warn_of(entries: Iterable[Entry], what: str) -> int:
    count, names = 0, []
    for count, entry in enumerate(entries, 1):
        names += [repr(entry.id)] if count <= 5 else []
    if count:
        warn(f"{what}: {', '.join(names)}" + (f" and {count - 5} more" if count > 5 else ""))
    return count


def _settle_unlisted(journal: Journal, listing: Listing, files: OwnFiles, summary: Summary, prune: bool) -> None:
    """Prune the items that no input lists any more, if asked to, and report those that stay."""
    origins, given = Origins(journal), listing.given
    for origin in origins.with_work_left():
        listing.doubts.setdefault(origin, f"an item of {origin} has failed")
    origins.save_dropped(sure := listing.sure())
    what = "items that their input no longer lists are kept, unless --prune deletes them"
    if prune:
        files.prune(pruned := [*origins.unlisted(sure, given), *origins.lost_for_good(sure, given)])
        summary.pruned = len(pruned)
        doubt = listing.doubts.get(min(listing.unread or listing.doubts, default=""), "an input of theirs is absent")
        what = f"items that their input no longer lists are not pruned, since {doubt}"
    _warn_of(origins.lost(), "missing or damaged features, which these inputs do not list, are left out of the index")
    read = given - listing.unread - listing.empty
    summary.unlisted = _warn_of(origins.unlisted(read, given, origins.absent() if prune else ()), what)


def _publish(journal: Journal, files: OwnFiles, out: Path, matrices: MatrixFormat, cmvn_stats: bool) -> None:
    if matrices.name == "ark":
        folder.write_scp(out, journal.entries())
    has_statistics = files.is_claimed(folder.STATISTICS)  # else a file of that name is the user's
    if not journal.has_entries():
        if has_statistics:
            delete(Stored(out, folder.STATISTICS, os.path.isfile))
    elif cmvn_stats or (has_statistics and (out / folder.STATISTICS).exists()):
        blocks = (
            block
            for entry in journal.entries()
            for block in matrices.read_blocks(out / entry.file, entry.start, entry.frames, entry.columns, 1 << 16)
        )
        files.claim([folder.STATISTICS])
        folder.write_statistics(out, statistics(blocks))
    write_index(out, journal.index_rows())
    delete(Stored(out, folder.UNFINISHED, by_name))


def _paths(inputs: PathLike | Iterable[PathLike]) -> list[Path]:
    paths = [Path(path) for path in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if paths and not any(path.exists() for path in paths):
        raise ValueError(f"there is no file or folder {', '.join(map(str, paths))}")
    return paths


def extract(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike,
    module: nn.Module | None = None,
    *,
    format: str = "npy",
    dtype: str = "float32",
    jobs: int = 1,
    device: str | torch.device = "cpu",
    scheduler: str | None = None,
    channel: int | None = None,
    allow_pipes: bool = False,
    cmvn_stats: bool = False,
    progress: Callable[[Summary], None] | None = None,
    root: PathLike | None = None,
    columns: str | Mapping[str, str | int | None] | None = None,
    prune: bool = False,
) -> Summary:
    """Write the features of audio files, folders, manifests, shards and Kaldi data directories to the folder `out`.

    `module` is a front-end or a Pipeline, by default MFCC(16000). Calling again finishes what is left. An item
    that fails is listed in the summary, and the rest go on; an OSError means that `out` cannot be written.
    `dtype="float16"` halves a folder of npy files. A manifest's other columns are stored as the items' labels.

    `jobs` counts the worker processes. `device` may name several GPUs, as "cuda:0,cuda:1" or "cuda:all".

    `root` is the folder that a manifest's relative paths start from. `columns` names a table's columns, as in
    {"path": "recording", "start": "begin:ms"}. `prune` deletes the items that these inputs once listed, and that
    no input lists any more. docs/corpora.md describes the inputs, the options and the folder.

    Each item is stored as a matrix of the shape (frames, rows). FeatureDataset reads it back as (rows, frames).

    >>> summary = melfront.extract("audio", "features", melfront.MFCC(16000))
    >>> summary.written, summary.failures
    (1, [])
    >>> melfront.FeatureDataset("features")["clip"][1].shape
    torch.Size([13, 101])
    >>> melfront.extract("audio", "features", melfront.MFCC(16000)).skipped
    1
    """
    summary, paths = Summary(), _paths(inputs)
    if root is not None and not os.path.isdir(root):
        raise ValueError(f"the root {os.fspath(root)} is not a folder")
    module, out = MFCC(16000) if module is None else module, Path(out).resolve()
    matrices = MatrixFormat.of(one_of(*FORMATS)("format", format), module, one_of(*DTYPES)("dtype", dtype))
    jobs = whole(1, 1024)("jobs", jobs)
    channel = optional(whole(0, MAX_CHANNELS - 1))("channel", channel)
    settings = Settings(
        to_json(module), out, matrices, check_device(device, scheduler is None), channel, os.getcwd(), 0
    )
    reading = Reading(None if root is None else os.path.abspath(root), parse_columns(columns), channel)
    record = folder.new_record(settings.config, matrices, channel)
    try:
        with opened(out, record) as journal:
            files = OwnFiles(out, matrices, journal)
            if cmvn_stats and (out / folder.STATISTICS).exists() and not files.is_claimed(folder.STATISTICS):
                raise ValueError(f"melfront did not write {out / folder.STATISTICS}, and would replace it: move it")
            files.follow_rewritten()
            journal.find_broken(lambda one: matrices.is_whole(f"{out}/{one.file}", one.start, one.frames, one.columns))
            listing = Listing(
                journal, files, summary, reading, out, is_ark=format == "ark", allow_pipes=allow_pipes, prune=prune
            )
            listing.add_all(paths)
            unchanged, absent = journal.skip_finished()
            summary.skipped = unchanged + absent
            if absent:
                warn(f"the audio of finished items is absent ({absent}): their features are kept")
            if journal.remaining()[0]:
                _warn_of(journal.redirected(), "finished items are redone, since their audio now has another path")
                begin_writing(out, journal, record)
                files.claim_wanted()
                compute(journal, settings, summary, jobs, scheduler, progress or (lambda _: None))
            if (out / folder.RECORD).exists():
                _settle_unlisted(journal, listing, files, summary, prune)
                _warn_of(journal.without_frames(), "items are too short for one frame")
                _publish(journal, files, out, matrices, cmvn_stats)
                files.tidy()
    except sqlite3.Error as error:
        raise OSError(f"cannot update {out / folder.JOURNAL} or its temporary files: {error}") from None
    finally:
        release_cursors()
    summary.fraction = 1.0
    return summary
