"""Features of a long recording in bounded memory.

A stream does the work. A setting that needs the whole clip is first measured in a pass of its own, and then
replaced by a constant that has the same effect: top_db by a floor, a clip's statistics by fixed ones.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.config.front_end import option_names
from melfront.layers.cmvn import CMVN
from melfront.layers.compression import LogCompression
from melfront.layers.front_end import FrontEnd
from melfront.layers.mfcc import MelSpectrogram
from melfront.layers.pipeline import Pipeline, split_stages
from melfront.streaming import Stream

Audio = Callable[[], Iterator[np.ndarray]]  # reads the recording from its start


class _Bins(MelSpectrogram):
    """The spectrum itself, which is what top_db sees under log_first."""

    def _features(self, waveform: Tensor, lengths: Tensor | None, first_sample: int) -> Tensor:
        return self.stft(waveform, lengths)


def _variant(front_end: FrontEnd, kind: Any, **changes: Any) -> FrontEnd:
    options = {name: value for name, value in front_end.config.options().items() if name in option_names(kind._stages)}
    result = kind(**options | changes, backend=front_end.backend)
    result.load_state_dict(front_end.state_dict())
    return result.to(front_end.stft.window.device)


def _stream(front_end: FrontEnd, stages: list[nn.Module], audio: Audio) -> Iterator[Tensor]:
    stream = Stream(Pipeline(front_end, *stages).to(front_end.stft.window.device))
    for block in audio():
        yield stream.push(torch.from_numpy(block).to(front_end.stft.window.device))
    yield stream.flush()


def _peak(pieces: Iterator[Tensor]) -> float:
    return max((float(piece.max()) for piece in pieces if piece.numel()), default=0.0)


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
    peak = _peak(piece[row] for piece in _stream(plain, [], audio))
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


def features_in_blocks(module: nn.Module, audio: Audio) -> Iterator[np.ndarray]:
    """The module's features of the whole recording, as consecutive (frames, rows) pieces."""
    front_end, later = split_stages(module)
    front_end, stages = _fixed_front_end(front_end, audio)
    for stage in later:
        if isinstance(stage, LogCompression) and stage.config.top_db is not None:
            floor = _as_floor(stage.config, _peak(_stream(front_end, stages, audio)))
            stage = LogCompression(**stage.config.options() | floor)
        elif isinstance(stage, CMVN) and not stage.window and stage.config.mean is None:
            table = statistics(
                piece[: stage.rows or None].t().cpu().numpy() for piece in _stream(front_end, stages, audio)
            )
            fixed = CMVN.from_statistics(table, variance=stage.variance).config
            stage = CMVN(**fixed.options() | {"rows": stage.config.rows})
        stages.append(stage)
    return (piece.t().cpu().numpy() for piece in _stream(front_end, stages, audio))
