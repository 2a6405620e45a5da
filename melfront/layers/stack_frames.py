"""Neighbouring frames joined into one."""

import torch
from torch import Tensor
from torch.fx import Proxy
from typing_extensions import Unpack

from melfront.config.options import documented
from melfront.config.postprocessing import StackFramesConfig, StackFramesOptions, StackSizeOptions
from melfront.layers.base import Layer
from melfront.layers.fx import record_call
from melfront.layers.inputs import as_counts, as_features, as_lengths
from melfront.portable.stack_frames import stack_counts, stack_frames


@documented(StackSizeOptions, StackFramesOptions)
class StackFrames(Layer):
    """(..., rows, frames) -> (..., size * rows, stacks): stack u holds the `size` frames from u * stride - left."""

    config: StackFramesConfig

    def __init__(self, size: int, stride: int | None = None, **options: Unpack[StackFramesOptions]) -> None:
        super().__init__(config := StackFramesConfig.build({"size": size, "stride": stride, **options}))
        self.size, self.stride, self.left = config.size, config.stride, config.left
        self.edge, self.order, self._slack = config.edge, config.order, config.slack

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        replicate, by_row = self.edge == "replicate", self.order == "rows"
        return stack_frames(features, counts, self.size, self.stride, self.left, self._slack, replicate, by_row)

    @torch.jit.export
    def frame_lengths(self, counts: Tensor) -> Tensor:
        """How many stacks items of these many frames have."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(counts, Proxy):
                return record_call(self, "frame_lengths", counts)
        return stack_counts(as_counts(counts), self.stride, self._slack)

    def extra_repr(self) -> str:
        return f"size={self.size}, stride={self.stride}, left={self.left}, edge={self.edge!r}, order={self.order!r}"
