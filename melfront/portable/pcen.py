"""Per-channel energy normalisation: (E / (eps + M)^gain + bias)^power - bias^power, where M is E smoothed in time.

`settings` is (4, 1, 1) or (4, bands, 1), and holds the gain, the power, the smoother's weight b, and the bias.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.portable.export import is_capturing, plus
from melfront.portable.framing import keep_frames


def learned_settings(start: Tensor, offsets: Tensor, reach: float) -> Tensor:
    """Multiply the bias, and the odds of the other three, by up to exp(±reach). Each thus stays in its range."""
    factor = (reach * torch.tanh(offsets / reach)).exp().unsqueeze(-1)
    moved = start * factor
    return torch.cat([moved[:3] / (1 + start[:3] * (factor[:3] - 1)), moved[3:]])


@torch.jit.script_if_tracing
def smooth(energy: Tensor, before: Tensor | None, b: Tensor, steps: int) -> Tensor:
    """(..., 1 + frames): `before`, or 1 as in librosa, and then M[t] = (1 - b) M[t - 1] + b E[t].

    It goes by doubling: step k adds what lies 2^k frames back.
    """
    level = torch.cat([energy.new_ones(list(energy.shape[:-1]) + [1]) if before is None else before, b * energy], -1)
    log_decay, distance = torch.log1p(-b), 1
    for _ in range(steps):
        if is_capturing():  # no step may depend on the length
            index = torch.arange(level.shape[-1], device=level.device) - distance
            earlier = torch.where(index >= 0, level.index_select(-1, index.clamp(min=0)), 0.0)
            level = level + (distance * log_decay).exp() * earlier
        elif distance < level.shape[-1]:
            level = level + (distance * log_decay).exp() * pad(level, [distance, -distance])
        distance *= 2
    return level


def _compress(ratio: Tensor, power: Tensor, bias: Tensor, form: str) -> Tensor:
    if form == "root":  # (ratio + bias)^power - bias^power, without the cancellation
        return bias.pow(power) * torch.expm1(power * torch.log1p(ratio / bias))
    if form == "log":  # power is 0
        return torch.log1p(ratio)
    return torch.where(ratio == 0, 0.0, torch.where(ratio == 0, 1.0, ratio).pow(power))  # bias is 0


def normalise(
    features: Tensor, before: Tensor | None, settings: Tensor, input_gain: float, eps: float, steps: int, form: str
) -> tuple[Tensor, Tensor]:
    """(..., bands, frames) -> the same shape, and the smoother's levels, as `smooth` gives them."""
    gain, power, b, bias = settings.unbind(0)
    energy = features * input_gain
    levels = smooth(energy, before, b, steps)
    ratio = energy * (-gain * plus(levels[..., 1:], eps).log()).exp()
    return _compress(ratio, power, bias, form), levels


def normalise_items(
    features: Tensor, counts: Tensor | None, settings: Tensor, input_gain: float, eps: float, steps: int, form: str
) -> Tensor:
    """Whole items, each with so many frames."""
    return keep_frames(
        normalise(keep_frames(features, counts), None, settings, input_gain, eps, steps, form)[0], counts
    )
