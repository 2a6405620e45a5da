"""The two ends of the backward pass in torch ops, for kernels that leave them out: top_db and the signal's
pre-emphasis."""

from typing import Any

import torch
from torch import Tensor

from melfront.config.plan import FramePlan, Plan, encode, without_limit
from melfront.kernels.ops.features import Operands
from melfront.portable.cepstrum import peak
from melfront.portable.framing import frame_counts, keep_frames
from melfront.portable.products import matmul


def _through_top_db(grad: Tensor, logs: Tensor, operands: Operands, plan: Plan) -> Tensor:
    """The gradient of the log bands under top_db: whatever was raised to the limit follows the peak."""
    counts = None if operands.lengths is None else frame_counts(operands.lengths, plan.frames)
    grad = keep_frames(grad if operands.dct is None else matmul(operands.dct.t(), grad), counts)
    top = peak(logs, counts)
    raised, at_peak = logs < top - plan.log.span, keep_frames((logs == top).float(), counts)
    share = torch.where(raised, grad, 0).sum((1, 2), keepdim=True) / at_peak.sum((1, 2), keepdim=True).clamp(min=1)
    return torch.where(raised, 0, grad).addcmul_(at_peak, share)


def through_emphasis(wave_grad: Tensor, frames: FramePlan) -> Tensor:
    """Turn the gradient of the pre-emphasised waveform into the waveform's, in place."""
    if frames.signal_emphasis != 0:
        wave_grad[:, :-1] -= frames.signal_emphasis * wave_grad[:, 1:]
    return wave_grad


def whole_backward(
    launch: Any, grad: Tensor, operands: Operands, plan: Plan, wanted: tuple[str, ...]
) -> dict[str, Tensor]:
    """`launch.backward` knows no top_db, and gives the gradient of the pre-emphasised waveform."""
    key = encode(plan)
    if plan.log.has_top_db:
        bands, key = operands._replace(dct=None), encode(without_limit(plan))
        grad, operands = _through_top_db(grad, launch.forward(bands, key), operands, plan), bands
    wave_grad, weight_grad = launch.backward(grad, operands, key, "wave" in wanted, "weights" in wanted)
    return {"wave": through_emphasis(wave_grad, plan.frames) if "wave" in wanted else wave_grad, "weights": weight_grad}
