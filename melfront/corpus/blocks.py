"""Features of a long recording in bounded memory.

A stream does the work. A setting that needs the whole clip is first measured in a pass of its own, and then
replaced by a constant that has the same effect: top_db by a floor, a clip's statistics by fixed ones. A fixed
duration is applied to the audio.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from melfront.corpus.writer import finite_features
from melfront.layers.energy import EnergyBelowPeak
from melfront.layers.front_end import FrontEnd
from melfront.layers.mfcc import MelSpectrogram
from melfront.layers.pipeline import split_stages
from melfront.layers.presets import without_band_warning
from melfront.streaming import Stream

Audio = Callable[[], Iterator[np.ndarray]]  # reads the recording from its start
Samples = Callable[[], Iterator[Tensor]]  # the same on the module's device, in blocks of a bounded size


def first_samples(blocks: Iterator[np.ndarray], count: int) -> Iterator[np.ndarray]:
    for block in blocks:
        yield block[:count]
        if (count := count - len(block)) <= 0:
            return


def _variant(front_end: FrontEnd, kind: Any, **changes: Any) -> FrontEnd:
    config = front_end.config
    options = config.options() if type(front_end) is kind else config.stft.options() | config.filterbank.options()
    with without_band_warning():  # the caller has seen it
        result = kind(**options | changes, backend=front_end.backend)
    result.load_state_dict(front_end.state_dict())
    return result.to(front_end.stft.window.device).eval()


def _stream(layers: list[nn.Module], samples: Samples) -> Iterator[Tensor]:
    """(rows, frames) pieces."""
    device = next(layers[0].buffers()).device
    model = nn.Sequential(*layers) if len(layers) > 1 else layers[0]
    stream = Stream(model.to(device).eval())
    for block in samples():
        yield stream.push(block)
    yield stream.flush()


def _measured(layers: list[nn.Module], samples: Samples) -> Iterator[Tensor]:
    """The same, for a pass that measures them. One NaN would spoil the whole clip, so it fails at once."""
    return map(torch.from_numpy, finite_features(piece.cpu().numpy() for piece in _stream(layers, samples)))


def _fixed_front_end(front_end: FrontEnd, samples: Samples) -> list[nn.Module]:
    config, kind = front_end.config, type(front_end)
    if config.compression is not None and config.compression.top_db is not None:
        is_on_bins = config.compression.log_first
        linear = front_end.get_submodule("stft") if is_on_bins else _variant(front_end, MelSpectrogram)
        floor = front_end.compression.fixed_for_clip(functools.partial(_measured, [linear], samples)).config.log_floor
        front_end = _variant(front_end, kind, top_db=None, log_floor=floor)
    if config.energy.energy is None or config.energy.energy_top_db is None:
        return [front_end]
    plain = _variant(front_end, kind, energy_top_db=None)
    return [plain, EnergyBelowPeak(front_end.energy_row, _measured([plain], samples))]


def features_in_blocks(module: Any, audio: Audio, size: int) -> Iterator[np.ndarray]:
    """The module's features of the whole recording, as consecutive (frames, rows) pieces, `size` samples at a time."""
    front_end, later = split_stages(module)
    stft, count, frames = front_end.stft, 0, 0
    duration, device = stft.config.duration_samples, stft.window.device

    def samples() -> Iterator[Tensor]:
        nonlocal count
        count = 0
        for block in first_samples(audio(), duration) if duration else audio():
            for piece in torch.from_numpy(block).split(size):
                start, count = count, count + len(piece)
                yield stft.prepare(piece.to(device), None, start)  # dither, which the added silence does not get
        for start in range(count, duration, size):
            yield torch.zeros(min(size, duration - start), dtype=torch.float32, device=device)

    layers = _fixed_front_end(_variant(front_end, type(front_end), duration=None, dither=0.0), samples)
    for stage in later:
        layers.append(cast(Any, stage).fixed_for_clip(functools.partial(_measured, list(layers), samples)))
    for piece in _stream(layers, samples):
        # As in a batch, padding that `frame_lengths` does not count is no part of the item.
        yield piece[:, : max(int(module.frame_lengths(torch.tensor([count]))) - frames, 0)].t().cpu().numpy()
        frames += piece.shape[1]
