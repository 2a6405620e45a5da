"""A fixed number of frames, or a multiple of one."""

import torch
from torch import Tensor
from torch.fx import Proxy
from typing_extensions import Unpack

from melfront.config.options import documented
from melfront.config.postprocessing import FrameCountOption, PadFramesConfig, PadFramesOptions
from melfront.layers.base import Layer
from melfront.layers.fx import record_call
from melfront.layers.inputs import as_counts, as_features, as_lengths
from melfront.portable.pad_frames import pad_frames, padded_counts


@documented(FrameCountOption, PadFramesOptions)
class PadFrames(Layer):
    """(..., rows, frames) -> (..., rows, padded frames). An item's padding counts as its own frames from here on."""

    config: PadFramesConfig

    def __init__(self, frames: int | None = None, **options: Unpack[PadFramesOptions]) -> None:
        super().__init__(config := PadFramesConfig.build({"frames": frames, **options}))
        self.frames, self.multiple, self.fill = config.frames or 0, config.multiple, config.fill
        self.keep_lengths, self._slack = config.keep_lengths, config.slack

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        return pad_frames(features, counts, self.frames, self.multiple, self._slack, self.fill, self.keep_lengths)

    @torch.jit.export
    def frame_lengths(self, counts: Tensor) -> Tensor:
        """How many frames items of these many frames come to have."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(counts, Proxy):
                return record_call(self, "frame_lengths", counts)
        counts = as_counts(counts)
        padded = padded_counts(counts, self.frames, self.multiple, self._slack)
        return torch.minimum(counts, padded) if self.keep_lengths else padded

    def extra_repr(self) -> str:
        size = f"frames={self.frames}" if self.frames else f"multiple={self.multiple}"
        return f"{size}, fill={self.fill:g}"
