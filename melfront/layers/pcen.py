"""Per-channel energy normalisation."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.config.postprocessing import PCENConfig
from melfront.layers.base import Layer, exact
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.capture import is_capturing
from melfront.portable.framing import keep_frames

_REACH = 6.0  # how far a learned setting can move, in logits; for the bias, in natural logs


@torch.jit.script_if_tracing
def _smoothed(energy: Tensor, before: Tensor, b: Tensor, steps: int) -> Tensor:
    """m[t] = (1 - b) m[t - 1] + b energy[t], after `before`, by doubling: step k adds what lies 2^k frames back."""
    level = torch.cat([before, b * energy], -1)
    log_decay, distance = torch.log1p(-b), 1
    for _ in range(steps):
        if is_capturing():  # no step may depend on the length
            index = torch.arange(level.shape[-1], device=level.device) - distance
            level = level + (distance * log_decay).exp() * torch.where(
                index >= 0, level.index_select(-1, index.clamp(min=0)), 0.0
            )
        elif distance < level.shape[-1]:
            level = level + (distance * log_decay).exp() * nn.functional.pad(level, [distance, -distance])
        distance *= 2
    return level


class PCEN(Layer):
    """(..., bands, frames) -> the same shape; it takes the place of the logarithm, and equals `librosa.pcen`.

    Args:
        sample_rate, hop_length: Give the frame rate, which turns `time_constant` into frames.
        **options: `gain`, `bias`, `power`, `time_constant`, `eps` and `b` as in librosa; `input_gain`, a
            factor on the input; `learnable`; and `n_mels`, to learn each band's settings on their own.
    """

    __constants__ = ["learnable"]
    config: PCENConfig
    start: Tensor
    start_residual: Tensor

    def __init__(self, sample_rate: int = 16000, hop_length: int | None = None, **options: Any) -> None:
        super().__init__(config := PCENConfig.build({"sample_rate": sample_rate, "hop_length": hop_length, **options}))
        self.learnable, self._eps, self._input_gain = config.learnable, config.eps, config.input_gain
        self._form = "log" if config.power == 0 else "power" if config.bias == 0 else "root"
        self._rows = config.n_mels if config.n_mels > 1 else -1
        self._reach = _REACH
        slowest = config.smoothing * (math.exp(-_REACH) if config.learnable else 1)
        self._steps = math.ceil(math.log2(90 / slowest))  # by then the decay is below float32's range
        self._register_constant("start", np.array([config.gain, config.power, config.smoothing, config.bias]))
        if config.learnable:
            self.offsets = nn.Parameter(torch.zeros(4, config.n_mels))

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features, self._rows)
        counts = as_lengths(frame_lengths, features, 2)
        return keep_frames(self._normalise(keep_frames(features, counts), None)[0], counts)

    @torch.jit.export
    def settings(self) -> Tensor:
        """The current gain, power, b and bias: (4, 1), or (4, n_mels) if each band learns its own."""
        return self._settings(self.start.dtype).squeeze(-1)

    def _settings(self, dtype: torch.dtype) -> Tensor:
        start = exact(self.start, self.start_residual, dtype).view(4, 1, 1)
        if self.learnable:
            factor = (self._reach * torch.tanh(self.offsets.to(dtype) / self._reach)).exp().unsqueeze(-1)
            moved = start * factor
            return torch.cat([moved[:3] / (1 + start[:3] * (factor[:3] - 1)), moved[3:]])  # the odds, times factor
        else:
            return start

    def _normalise(self, features: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor]:
        """The result, and the smoother's last level. librosa starts the smoother at 1."""
        gain, power, b, bias = self._settings(features.dtype).unbind(0)
        energy = features * self._input_gain
        before = energy.new_ones(list(energy.shape[:-1]) + [1]) if level is None else level
        levels = _smoothed(energy, before, b, self._steps)
        ratio = energy * (-gain * (self._eps + levels[..., 1:]).log()).exp()
        if self._form == "root":
            result = bias.pow(power) * torch.expm1(power * torch.log1p(ratio / bias))
        elif self._form == "log":
            result = torch.log1p(ratio)
        else:
            result = torch.where(ratio == 0, 0.0, torch.where(ratio == 0, 1.0, ratio).pow(power))
        return result, levels[..., -1:]
