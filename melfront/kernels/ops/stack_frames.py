"""Neighbouring frames joined into one: (..., rows, frames) -> (..., size * rows, stacks)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront.kernels.cuda import rows
from melfront.kernels.op import Op, Probe, require_frames
from melfront.kernels.ops.frames import clamped, cuda_kernel
from melfront.kernels.probe import example_frames
from melfront.portable.stack_frames import stack_frames

_PROBED_SIZE = 32  # at most, as the result grows with it


class StackPlan(NamedTuple):
    size: int = 2
    stride: int = 2
    left: int = 0  # stack u holds the `size` frames from u * stride - left
    slack: int = 0  # T frames make (T + slack) // stride stacks
    replicate: bool = False  # whether an item's end frames lie beyond it, or zeros
    by_row: bool = False  # whether each row's `size` values stay together


class StackInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has

    def check(self, plan: StackPlan) -> None:
        require_frames(self.features, self.counts)
        if not 0 <= plan.left < plan.size or plan.stride < 1 or plan.slack >= plan.stride:
            raise ValueError(f"{plan} needs 0 <= left < size, and a stride above both 0 and the slack")

    def output_shape(self, plan: StackPlan) -> tuple[int, ...]:
        *leading, n_rows, frames = self.features.shape
        stacks: Any = torch.sym_max((frames + plan.slack) // plan.stride, 0)  # symbolic in a compiled graph
        return *leading, plan.size * n_rows, stacks

    def portable(self, plan: StackPlan) -> Tensor:
        return stack_frames(self.features, clamped(self.counts, self.features), *plan)


def _smaller(plan: StackPlan) -> StackPlan:
    if plan.size <= _PROBED_SIZE:
        return plan
    return plan._replace(size=_PROBED_SIZE, left=min(plan.left, _PROBED_SIZE - 1), slack=plan.stride - 1)


STACK_FRAMES = Op(
    "stack_frames",
    StackInputs,
    StackPlan,
    {
        "cuda": cuda_kernel(
            rows.stack_frames, rows.stack_frames_adjoint, ("size", "stride", "left", "slack", "replicate", "by_row")
        )
    },
    probe=Probe(lambda *_: StackInputs(*example_frames()), smaller_plan=_smaller),
)
