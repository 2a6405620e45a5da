"""From bands to cepstra: the logarithm, the limit below an item's peak, and the cosine transform."""

import torch
from torch import Tensor

from melfront.config.plan import LogFields, LogPlan
from melfront.portable.export import is_empty, plus
from melfront.portable.framing import keep_frames
from melfront.portable.products import matmul


def logarithm(values: Tensor, plan: LogPlan) -> Tensor:
    logs = plan.multiplier * plus(values, plan.offset).clamp(min=plan.floor).log()
    return logs + plan.shift if plan.shift != 0 else logs


def peak(values: Tensor, counts: Tensor | None) -> Tensor:
    """(..., 1, 1): the largest value in each item's own frames. NaN stays in its frame, so it is passed over."""
    lowest = -1e30
    numbers = torch.where(values.isnan(), lowest, values)
    return keep_frames(numbers, counts, lowest).amax([-2, -1], keepdim=True)


def apply_top_db(logs: Tensor, counts: Tensor | None, plan: LogPlan) -> Tensor:
    if plan.span < 0 or is_empty(logs.numel()):  # TorchScript cannot read the property `has_top_db`
        return logs
    lowest = peak(logs, counts) - plan.span
    return torch.where(logs < lowest, lowest, logs)


@torch.jit.script_if_tracing
def compress(values: Tensor, counts: Tensor | None, fields: LogFields) -> Tensor:
    """(..., bands, frames) -> the same shape. Frames past `counts` do not count towards the peak."""
    plan = LogPlan(*fields)
    return apply_top_db(logarithm(values, plan), counts, plan)


def apply_dct(logs: Tensor, basis: Tensor, shift: float) -> Tensor:
    """(..., bands, frames) -> (..., coefficients, frames). `basis` holds the norm and the lifter."""
    cepstra = matmul(basis, logs)
    return cepstra + shift if shift != 0 else cepstra
