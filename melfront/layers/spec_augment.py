"""Random masks on features."""

import torch
from torch import Tensor, nn
from typing_extensions import Unpack

from melfront.config.options import Backend, BackendOption, documented
from melfront.config.spec_augment import SpecAugmentConfig, SpecAugmentOptions
from melfront.kernels.ops.spec_augment import SPEC_AUGMENT, MaskInputs, MaskPlan
from melfront.layers.base import OpUse, Stage, Traits
from melfront.layers.inputs import as_features, op_counts
from melfront.layers.steps import ContextStep, Step, refuse_to_stream
from melfront.portable.spec_augment import mask_features, uniform


@documented(SpecAugmentOptions, BackendOption)
class SpecAugment(Stage):
    """(..., bands, frames) -> the same shape and type, with random runs of bands and of frames masked in each item.

    A mask's width is drawn evenly from 0 to its limit, and its start from the places where it fits within the item's
    own frames. In `eval()` the layer does nothing.

    >>> augment = melfront.SpecAugment(time_masks=2, time_width=40, fill="mean")
    >>> augment(torch.randn(2, 80, 300), torch.tensor([300, 120])).shape
    torch.Size([2, 80, 300])
    """

    config: SpecAugmentConfig
    plan: MaskPlan

    def __init__(self, *, backend: Backend = "auto", **options: Unpack[SpecAugmentOptions]) -> None:
        super().__init__(config := SpecAugmentConfig.build(options))
        fill = None if isinstance(config.fill, str) else config.fill
        self.plan = MaskPlan(config.freq_masks, config.freq_width, config.time_masks, *config.time_limits(), fill)
        self.backend = backend

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        if not self.training:
            return features
        values = as_features(features)
        counts = op_counts(frame_lengths, values)
        items = values.unsqueeze(0) if values.dim() == 2 else values.flatten(0, -3)
        if counts is not None:
            counts = counts.flatten()
        draws = uniform([items.shape[0], self.plan.freq_masks + self.plan.time_masks, 2], items)
        if self._op_key is not None:
            masked = torch.ops.melfront.spec_augment(items, counts, draws, self._op_key, "auto")
        elif torch.jit.is_scripting():
            masked = mask_features(items, counts, draws, *self.plan)
        else:
            masked = SPEC_AUGMENT(self.backend, MaskInputs(items, counts, draws), self.plan)
        return masked.reshape(features.shape).to(features.dtype)

    def traits(self) -> Traits:
        return Traits(is_random=True)

    def streaming_step(self) -> Step:
        if self.training:
            refuse_to_stream("SpecAugment in training mode", "call eval() first")
        return ContextStep(nn.Identity())

    def op_use(self) -> OpUse:
        return OpUse(SPEC_AUGMENT, self.plan)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.config.options().items())
