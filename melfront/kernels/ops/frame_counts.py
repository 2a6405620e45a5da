"""How many frames items of these lengths come to have. On a GPU, that is one launch in place of several."""

from typing import NamedTuple

import torch
from torch import Tensor

from melfront.config.plan import FramePlan
from melfront.kernels.cuda import rows
from melfront.kernels.op import Kernel, Op, Probe, require_tensor
from melfront.portable.framing import frame_count


class CountPlan(NamedTuple):
    """A length n above 0 gives max((n + slack) // step, fewest) * multiple, and any other gives 0."""

    slack: int = 0
    step: int = 1
    fewest: int = 0
    multiple: int = 1
    fixed: int = -1  # if it is not negative, every length gives this instead
    never_more: bool = False  # whether the count is then limited to the length


def counting_of(frames: FramePlan) -> CountPlan:
    """The rule from a front-end's samples to its frames."""
    if frames.duration > 0:
        return CountPlan(fixed=frame_count(frames.duration, frames))
    return CountPlan(frames.slack, frames.hop, frames.min_frames)


class CountInputs(NamedTuple):
    lengths: Tensor

    def check(self, plan: CountPlan) -> None:
        require_tensor("lengths", self.lengths, self.lengths.shape, torch.int64, self.lengths)
        if plan.step < 1:
            raise ValueError(f"step={plan.step} must be at least 1")

    def output_shape(self, plan: CountPlan) -> tuple[int, ...]:
        return self.lengths.shape

    def portable(self, plan: CountPlan) -> Tensor:
        if plan.fixed >= 0:
            counts = torch.full_like(self.lengths, plan.fixed)
        else:
            steps = torch.div(self.lengths + plan.slack, plan.step, rounding_mode="floor")
            counts = steps.clamp(min=plan.fewest) * plan.multiple * (self.lengths > 0)
        return torch.minimum(counts, self.lengths.clamp(min=0)) if plan.never_more else counts


class _OnCuda:
    @staticmethod
    def forward(inputs: CountInputs, plan: CountPlan) -> Tensor:
        return rows.frame_counts(inputs.lengths, *plan)


FRAME_COUNTS = Op(
    "frame_counts",
    CountInputs,
    CountPlan,
    {"cuda": Kernel(_OnCuda, ("slack", "step", "fewest", "multiple", "fixed", "never_more"), dtypes=(torch.int64,))},
    dtype=lambda *_: torch.int64,
    probe=Probe(lambda plan, *_: CountInputs(torch.arange(200) * (plan.step // 7 + 1))),
)
