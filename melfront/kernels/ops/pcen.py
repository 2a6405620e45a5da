"""Per-channel energy normalisation of whole items: (..., bands, frames) -> the same shape."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront.kernels.cuda import rows
from melfront.kernels.op import Kernel, Op, Probe, require_frames, require_tensor
from melfront.kernels.ops.frames import clamped
from melfront.kernels.probe import example_frames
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
        counts = clamped(self.counts, self.features)
        return normalise_items(self.features, counts, self.settings, plan.input_gain, plan.eps, plan.steps, plan.form)


class _OnCuda:
    """The kernel tells the form from the settings, and its smoother forgets nothing."""

    @staticmethod
    def forward(inputs: PCENInputs, plan: PCENPlan) -> Tensor:
        return rows.pcen(*inputs, None, 1.0, plan.input_gain, plan.eps)

    @staticmethod
    def backward(grad: Tensor, inputs: PCENInputs, plan: PCENPlan, wanted: tuple[str, ...]) -> dict[str, Any]:
        found = rows.pcen_adjoint(grad, *inputs, None, 1.0, plan.input_gain, plan.eps, "settings" in wanted)
        return dict(zip(("features", "settings"), found))


def example(plan: PCENPlan, *_: Any) -> PCENInputs:
    features, counts = example_frames()
    b = min(max(90 / 2**plan.steps, 0.025), 0.9)  # so that the definition's smoother has steps enough
    settings = torch.tensor([0.9, 0.0 if plan.form == "log" else 0.5, b, 0.0 if plan.form == "power" else 2.0])
    return PCENInputs(features.exp() / plan.input_gain, counts, settings.view(4, 1, 1))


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
        "cuda": Kernel(_OnCuda, ("input_gain", "eps", "steps", "form"), gradients=("features", "settings")),
    },
    probe=Probe(example),
)
