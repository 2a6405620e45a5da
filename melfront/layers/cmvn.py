"""Cepstral mean and variance normalisation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.config.postprocessing import CMVNConfig
from melfront.layers.base import Layer, exact
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.framing import keep_frames


def _spans(frames: int, ends: Tensor, window: int, min_window: int, center: bool) -> tuple[Tensor, Tensor]:
    """Where each frame's window starts and stops, by Kaldi's rule: at an item's ends it shifts, not shrinks."""
    t = torch.arange(frames, device=ends.device)
    start = (t - (window // 2 if center else window)).clamp(min=0)
    stop = start + window if center else (t + 1).clamp(min=min_window)
    return (start - (stop - ends).clamp(min=0)).clamp(min=0), torch.minimum(stop, ends)


def _window_means(values: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    sums = pad(values, [1, 0]).cumsum(-1)
    inside = sums.gather(-1, stop.expand_as(values)) - sums.gather(-1, start.expand_as(values))
    return inside / (stop - start).clamp(min=1)


@torch.jit.script_if_tracing
def _standardised(
    features: Tensor, counts: Tensor | None, variance: bool, window: int, min_window: int, center: bool
) -> Tensor:
    # Float64 keeps running sums exact enough to subtract, and a constant row at exactly 0.
    values = keep_frames(features if features.is_mps else features.double(), counts)
    if counts is None:
        ends = torch.full([1], features.shape[-1], dtype=torch.long, device=features.device)
    else:
        ends = counts.unsqueeze(-1).unsqueeze(-1)
    if window == 0:
        centred = keep_frames(values - values.sum(-1, keepdim=True) / ends.clamp(min=1), counts)
        spread = centred.square().sum(-1, keepdim=True) / ends.clamp(min=1)
    else:
        start, stop = _spans(features.shape[-1], ends, window, min_window, center)
        broken = ~values.isfinite()  # left in a running sum, a NaN would spoil every later window
        clean = torch.where(broken, 0.0, values)
        mean = _window_means(clean, start, stop)
        spread = _window_means(clean.square(), start, stop) - mean.square()
        centred = torch.where(_window_means(broken.to(values.dtype), start, stop) > 0, float("nan"), values - mean)
    return (centred / spread.clamp(min=1e-10).sqrt() if variance else centred).to(features.dtype)


class CMVN(Layer):
    """(..., rows, frames) -> the same shape. With no arguments, each row of each item gets mean 0 and variance 1.

    Options:
        variance: False subtracts the mean alone.
        window, min_window, center: Sliding statistics, as Kaldi's apply-cmvn-sliding.
        mean, std: Fixed statistics, one value a row; see `from_statistics`.
        rows: Normalise only this many rows, from the top.
    """

    config: CMVNConfig
    moments: Tensor
    moments_residual: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(config := CMVNConfig.build(options))
        self.variance, self.center, self.min_window = config.variance, config.center, config.min_window
        self.window, self.rows = config.window or 0, config.rows or 0
        if config.mean is not None:
            std = config.std if config.std and config.variance else np.ones(len(config.mean))
            self._n_moments = len(config.mean)
            self._register_constant("moments", np.array([config.mean, std])[..., None])

    @classmethod
    def from_statistics(cls, statistics: Any, *, variance: bool = True) -> "CMVN":
        """From Kaldi's (2, rows + 1) layout: the sums and the frame count, over the sums of squares."""
        table = np.asarray(statistics, dtype=np.float64)
        if table.ndim != 2 or len(table) != 2 or table.shape[1] < 2 or not table[0, -1] > 0:
            raise ValueError(f"statistics must be (2, rows + 1) with a frame count above 0, not {table.shape}")
        mean, squares = table[:, :-1] / table[0, -1]
        return cls(mean=mean, std=np.sqrt(np.maximum(squares - mean**2, 1e-10)), variance=variance)

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        chosen = features[..., : self.rows, :] if self.rows > 0 else features
        if hasattr(self, "moments"):
            moments = exact(self.moments, self.moments_residual, features.dtype)
            result = (as_features(chosen, self._n_moments) - moments[0]) / moments[1]
        else:
            result = _standardised(chosen, counts, self.variance, self.window, self.min_window, self.center)
        if self.rows > 0:
            result = torch.cat([result, features[..., self.rows :, :]], -2)
        return keep_frames(result, counts)

    def extra_repr(self) -> str:
        scope = f"window={self.window}" if self.window else "fixed" if self.config.mean else "per item"
        return f"{scope}, variance={self.variance}"
