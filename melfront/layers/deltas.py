"""Time derivatives by regression."""

import torch
from torch import Tensor

from melfront.config.postprocessing import DeltasConfig
from melfront.layers.base import Layer
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.capture import is_empty
from melfront.portable.framing import keep_frames


def _extended(features: Tensor, counts: Tensor | None, margin: int) -> Tensor:
    """With each item's own first and last frames repeated `margin` times."""
    frames = features.shape[-1]
    index = torch.arange(-margin, frames + margin, device=features.device).clamp(max=frames - 1)
    if counts is not None:
        index = torch.minimum(index, (counts - 1).unsqueeze(-1).unsqueeze(-1))
    return features.gather(-1, index.clamp(min=0).expand(list(features.shape[:-1]) + [frames + 2 * margin]))


def _slope(values: Tensor, window: int) -> Tensor:
    """sum_q q (v[t + q] - v[t - q]) / (2 sum_q q^2), for the frames that have `window` on both sides."""
    size = values.shape[-1] - 2 * window
    total = values.narrow(-1, window + 1, size) - values.narrow(-1, window - 1, size)
    for q in range(2, window + 1):
        total = total + q * (values.narrow(-1, window + q, size) - values.narrow(-1, window - q, size))
    return total / (window * (window + 1) * (2 * window + 1) / 3)


@torch.jit.script_if_tracing
def _with_deltas(features: Tensor, counts: Tensor | None, order: int, window: int, extend_once: bool) -> Tensor:
    frames = features.shape[-1]
    if is_empty(frames):
        return torch.cat([features for _ in range(order + 1)], -2)
    blocks, values = [features], _extended(features, counts, order * window) if extend_once else features
    for step in range(1, order + 1):
        values = _slope(values if extend_once else _extended(values, counts, window), window)
        blocks.append(values.narrow(-1, (order - step) * window, frames) if extend_once else values)
    return keep_frames(torch.cat(blocks, -2), counts)


class Deltas(Layer):
    """(..., rows, frames) -> (..., rows * (order + 1), frames): the input, its deltas, their deltas ...

    Args:
        order: How many derivatives to append.
        window: Frames on each side of the regression.
        style: "htk" repeats the end frames anew for each order; "kaldi" repeats only the input's.
    """

    config: DeltasConfig

    def __init__(self, order: int = 2, window: int = 2, style: str = "htk") -> None:
        super().__init__(DeltasConfig(order=order, window=window, style=style))
        self.order, self.window, self.style = self.config.order, self.config.window, self.config.style

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        return _with_deltas(features, counts, self.order, self.window, self.style == "kaldi")

    def extra_repr(self) -> str:
        return f"order={self.order}, window={self.window}, style={self.style!r}"
