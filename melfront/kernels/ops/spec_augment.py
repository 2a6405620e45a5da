"""SpecAugment's masks, from uniform draws: (batch, rows, frames) -> the same shape."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront.config.spec_augment import MAX_MASKS, MAX_WIDTH, MILLION
from melfront.kernels.op import Kernel, Op, Probe, require_frames, require_tensor
from melfront.kernels.probe import example_frames, noise
from melfront.portable.spec_augment import mask_features


class MaskPlan(NamedTuple):
    freq_masks: int = 0
    freq_width: int = 0
    time_masks: int = 0
    time_width: int = 0
    time_millionths: int = MILLION  # of the item's frames: a second limit on a time mask's width
    fill: float | None = 0.0  # None for the item's mean


class MaskInputs(NamedTuple):
    features: Tensor
    counts: Tensor | None  # (batch): the frames that each item has
    draws: Tensor  # (batch, freq_masks + time_masks, 2), in [0, 1)

    def check(self, plan: MaskPlan) -> None:
        features, counts, draws = self
        if features.dim() != 3:
            raise ValueError(f"features must have the shape (batch, rows, frames), not {list(features.shape)}")
        require_frames(features, counts)
        limits = MAX_MASKS, MAX_WIDTH, MAX_MASKS, MAX_WIDTH, MILLION
        for name, value, limit in zip(plan._fields, plan[:5], limits):
            if not 0 <= value <= limit:
                raise ValueError(f"{name}={value} must be from 0 to {limit}")
        shape = features.shape[0], plan.freq_masks + plan.time_masks, 2
        require_tensor("draws", draws, shape, torch.float32, features)

    def output_shape(self, plan: MaskPlan) -> tuple[int, ...]:
        return self.features.shape

    def portable(self, plan: MaskPlan) -> Tensor:
        return mask_features(*self, *plan)


def _example(plan: MaskPlan, sizes: Any, dtype: torch.dtype) -> MaskInputs:
    features, counts = example_frames(rows=80)
    return MaskInputs(features + 1, counts, noise(len(counts), plan.freq_masks + plan.time_masks, 2).sigmoid())


SPEC_AUGMENT = Op(
    "spec_augment",
    MaskInputs,
    MaskPlan,
    {
        "numba": Kernel("melfront.kernels.cpu.spec_augment", MaskPlan._fields, gradients=("features",)),
        "cuda": Kernel("melfront.kernels.cuda.spec_augment", MaskPlan._fields, gradients=("features",)),
    },
    probe=Probe(_example),
)
