"""Mean and variance normalisation over a whole item: (..., rows, frames) -> the same shape."""

from typing import NamedTuple

from torch import Tensor

from melfront.kernels.op import Kernel, Op, require_frames
from melfront.portable.cmvn import standardise


class CMVNPlan(NamedTuple):
    variance: bool = True
    unbiased: bool = False
    eps: float = 1e-10
    eps_mode: str = "floor"


class CMVNInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has

    def check(self, plan: CMVNPlan) -> None:
        require_frames(self.features, self.counts)

    def output_shape(self, plan: CMVNPlan) -> tuple[int, ...]:
        return self.features.shape

    def portable(self, plan: CMVNPlan) -> Tensor:
        scaling = plan.variance, plan.unbiased, plan.eps, plan.eps_mode
        return standardise(self.features, self.counts, *scaling, window=0, min_window=0, center=False)


CMVN = Op(
    "cmvn",
    CMVNInputs,
    CMVNPlan,
    {
        "numba": Kernel(
            "melfront.kernels.cpu.rowwise.cmvn",
            fields=("variance", "unbiased", "eps", "eps_mode"),
            gradients=("features",),
        ),
    },
)
