"""Time derivatives by regression: (..., rows, frames) -> (..., rows * (order + 1), frames)."""

from typing import Any, NamedTuple

from torch import Tensor

from melfront.kernels.cuda import rows
from melfront.kernels.op import Kernel, Op, Probe, require_frames
from melfront.kernels.ops.frames import clamped, cuda_kernel
from melfront.kernels.probe import example_frames
from melfront.portable.deltas import append_deltas


class DeltasPlan(NamedTuple):
    order: int = 2
    window: int = 2
    repeat_once: bool = False  # Kaldi repeats the input's end frames; HTK repeats those of each order


class DeltasInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has

    def check(self, plan: DeltasPlan) -> None:
        require_frames(self.features, self.counts)
        if plan.order < 1 or plan.window < 1:
            raise ValueError(f"order={plan.order} and window={plan.window} must be at least 1")

    def output_shape(self, plan: DeltasPlan) -> tuple[int, ...]:
        *leading, n_rows, frames = self.features.shape
        return *leading, n_rows * (plan.order + 1), frames

    def portable(self, plan: DeltasPlan) -> Tensor:
        return append_deltas(
            self.features, clamped(self.counts, self.features), plan.order, plan.window, plan.repeat_once
        )


def _why_not_cuda(plan: DeltasPlan, sizes: Any) -> str:
    return (
        f"order times window is above the CUDA kernel's limit of {rows.TILE}"
        if plan.order * plan.window > rows.TILE
        else ""
    )


DELTAS = Op(
    "deltas",
    DeltasInputs,
    DeltasPlan,
    {
        "numba": Kernel(
            "melfront.kernels.cpu.rowwise.deltas", fields=("order", "window", "repeat_once"), gradients=("features",)
        ),
        "cuda": cuda_kernel(rows.deltas, rows.deltas_adjoint, ("order", "window", "repeat_once"), _why_not_cuda),
    },
    probe=Probe(lambda *_: DeltasInputs(*example_frames())),
)
