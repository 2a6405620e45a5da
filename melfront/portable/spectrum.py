"""From frames to their spectrum."""

import torch
from torch import Tensor

from melfront.config.plan import FramePlan
from melfront.portable.capture import is_onnx
from melfront.portable.onnx_forms import squared_magnitude_by_products


def centred(frames: Tensor, plan: FramePlan) -> Tensor:
    return frames - frames.mean(-1, keepdim=True) if plan.remove_dc else frames


def tapered(frames: Tensor, window: Tensor, plan: FramePlan) -> Tensor:
    if plan.frame_emphasis != 0:
        previous = torch.cat([frames[..., :1], frames[..., :-1]], -1)  # the first sample stands in for its own
        frames = frames - plan.frame_emphasis * previous
    return frames * window


def squared_magnitude(frames: Tensor, n_fft: int) -> Tensor:
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if is_onnx():
            return squared_magnitude_by_products(frames, n_fft)
    real, imag = torch.view_as_real(torch.fft.rfft(frames, n_fft)).unbind(-1)
    return torch.addcmul(real * real, imag, imag)


def raised(squared: Tensor, power: float, offset: float = 0.0) -> Tensor:
    """(|X|^2 + offset) ** (power / 2), with a gradient of 0 rather than infinity at silence."""
    if offset != 0:
        squared = squared + offset
    if power == 2:
        return squared
    silent = squared == 0
    return torch.where(silent, 0.0, torch.where(silent, 1.0, squared).pow(power / 2))
