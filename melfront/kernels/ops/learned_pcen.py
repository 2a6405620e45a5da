"""PCEN with learned settings, from their offsets. Its kernel works the settings out itself, which saves some thirty
small launches in a training step."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront.kernels.cuda import rows
from melfront.kernels.op import Kernel, Op, Probe, require_frames, require_tensor
from melfront.kernels.ops.pcen import PCENInputs, PCENPlan, example
from melfront.kernels.probe import noise
from melfront.portable.pcen import learned_settings


class LearnedPCENPlan(NamedTuple):
    input_gain: float = 1.0
    eps: float = 1e-6
    steps: int = 12  # as in `PCENPlan`
    reach: float = 6.0  # how far an offset can move its setting


class LearnedPCENInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (...): the frames that each item has
    start: Tensor  # (4, 1, 1): the settings when the offsets are 0
    offsets: Tensor  # (4, 1 or bands)

    def check(self, plan: LearnedPCENPlan) -> None:
        features, counts, start, offsets = self
        require_frames(features, counts)
        require_tensor("start", start, (4, 1, 1), features.dtype, features)
        bands = 1 if offsets.numel() == 4 else features.shape[-2]
        require_tensor("offsets", offsets, (4, bands), features.dtype, features)

    def output_shape(self, plan: LearnedPCENPlan) -> tuple[int, ...]:
        return self.features.shape

    def portable(self, plan: LearnedPCENPlan) -> Tensor:
        inputs = PCENInputs(self.features, self.counts, learned_settings(self.start, self.offsets, plan.reach))
        return inputs.portable(PCENPlan(plan.input_gain, plan.eps, plan.steps))


class _OnCuda:
    @staticmethod
    def forward(inputs: LearnedPCENInputs, plan: LearnedPCENPlan) -> Tensor:
        return rows.pcen(*inputs, plan.reach, plan.input_gain, plan.eps)

    @staticmethod
    def backward(
        grad: Tensor, inputs: LearnedPCENInputs, plan: LearnedPCENPlan, wanted: tuple[str, ...]
    ) -> dict[str, Any]:
        found = rows.pcen_adjoint(grad, *inputs, plan.reach, plan.input_gain, plan.eps, "offsets" in wanted)
        return dict(zip(("features", "offsets"), found))


def _example(plan: LearnedPCENPlan, *_: Any) -> LearnedPCENInputs:
    features, counts, start = example(PCENPlan(plan.input_gain, plan.eps, plan.steps))
    return LearnedPCENInputs(features, counts, start, torch.tanh(noise(4, features.shape[-2], seed=2)))


LEARNED_PCEN = Op(
    "learned_pcen",
    LearnedPCENInputs,
    LearnedPCENPlan,
    {"cuda": Kernel(_OnCuda, ("input_gain", "eps", "steps", "reach"), gradients=("features", "offsets"))},
    probe=Probe(_example),
)
