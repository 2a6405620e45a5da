"""Mean and variance normalisation over a whole item: (..., rows, frames) -> the same shape."""

from typing import NamedTuple

from torch import Tensor

from melfront.kernels.cuda import rows
from melfront.kernels.op import Kernel, Op, Probe, require_frames
from melfront.kernels.ops.frames import cuda_kernel, on_top_rows
from melfront.kernels.probe import example_frames
from melfront.portable.cmvn import standardise


class CMVNPlan(NamedTuple):
    variance: bool = True
    unbiased: bool = False
    eps: float = 1e-10
    eps_mode: str = "floor"
    top: int = 0  # if above 0, only so many rows are normalised


class CMVNInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has

    def check(self, plan: CMVNPlan) -> None:
        require_frames(self.features, self.counts)

    def output_shape(self, plan: CMVNPlan) -> tuple[int, ...]:
        return self.features.shape

    def portable(self, plan: CMVNPlan) -> Tensor:
        scaling = plan.variance, plan.unbiased, plan.eps, plan.eps_mode
        no_window = 0, 0, False
        return on_top_rows(standardise, plan.top, *self, *scaling, *no_window)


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
        "cuda": cuda_kernel(rows.cmvn, rows.cmvn_adjoint, ("variance", "unbiased", "eps", "eps_mode", "top")),
    },
    probe=Probe(lambda *_: CMVNInputs(*example_frames())),
)
