"""A worker's job: decode, compute and write a list of items."""

import contextlib
import functools
import itertools
import socket
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from melfront.audio import AudioError
from melfront.audio.decoded import as_floats
from melfront.corpus.batches import Batcher, is_out_of_memory, module_of
from melfront.corpus.blocks import Audio, features_in_blocks, first_samples
from melfront.corpus.clips import Clip, Read, gather, read_ahead
from melfront.corpus.devices import is_gpu
from melfront.corpus.gpu_batches import Results, Upload
from melfront.corpus.items import Item
from melfront.corpus.links import gpu_batcher
from melfront.corpus.resampling import RateChange, Resampler, from_front_end, resampler_of
from melfront.corpus.sources import Sources
from melfront.corpus.store.folder import SCRATCH, Entry
from melfront.corpus.store.formats import MatrixFormat
from melfront.corpus.writer import Writer
from melfront.layers.base import Layer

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
    feeders: tuple[str, ...] = ()  # the names of the processes that feed the GPUs, if the run has started any


@dataclass
class Outcome:
    written: list[Entry] = field(default_factory=list)
    failed: list[tuple[Item, str]] = field(default_factory=list)
    seconds: float = 0.0  # of the audio behind what is written
    cut: list[Entry] = field(default_factory=list)  # of those written, the ones whose end the module drops
    stopped_by: OSError | None = None  # the output cannot be written at all


@functools.lru_cache(maxsize=4)
def batcher(config: str, device: str) -> Batcher:
    """What a worker computes with by itself. Beside a GPU that is the CPU, for frame counts and for long items."""
    module = from_front_end(module_of(config)).eval()
    if is_gpu(device):
        device = "cpu"
        for layer in module.modules():
            if isinstance(layer, Layer) and layer.backend in ("cuda", "triton"):
                layer.backend = "auto"
    return Batcher(module.to(device), torch.device(device))


@functools.lru_cache(maxsize=4)
def resampler(config: str) -> Resampler:
    return resampler_of(module_of(config))


@functools.lru_cache(maxsize=4)
def rate_changes(config: str) -> Callable[[int], RateChange]:
    return functools.lru_cache(maxsize=8)(functools.partial(RateChange, module_of(config)))


def warm_up(settings: Settings) -> None:
    """Load the kernels. What goes wrong here is no file's fault."""
    runner = batcher(settings.config, settings.device)
    rate = runner.module.sample_rate
    if is_gpu(settings.device):  # most such runs never need the CPU's kernels
        resampler(settings.config), rate_changes(settings.config)
        return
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
            keep_int16=is_gpu(settings.device),
        )

    def _blocks(self, sources: Sources, item: Item) -> Iterator[np.ndarray]:
        blocks, duration = sources.blocks(item), self._runner.duration
        return first_samples(blocks, duration + 1) if duration else blocks  # one more tells that it is longer

    def _read(self, sources: Sources, item: Item) -> Clip:
        longest = LONG // self._runner.weight
        return gather(self._blocks(sources, item), longest) if self._runner.least <= longest else None

    def _clips(self, read: Callable[[Sources, Item], Read]) -> Generator[Read]:
        if self._settings.decoders:
            return read_ahead(self._items, read, self._new_sources, self._settings.decoders)
        return (read(self._sources, item) for item in self._items)

    def _for_batches(self, read: Callable[[Sources, Item], Read]) -> Generator[tuple[Item, Any]]:
        """The items that can join a batch, each with its clip. On the way, an unreadable item is noted as failed, and
        a long one is written in blocks."""
        with contextlib.closing(self._clips(read)) as clips:
            for item, clip in zip(self._items, clips):
                if isinstance(clip, AudioError):
                    self._outcome.failed.append((item, str(clip)))
                elif clip is None:
                    self._write_in_blocks(item, functools.partial(self._blocks, self._sources, item))
                else:
                    yield item, clip

    def _write_all(self) -> None:
        held: list[tuple[Item, np.ndarray]] = []
        held_samples = 0
        with contextlib.closing(self._for_batches(self._read)) as clips:
            for item, clip in clips:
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


class _GpuShard(_Shard):
    """Batches go to a GPU's feeder. An item that is too long for one goes in blocks, on this worker's own core."""

    def _write_all(self) -> None:
        settings = self._settings
        with (
            gpu_batcher(settings.config, settings.device, settings.feeders, self._runner) as gpu,
            contextlib.closing(self._for_batches(self._read_upload)) as clips,
        ):
            for _, clip in clips:
                self._write_results(gpu.add(clip))
            self._write_results(gpu.finish())

    def _read_upload(self, sources: Sources, item: Item) -> Upload | AudioError | None:
        try:
            return self._upload(item, *sources.native_blocks(item))
        except Exception as error:
            if isinstance(fault := sources.fault(error), OSError):
                raise
            return fault

    def _upload(self, item: Item, rate: int, blocks: Iterator[np.ndarray]) -> Upload | AudioError | None:
        runner, change = self._runner, rate_changes(self._settings.config)(rate)
        if not change and rate != runner.module.sample_rate:  # the chain has no Resample
            blocks, rate = self._resampled(blocks, rate), runner.module.sample_rate
        if runner.duration:
            blocks = first_samples(blocks, change.inputs_for_first(runner.duration + 1))
        longest = LONG // runner.weight
        samples = gather(blocks, LONG if change else longest) if runner.least <= longest else None
        if not isinstance(samples, np.ndarray):
            return samples
        length = change.outputs(len(samples))
        if length > longest:
            return None
        return Upload(item, samples, rate, min(length, runner.duration + 1) if runner.duration else length)

    def _resampled(self, blocks: Iterable[np.ndarray], rate: int) -> Iterator[np.ndarray]:
        return resampler(self._settings.config)(map(as_floats, blocks), rate, self._runner.module.sample_rate)

    def _write_results(self, results: Results) -> None:
        for clip, matrix in results:
            if matrix is None:
                self._write_in_blocks(clip.item, functools.partial(self._resampled, [clip.samples], clip.rate))
            else:
                self._samples[clip.item.id] = clip.length
                self._write(clip.item, iter([matrix]))


def process(settings: Settings, items: list[Item]) -> Outcome:
    if not (settings.out / SCRATCH).is_dir():
        return Outcome(stopped_by=OSError(f"a worker on {socket.gethostname()} cannot see the folder {settings.out}"))
    return (_GpuShard if is_gpu(settings.device) else _Shard)(settings, items).run()
