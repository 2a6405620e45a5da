"""The logarithm, and the limit below an item's peak."""

import torch
from torch import Tensor

from melfront.config.plan import LogFields, LogPlan
from melfront.portable.capture import is_empty
from melfront.portable.framing import keep_frames
from melfront.portable.small_constants import plus


def logarithm(values: Tensor, plan: LogPlan) -> Tensor:
    logs = plan.multiplier * plus(values, plan.offset).clamp(min=plan.floor).log()
    return logs + plan.shift if plan.shift != 0 else logs


def peak(values: Tensor, counts: Tensor | None) -> Tensor:
    """(..., 1, 1): the largest value in each item's own frames. NaN stays in its frame, so it is passed over."""
    lowest = -1e30
    numbers = torch.where(values.isnan(), lowest, values)
    return keep_frames(numbers, counts, lowest).amax([-2, -1], keepdim=True)


def apply_top_db(logs: Tensor, counts: Tensor | None, plan: LogPlan) -> Tensor:
    if plan.span < 0 or is_empty(logs.numel()):
        return logs
    lowest = peak(logs, counts) - plan.span
    return torch.where(logs < lowest, lowest, logs)


@torch.jit.script_if_tracing
def compress(values: Tensor, counts: Tensor | None, fields: LogFields) -> Tensor:
    """(..., bands, frames) -> the same shape. Frames past `counts` do not count towards the peak."""
    plan = LogPlan(*fields)
    return apply_top_db(logarithm(values, plan), counts, plan)
