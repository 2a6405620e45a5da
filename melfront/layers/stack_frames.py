"""Neighbouring frames joined into one."""

import torch
from torch import Tensor
from typing_extensions import Unpack

from melfront.config.options import Backend, BackendOption, documented
from melfront.config.postprocessing import StackFramesConfig, StackFramesOptions, StackSizeOptions
from melfront.kernels.ops.frame_counts import FRAME_COUNTS, CountInputs, CountPlan
from melfront.kernels.ops.frames import is_for_cuda
from melfront.kernels.ops.stack_frames import STACK_FRAMES, StackInputs, StackPlan
from melfront.layers.base import OpUse, Stage, Traits
from melfront.layers.inputs import as_features, op_counts
from melfront.layers.steps import ContextStep, Step
from melfront.portable.stack_frames import stack_counts, stack_frames


@documented(StackSizeOptions, StackFramesOptions, BackendOption)
class StackFrames(Stage):
    """Joins neighbouring frames into one: (..., rows, frames) -> (..., size * rows, stacks).

    Stack u holds the `size` frames that start at frame u * stride - left.

    >>> melfront.StackFrames(2)(torch.tensor([[1.0, 2.0, 3.0, 4.0]])).tolist()
    [[1.0, 3.0], [2.0, 4.0]]
    """

    config: StackFramesConfig
    plan: StackPlan

    def __init__(
        self, size: int, stride: int | None = None, *, backend: Backend = "auto", **options: Unpack[StackFramesOptions]
    ) -> None:
        super().__init__(config := StackFramesConfig.build({"size": size, "stride": stride, **options}))
        self.size, self.stride, self.left = config.size, config.stride, config.left
        self.edge, self.order = config.edge, config.order
        replicate, by_row = self.edge == "replicate", self.order == "rows"
        self.plan = StackPlan(self.size, self.stride, self.left, config.slack, replicate, by_row)
        self.backend = backend

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = op_counts(frame_lengths, features)
        if self._op_key is not None:
            return torch.ops.melfront.stack_frames(features, counts, self._op_key, "auto")
        if not torch.jit.is_scripting():
            return STACK_FRAMES(self.backend, StackInputs(features, counts), self.plan)
        return stack_frames(features, counts, *self.plan)

    def op_use(self) -> OpUse:
        return OpUse(STACK_FRAMES, self.plan)

    def output_frames(self, counts: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if is_for_cuda(self.backend, counts):
                return FRAME_COUNTS(self.backend, CountInputs(counts), CountPlan(self.plan.slack, self.stride))
        return stack_counts(counts, self.stride, self.plan.slack)

    def output_rows(self, rows: int) -> int:
        return rows * self.size

    def traits(self) -> Traits:
        return Traits(stride=self.stride)

    def streaming_step(self) -> Step:
        history = -(-self.left // self.stride)
        return ContextStep(self, history, lag=self.size - 1 - self.left, stride=self.stride)

    def extra_repr(self) -> str:
        return f"size={self.size}, stride={self.stride}, left={self.left}, edge={self.edge!r}, order={self.order!r}"
