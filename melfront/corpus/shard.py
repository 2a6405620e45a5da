"""A worker's job: decode, compute and write a list of items. A file gets its final name only when it is whole."""

import collections
import contextlib
import errno
import functools
import os
import uuid
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import torch

from melfront.audio import AudioError
from melfront.corpus.batches import Batcher
from melfront.corpus.blocks import features_in_blocks
from melfront.corpus.items import Item
from melfront.corpus.sources import Sources
from melfront.corpus.store.folder import ARCHIVES, SCRATCH, Entry
from melfront.corpus.store.formats import MatrixFormat
from melfront.storage import from_json

LONG = 1 << 22  # samples; a longer item goes in blocks
_NAME_ERRORS = (errno.ENAMETOOLONG, errno.ENOTDIR, errno.EISDIR, errno.EEXIST, errno.EINVAL)


class Settings(NamedTuple):
    config: str
    out: Path
    format: MatrixFormat
    device: str
    channel: int | None
    working_folder: str
    decoders: int  # threads that decode ahead; none where other processes already fill the cores


@dataclass
class Outcome:
    written: list[Entry] = field(default_factory=list)
    failed: list[tuple[Item, str]] = field(default_factory=list)
    stopped_by: OSError | None = None  # the output cannot be written at all


@functools.lru_cache(maxsize=4)
def batcher(config: str, device: str) -> Batcher:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller has seen them, on building this same module
        return Batcher(from_json(config).to(device), torch.device(device))


class _Writer:
    """One file an item, or for "ark" one archive for them all."""

    def __init__(self, settings: Settings, outcome: Outcome) -> None:
        self._out, self._format, self._outcome = settings.out, settings.format, outcome
        self._partial = settings.out / SCRATCH / uuid.uuid4().hex
        self._archive: BinaryIO | None = None
        self._archived: list[Entry] = []
        self._folders: set[str] = set()

    def write(self, item: Item, blocks: Iterable[np.ndarray]) -> None:
        try:
            (self._append if self._format.name == "ark" else self._create)(item, blocks)
        except AudioError as error:
            self._outcome.failed.append((item, str(error)))
        except OSError as error:
            if error.errno not in _NAME_ERRORS:
                raise
            self._outcome.failed.append((item, f"its output cannot be named {item.id!r}: {error.strerror}"))

    def _create(self, item: Item, blocks: Iterable[np.ndarray]) -> None:
        name = f"{item.id}.{self._format.name}"
        path = os.path.join(self._out, name)
        if (folder := os.path.dirname(path)) not in self._folders:
            if not Path(folder).resolve().is_relative_to(self._out):
                raise OSError(errno.EINVAL, "a link there leads outside the output folder")
            os.makedirs(folder, exist_ok=True)
            self._folders.add(folder)
        with open(self._partial, "wb") as file:
            shape = self._format.write(file, blocks)
        os.replace(self._partial, path)
        self._outcome.written.append(Entry(item.id, item.source, *shape, name, 0))

    def _append(self, item: Item, blocks: Iterable[np.ndarray]) -> None:
        self._archive = file = self._archive or self._partial.open("wb")
        before, name = file.tell(), f"{ARCHIVES}/{self._partial.name}.ark"
        start = before + file.write(os.fsencode(item.id) + b" ")
        try:
            self._archived.append(Entry(item.id, item.source, *self._format.write(file, blocks), name, start))
        except AudioError:
            file.truncate(file.seek(before))
            raise

    def finish(self) -> None:
        if self._archive and self._archived:
            self._archive.close()
            os.replace(self._partial, self._out / self._archived[0].file)
            self._outcome.written += self._archived

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            if self._archive:
                self._archive.close()
        self._partial.unlink(missing_ok=True)


def _clip(sources: Sources, item: Item) -> np.ndarray | AudioError | None:
    """The item's samples, or why there are none; None if it is long."""
    blocks, count = [], 0
    try:
        for block in sources.blocks(item):
            blocks.append(block)
            if (count := count + len(block)) > LONG:
                return None
    except AudioError as error:
        return error
    return blocks[0] if len(blocks) == 1 else np.concatenate([np.zeros(0, np.float32), *blocks])


def _clips(sources: Sources, items: list[Item], decoders: int) -> Iterator[np.ndarray | AudioError | None]:
    if not decoders:
        yield from (_clip(sources, item) for item in items)
        return
    with ThreadPoolExecutor(decoders) as pool:
        ahead: collections.deque[Future] = collections.deque()
        for item in items:
            ahead.append(pool.submit(_clip, sources, item))
            if len(ahead) > 4 * decoders:
                yield ahead.popleft().result()
        yield from (future.result() for future in ahead)


def process(settings: Settings, items: list[Item]) -> Outcome:
    runner, outcome = batcher(settings.config, settings.device), Outcome()
    sources = Sources(settings.out / SCRATCH, runner.module.sample_rate, settings.channel, settings.working_folder)
    writer, held, n_held = _Writer(settings, outcome), list[tuple[Item, np.ndarray]](), 0

    def in_blocks(item: Item) -> Iterator[np.ndarray]:
        yield from features_in_blocks(runner.module, functools.partial(sources.blocks, item))

    def write_held() -> None:
        for index, matrix in runner.features([clip for _, clip in held]):
            writer.write(held[index][0], in_blocks(held[index][0]) if matrix is None else [matrix])
        held.clear()

    try:
        for item, clip in zip(items, _clips(sources, items, settings.decoders)):
            if isinstance(clip, AudioError):
                outcome.failed.append((item, str(clip)))
            elif clip is None:
                writer.write(item, in_blocks(item))
            else:
                held.append((item, clip))
                if (n_held := n_held + len(clip)) >= runner.capacity:
                    write_held()
                    n_held = 0
        write_held()
        writer.finish()
    except OSError as error:
        outcome.stopped_by = error
    finally:
        writer.discard()
        sources.close()
    return outcome
