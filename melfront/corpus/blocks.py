"""Features of a long recording in bounded memory.

A stream does the work. A setting that needs the whole clip is first measured in a pass of its own, and then
replaced by a constant that has the same effect: top_db by a floor, a clip's statistics by fixed ones. A fixed
duration is applied to the audio.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.config.plan import without_duration
from melfront.corpus.writer import finite_features
from melfront.layers.cmvn import CMVN, with_statistics
from melfront.layers.compression import LogCompression
from melfront.layers.front_end import FrontEnd
from melfront.layers.mfcc import MelSpectrogram
from melfront.layers.pipeline import Pipeline, split_stages
from melfront.layers.presets import without_band_warning
from melfront.portable import chain
from melfront.streaming import Stream

Audio = Callable[[], Iterator[np.ndarray]]  # reads the recording from its start
_SILENT_BLOCK = 1 << 20


class _Bins(MelSpectrogram):
    """The spectrum itself, which is what top_db sees under log_first."""

    def excerpt(self, samples: Tensor) -> Tensor:
        window, plan = self.stft.window_for(samples), without_duration(self.plan)
        return chain.features(samples[None], None, window, None, None, plan)[0]


def first_samples(blocks: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    for block in blocks:
        yield block[:count]
        if (count := count - len(block)) <= 0:
            return


def _with_duration(audio: Audio, count: int) -> Iterator[np.ndarray]:
    for block in first_samples(audio(), count):
        count -= len(block)
        yield block
    yield from (np.zeros(min(_SILENT_BLOCK, count - done), np.float32) for done in range(0, count, _SILENT_BLOCK))


def _variant(front_end: FrontEnd, kind: Any, **changes: Any) -> FrontEnd:
    config = front_end.config
    options = config.options() if type(front_end) is kind else config.stft.options() | config.filterbank.options()
    with without_band_warning():  # the caller has seen it
        result = kind(**options | changes, backend=front_end.backend)
    result.load_state_dict(front_end.state_dict())
    return result.to(front_end.stft.window.device)


def _stream(front_end: FrontEnd, stages: list[nn.Module], audio: Audio) -> Iterator[np.ndarray]:
    """(frames, rows) pieces."""
    device = front_end.stft.window.device
    stream = Stream(Pipeline(front_end, *stages).to(device).eval())
    for block in audio():
        yield stream.push(torch.from_numpy(block).to(device)).t().cpu().numpy()
    yield stream.flush().t().cpu().numpy()


def _peak(pieces: Iterator[np.ndarray]) -> float:
    return max((float(piece.max()) for piece in finite_features(pieces) if piece.size), default=0.0)


def _as_floor(config: Any, peak: float) -> dict[str, Any]:
    floor = max(config.log_floor, (peak + config.log_offset) * 10 ** (-config.top_db / 10))
    return {"top_db": None, "log_floor": min(floor, 1e30)}


def _fixed_front_end(front_end: FrontEnd, audio: Audio) -> tuple[FrontEnd, list[nn.Module]]:
    log, energy, kind = front_end.config.compression, front_end.config.energy, type(front_end)
    if log is not None and log.top_db is not None:
        linear = _variant(front_end, _Bins if log.log_first else MelSpectrogram)
        front_end = _variant(front_end, kind, **_as_floor(log, _peak(_stream(linear, [], audio))))
    if energy.energy is None or energy.energy_top_db is None:
        return front_end, []
    row, plain = (
        0 if front_end.plan.energy_first else -1,
        _variant(front_end, kind, energy_top_db=None, energy_silence=None),
    )
    peak = _peak(piece[:, row] for piece in _stream(plain, [], audio))
    floor = max(energy.energy_floor, math.exp(peak) * 10 ** (-energy.energy_top_db / 10))
    mean, std, scale = np.zeros(plain.n_features), np.ones(plain.n_features), max(energy.energy_scale, 1e-20)
    mean[row], std[row] = peak - 1 / scale, 1 / scale  # 1 - scale (peak - e)
    return _variant(plain, kind, energy_floor=floor), [CMVN(mean=mean, std=std)]


def statistics(pieces: Iterator[np.ndarray]) -> np.ndarray:
    """Kaldi's CMVN statistics of (frames, rows) pieces, as `CMVN.from_statistics` takes them."""
    table: Any = 0
    for piece in pieces:
        values = piece.astype(np.float64)
        table = table + np.array([[*values.sum(0), len(values)], [*np.square(values).sum(0), 0]])
    return table


def _fixed_stages(
    front_end: FrontEnd, stages: list[nn.Module], later: list[nn.Module], audio: Audio
) -> list[nn.Module]:
    for stage in later:
        if isinstance(stage, LogCompression) and stage.config.top_db is not None:
            floor = _as_floor(stage.config, _peak(_stream(front_end, stages, audio)))
            stage = LogCompression(**stage.config.options() | floor)
        elif isinstance(stage, CMVN) and not stage.window and stage.config.mean is None:
            pieces = finite_features(_stream(front_end, stages, audio))
            table = statistics(piece[:, : stage.rows or None] for piece in pieces)
            stage = with_statistics(stage, table) if table[0, -1] else nn.Identity()
        stages = [*stages, stage]
    return stages


def features_in_blocks(module: Any, audio: Audio, size: int) -> Iterator[np.ndarray]:
    """The module's features of the whole recording, as consecutive (frames, rows) pieces, `size` samples at a time."""
    front_end, later = split_stages(module)
    duration, samples, frames = front_end.config.stft.duration_samples, 0, 0

    def blocks() -> Iterator[np.ndarray]:
        nonlocal samples
        samples = 0
        for block in _with_duration(audio, duration) if duration else audio():
            samples += len(block)
            yield from (block[start : start + size] for start in range(0, len(block), size))

    if duration:
        front_end = _variant(front_end, type(front_end), duration=None)
    front_end, stages = _fixed_front_end(front_end, blocks)
    for piece in _stream(front_end, _fixed_stages(front_end, stages, later, blocks), blocks):
        # As in a batch, padding that `frame_lengths` does not count is no part of the item.
        yield piece[: int(module.frame_lengths(torch.tensor([samples]))) - frames]
        frames += len(piece)
