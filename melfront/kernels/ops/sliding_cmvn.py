"""Mean and variance normalisation over a sliding window: (..., rows, frames) -> the same shape."""

from typing import NamedTuple

from torch import Tensor

from melfront.kernels.cuda import rows
from melfront.kernels.op import Kernel, Op, Probe, require_frames
from melfront.kernels.ops.frames import cuda_kernel, on_top_rows
from melfront.kernels.probe import example_frames
from melfront.portable.cmvn import standardise


class SlidingCMVNPlan(NamedTuple):
    window: int = 600
    min_window: int = 100
    center: bool = False
    variance: bool = True
    unbiased: bool = False
    eps: float = 1e-10
    eps_mode: str = "floor"
    top: int = 0  # if above 0, only so many rows are normalised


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
        return on_top_rows(standardise, plan.top, *self, *scaling, plan.window, plan.min_window, plan.center)


def _probed(plan: SlidingCMVNPlan) -> SlidingCMVNPlan:
    """Over two frames the gradient is 0, and a probe would compare nothing but rounding."""
    return plan._replace(window=max(plan.window, 8), min_window=max(plan.min_window, 8))


SLIDING_CMVN = Op(
    "sliding_cmvn",
    SlidingCMVNInputs,
    SlidingCMVNPlan,
    {
        "numba": Kernel(
            "melfront.kernels.cpu.rowwise.sliding_cmvn",
            fields=("window", "min_window", "center", "variance", "unbiased", "eps", "eps_mode"),
            gradients=("features",),
        ),
        "cuda": cuda_kernel(
            rows.cmvn,
            rows.cmvn_adjoint,
            ("window", "min_window", "center", "variance", "unbiased", "eps", "eps_mode", "top"),
        ),
    },
    probe=Probe(lambda *_: SlidingCMVNInputs(*example_frames()), smaller_plan=_probed),
)
