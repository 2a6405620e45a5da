"""Mean and variance normalisation over a sliding window: (..., rows, frames) -> the same shape."""

from typing import NamedTuple

from torch import Tensor

from melfront.kernels.op import Op, require_frames
from melfront.portable.cmvn import standardise


class SlidingCMVNPlan(NamedTuple):
    window: int = 600
    min_window: int = 100
    center: bool = False
    variance: bool = True
    unbiased: bool = False
    eps: float = 1e-10
    eps_mode: str = "floor"


class SlidingCMVNInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has

    def check(self, plan: SlidingCMVNPlan) -> None:
        require_frames(self.features, self.counts)
        if plan.window < 1 or plan.min_window < 1:
            raise ValueError(f"window={plan.window} and min_window={plan.min_window} must be at least 1")

    def output_shape(self, plan: SlidingCMVNPlan) -> tuple[int, ...]:
        return self.features.shape

    def portable(self, plan: SlidingCMVNPlan) -> Tensor:
        scaling = plan.variance, plan.unbiased, plan.eps, plan.eps_mode
        return standardise(self.features, self.counts, *scaling, plan.window, plan.min_window, plan.center)


SLIDING_CMVN = Op(
    "sliding_cmvn",
    SlidingCMVNInputs,
    SlidingCMVNPlan,
    {},
)
