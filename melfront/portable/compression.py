"""The logarithm, and the limit below an item's peak."""

import torch
from torch import Tensor

from melfront.config.plan import LogPlan
from melfront.portable.framing import keep_frames


def logarithm(values: Tensor, plan: LogPlan) -> Tensor:
    if plan.offset != 0:
        values = values + plan.offset
    logs = plan.multiplier * values.clamp(min=plan.floor).log()
    return logs + plan.shift if plan.shift != 0 else logs


def peak(values: Tensor, counts: Tensor | None) -> Tensor:
    """(..., 1, 1): the largest value in each item's own frames. NaN stays in its frame, so it is passed over."""
    lowest = -1e30
    numbers = torch.where(values.isnan(), lowest, values)
    return keep_frames(numbers, counts, lowest).amax([-2, -1], keepdim=True)


def limited(logs: Tensor, counts: Tensor | None, plan: LogPlan) -> Tensor:
    if plan.span < 0:
        return logs
    lowest = peak(logs, counts) - plan.span
    return torch.where(logs < lowest, lowest, logs)
