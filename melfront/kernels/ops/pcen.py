"""Per-channel energy normalisation of whole items: (..., bands, frames) -> the same shape."""

from typing import NamedTuple

from torch import Tensor

from melfront.kernels.op import Kernel, Op, require_frames, require_tensor
from melfront.portable.pcen import normalise_items


class PCENPlan(NamedTuple):
    input_gain: float = 1.0
    eps: float = 1e-6
    steps: int = 12  # of the definition's smoother, which forgets what lies over 2^steps frames back
    form: str = "root"  # "log" if the power is 0, and "power" if the bias is 0


class PCENInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has
    settings: Tensor  # (4, 1 or bands, 1): the gain, the power, the smoother's weight b, and the bias

    def check(self, plan: PCENPlan) -> None:
        features, counts, settings = self
        require_frames(features, counts)
        bands = 1 if settings.numel() == 4 else features.shape[-2]
        require_tensor("settings", settings, (4, bands, 1), features.dtype, features)

    def output_shape(self, plan: PCENPlan) -> tuple[int, ...]:
        return self.features.shape

    def portable(self, plan: PCENPlan) -> Tensor:
        return normalise_items(*self, plan.input_gain, plan.eps, plan.steps, plan.form)


PCEN = Op(
    "pcen",
    PCENInputs,
    PCENPlan,
    {
        "numba": Kernel(
            "melfront.kernels.cpu.rowwise.pcen",
            fields=("input_gain", "eps", "steps"),
            gradients=("features", "settings"),
        ),
    },
)
