"""Time derivatives by regression."""

import torch
from torch import Tensor

from melfront.config.options import documented
from melfront.config.postprocessing import DeltasConfig, DeltasOptions, DeltaStyle
from melfront.kernels.ops.deltas import DELTAS, DeltasInputs, DeltasPlan
from melfront.layers.base import Layer
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.deltas import append_deltas


@documented(DeltasOptions)
class Deltas(Layer):
    """(..., rows, frames) -> (..., rows * (order + 1), frames): the input, its deltas, their deltas ..."""

    config: DeltasConfig

    def __init__(self, order: int = 2, window: int = 2, style: DeltaStyle = "htk") -> None:
        super().__init__(DeltasConfig(order=order, window=window, style=style))
        self.order, self.window, self.style = self.config.order, self.config.window, self.config.style

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        options = self.order, self.window, self.style == "kaldi"
        if not torch.jit.is_scripting():
            return DELTAS("auto", DeltasInputs(features, counts), DeltasPlan(*options))
        return append_deltas(features, counts, *options)

    def extra_repr(self) -> str:
        return f"order={self.order}, window={self.window}, style={self.style!r}"
