"""Neighbouring frames joined into one."""

from torch import Tensor
from typing_extensions import Unpack

from melfront.config.options import Backend, BackendOption, documented
from melfront.config.postprocessing import StackFramesConfig, StackFramesOptions, StackSizeOptions
from melfront.layers.base import Stage, Traits
from melfront.layers.inputs import as_features, as_lengths
from melfront.layers.steps import ContextStep, Step
from melfront.portable.stack_frames import stack_counts, stack_frames


@documented(StackSizeOptions, StackFramesOptions, BackendOption)
class StackFrames(Stage):
    """(..., rows, frames) -> (..., size * rows, stacks): stack u holds the `size` frames from u * stride - left."""

    config: StackFramesConfig

    def __init__(
        self, size: int, stride: int | None = None, *, backend: Backend = "auto", **options: Unpack[StackFramesOptions]
    ) -> None:
        super().__init__(config := StackFramesConfig.build({"size": size, "stride": stride, **options}))
        self.size, self.stride, self.left = config.size, config.stride, config.left
        self.edge, self.order, self._slack = config.edge, config.order, config.slack
        self.backend = backend

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        replicate, by_row = self.edge == "replicate", self.order == "rows"
        return stack_frames(features, counts, self.size, self.stride, self.left, self._slack, replicate, by_row)

    def output_frames(self, counts: Tensor) -> Tensor:
        return stack_counts(counts, self.stride, self._slack)

    def output_rows(self, rows: int) -> int:
        return rows * self.size

    def traits(self) -> Traits:
        return Traits(stride=self.stride)

    def streaming_step(self) -> Step:
        history = -(-self.left // self.stride)
        return ContextStep(self, history, lag=self.size - 1 - self.left, stride=self.stride)

    def extra_repr(self) -> str:
        return f"size={self.size}, stride={self.stride}, left={self.left}, edge={self.edge!r}, order={self.order!r}"
