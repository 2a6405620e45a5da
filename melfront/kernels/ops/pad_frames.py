"""Cutting or padding in time: (..., rows, frames) -> (..., rows, padded frames)."""

from typing import NamedTuple

from torch import Tensor

from melfront.kernels.cuda import rows
from melfront.kernels.op import Op, Probe, require_frames
from melfront.kernels.ops.frames import clamped, cuda_kernel
from melfront.kernels.probe import example_frames
from melfront.portable.pad_frames import pad_frames, padded_count

_PROBED_FRAMES = 4096  # at most, of `fixed` and of `multiple`


class PadPlan(NamedTuple):
    fixed: int = 0  # T frames become so many, if this is above 0 ...
    multiple: int = 1
    slack: int = 0  # ... and else (T + slack) // multiple * multiple
    fill: float = 0.0
    fill_batch: bool = False  # whether the fill goes on past an item's own padding


class PadInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has

    def check(self, plan: PadPlan) -> None:
        require_frames(self.features, self.counts)
        if plan.fixed < 0 or not 0 <= plan.slack < plan.multiple:
            raise ValueError(f"{plan} needs 0 <= fixed and 0 <= slack < multiple")

    def output_shape(self, plan: PadPlan) -> tuple[int, ...]:
        *leading, frames = self.features.shape
        return *leading, padded_count(frames, plan.fixed, plan.multiple, plan.slack)

    def portable(self, plan: PadPlan) -> Tensor:
        return pad_frames(self.features, clamped(self.counts, self.features), *plan)


def _smaller(plan: PadPlan) -> PadPlan:
    multiple = min(plan.multiple, _PROBED_FRAMES)
    return plan._replace(fixed=min(plan.fixed, _PROBED_FRAMES), multiple=multiple, slack=min(plan.slack, multiple - 1))


PAD_FRAMES = Op(
    "pad_frames",
    PadInputs,
    PadPlan,
    {
        "cuda": cuda_kernel(
            rows.pad_frames, rows.pad_frames_adjoint, ("fixed", "multiple", "slack", "fill", "fill_batch")
        )
    },
    probe=Probe(lambda *_: PadInputs(*example_frames()), smaller_plan=_smaller),
)
