"""A worker's job: decode, compute and write a list of items."""

import contextlib
import functools
import itertools
import socket
import warnings
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from melfront.audio import AudioError
from melfront.corpus.batches import Batcher, is_out_of_memory
from melfront.corpus.blocks import Audio, features_in_blocks, first_samples
from melfront.corpus.clips import Clip, gather, read_ahead
from melfront.corpus.items import Item
from melfront.corpus.resampling import Resampler, from_front_end, resampler_of
from melfront.corpus.sources import Sources
from melfront.corpus.store.folder import SCRATCH, Entry
from melfront.corpus.store.formats import MatrixFormat
from melfront.corpus.writer import Writer
from melfront.storage import from_json

LONG = 1 << 22  # samples; a longer item goes in blocks
_SMALLEST_BLOCK = 1 << 10  # samples; with memory for less, an item fails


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
    seconds: float = 0.0  # of the audio behind what is written
    cut: list[Entry] = field(default_factory=list)  # of those written, the ones whose end the module drops
    stopped_by: OSError | None = None  # the output cannot be written at all


def _module(config: str) -> nn.Module:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller has seen them, on building this same module
        return from_json(config)


@functools.lru_cache(maxsize=4)
def batcher(config: str, device: str) -> Batcher:
    return Batcher(from_front_end(_module(config)).to(device).eval(), torch.device(device))


@functools.lru_cache(maxsize=4)
def resampler(config: str) -> Resampler:
    return resampler_of(_module(config))


def warm_up(settings: Settings) -> None:
    """Load the kernels. What goes wrong here is no file's fault."""
    runner = batcher(settings.config, settings.device)
    rate = runner.module.sample_rate
    list(resampler(settings.config)(iter([np.zeros(256, np.float32)]), 2 * rate, rate))
    if runner.least <= runner.capacity:
        list(runner.features([np.zeros(min(1 << 16, runner.capacity), np.float32)]))


def _by_channel(items: list[Item]) -> list[Item]:
    """Within each recording, which is then decoded once for each channel that a manifest names."""
    recordings = (group for _, group in itertools.groupby(items, lambda item: item.recording))
    return [item for group in recordings for item in sorted(group, key=lambda item: item.channel or 0)]


class _Shard:
    def __init__(self, settings: Settings, items: list[Item]) -> None:
        self._settings, self._items = settings, _by_channel(items)
        self._runner = batcher(settings.config, settings.device)
        self._sources, self._writer = self._new_sources(), Writer(settings.out, settings.format)
        self._outcome = Outcome(self._writer.written)
        self._samples: dict[str, int] = {}  # by id

    def run(self) -> Outcome:
        try:
            self._write_all()
            self._writer.finish()
        except OSError as error:
            self._outcome.stopped_by = error
        finally:
            self._writer.discard()
            with contextlib.suppress(OSError):  # closing a scratch file tries again to write what did not fit
                self._sources.close()
        lengths = [self._samples[entry.id] for entry in self._outcome.written]
        self._outcome.seconds = sum(lengths) / self._runner.module.sample_rate
        self._outcome.cut = list(itertools.compress(self._outcome.written, self._runner.is_cut(lengths)))
        return self._outcome

    def _new_sources(self) -> Sources:
        settings, rate = self._settings, self._runner.module.sample_rate
        return Sources(
            self._items,
            rate,
            settings.channel,
            settings.out / SCRATCH,
            settings.working_folder,
            resampler(settings.config),
        )

    def _blocks(self, sources: Sources, item: Item) -> Iterator[np.ndarray]:
        blocks, duration = sources.blocks(item), self._runner.duration
        return first_samples(blocks, duration + 1) if duration else blocks  # one more tells that it is longer

    def _read(self, sources: Sources, item: Item) -> Clip:
        longest = LONG // self._runner.weight
        return gather(self._blocks(sources, item), longest) if self._runner.least <= longest else None

    def _clips(self) -> Generator[Clip]:
        if self._settings.decoders:
            return read_ahead(self._items, self._read, self._new_sources, self._settings.decoders)
        return (self._read(self._sources, item) for item in self._items)

    def _write_all(self) -> None:
        held: list[tuple[Item, np.ndarray]] = []
        held_samples = 0
        with contextlib.closing(self._clips()) as clips:
            for item, clip in zip(self._items, clips):
                if isinstance(clip, AudioError):
                    self._outcome.failed.append((item, str(clip)))
                elif clip is None:
                    self._write_in_blocks(item, functools.partial(self._blocks, self._sources, item))
                else:
                    held.append((item, clip))
                    if (held_samples := held_samples + len(clip)) >= self._runner.capacity:
                        self._write_batches(held)
                        held, held_samples = [], 0
        self._write_batches(held)

    def _write_batches(self, held: list[tuple[Item, np.ndarray]]) -> None:
        for index, matrix in self._runner.features([clip for _, clip in held]):
            item, clip = held[index]
            if matrix is None:
                self._write_in_blocks(item, functools.partial(iter, [clip]))
            else:
                self._samples[item.id] = len(clip)
                self._write(item, iter([matrix]))

    def _write_in_blocks(self, item: Item, audio: Audio) -> None:
        size = max(self._runner.capacity, _SMALLEST_BLOCK)

        def counted() -> Iterator[np.ndarray]:
            self._samples[item.id] = 0
            for block in audio():
                self._samples[item.id] += len(block)
                yield block

        while True:
            try:
                return self._write(item, features_in_blocks(self._runner.module, counted, size))
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
            if (size := size // 4) < _SMALLEST_BLOCK:
                return self._outcome.failed.append((item, "there is not enough memory for it with these settings"))

    def _write(self, item: Item, blocks: Iterator[np.ndarray]) -> None:
        try:
            self._writer.write(item, blocks)
        except ValueError as error:
            self._outcome.failed.append((item, str(error)))


def process(settings: Settings, items: list[Item]) -> Outcome:
    if not (settings.out / SCRATCH).is_dir():
        return Outcome(stopped_by=OSError(f"a worker on {socket.gethostname()} cannot see the folder {settings.out}"))
    return _Shard(settings, items).run()
