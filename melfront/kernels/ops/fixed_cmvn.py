"""Normalisation by a given mean and deviation: (..., rows, frames) -> the same shape."""

from typing import Any, NamedTuple

from torch import Tensor

from melfront.kernels.cuda import rows
from melfront.kernels.op import Op, Probe, require_frames, require_tensor
from melfront.kernels.ops.frames import cuda_kernel, on_top_rows
from melfront.kernels.probe import example_frames, noise
from melfront.portable.cmvn import standardise_by


class FixedCMVNPlan(NamedTuple):
    top: int = 0  # if above 0, only so many rows are normalised


class FixedCMVNInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has
    mean: Tensor  # (1, 1), or one for each row that is normalised
    std: Tensor

    def check(self, plan: FixedCMVNPlan) -> None:
        require_frames(self.features, self.counts)
        n_rows = self.features[..., : plan.top, :].shape[-2] if plan.top else self.features.shape[-2]
        shape = 1 if self.std.numel() == 1 else n_rows, 1
        require_tensor("mean", self.mean, shape, self.features.dtype, self.features)
        require_tensor("std", self.std, shape, self.features.dtype, self.features)

    def output_shape(self, plan: FixedCMVNPlan) -> tuple[int, ...]:
        return self.features.shape

    def portable(self, plan: FixedCMVNPlan) -> Tensor:
        return on_top_rows(standardise_by, plan.top, *self)


def _example(plan: FixedCMVNPlan, *_: Any) -> FixedCMVNInputs:
    n_rows = min(plan.top or 6, 6)
    return FixedCMVNInputs(*example_frames(6), noise(n_rows, 1, seed=2), noise(n_rows, 1, seed=3).exp())


FIXED_CMVN = Op(
    "fixed_cmvn",
    FixedCMVNInputs,
    FixedCMVNPlan,
    {"cuda": cuda_kernel(rows.fixed_cmvn, rows.fixed_cmvn_adjoint, ("top",))},
    probe=Probe(_example),
)
