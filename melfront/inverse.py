"""From features back to sound, to hear what they keep."""

import copy
import math

import torch
from torch import Tensor

from melfront.config.checks import optional, whole
from melfront.extras import require_torchaudio
from melfront.layers.front_end import FrontEnd
from melfront.layers.inputs import as_features, require_device
from melfront.messages import warn
from melfront.portable.energy import without_c0


def _spectrum_under(mel: Tensor, weights: Tensor) -> Tensor:
    """A non-negative spectrum with these bands, by Richardson-Lucy steps from a flat one."""
    coverage = weights.sum(0).unsqueeze(1)
    spectrum = (coverage > 0).to(mel.dtype)
    for _ in range(30):
        misfit = mel / (weights @ spectrum).clamp(min=1e-200)
        spectrum = spectrum * (weights.t() @ misfit) / coverage.clamp(min=1e-200)
    return spectrum


def _emphasis_gain(front_end: FrontEnd, like: Tensor) -> Tensor:
    """(bins, 1): what pre-emphasis multiplies each magnitude by."""
    config = front_end.config.stft
    angle = torch.arange(config.n_fft // 2 + 1).to(like).unsqueeze(1) * (2 * math.pi / config.n_fft)
    return (1 + config.preemphasis**2 - 2 * config.preemphasis * angle.cos()).clamp(min=1e-4).sqrt()


def _with_energy(front_end: FrontEnd, mel: Tensor, log_energy: Tensor, weights: Tensor) -> Tensor:
    """Scale each frame to its energy, which stands where c0 and so the level would."""
    plan, window = front_end.plan, front_end.stft.window.double()
    spectrum, power = _spectrum_under(mel, weights), plan.frames.power
    if plan.energy == "spectrum":
        return mel * log_energy.exp() / spectrum.sum(-2, keepdim=True)
    squared = spectrum ** (2 / power)
    if plan.energy == "raw":
        squared = squared / _emphasis_gain(front_end, mel) ** 2 * plan.energy_gain / window.square().mean()
    return mel * (log_energy.exp() / (2 * squared.sum(-2, keepdim=True) / plan.frames.n_fft)) ** (power / 2)


def _lacks_float64(device: torch.device) -> bool:
    return device.type == "mps" or (device.type == "xpu" and not torch.xpu.get_device_properties(device).has_fp64)


def _with_float64(front_end: FrontEnd, features: Tensor) -> tuple[FrontEnd, Tensor]:
    """Both as they are, or copies on the CPU."""
    if not isinstance(front_end, FrontEnd):
        raise TypeError(f"front_end must be MFCC, LogMel or MelSpectrogram, not {type(front_end).__name__}")
    if _lacks_float64(as_features(features).device):
        return copy.deepcopy(front_end).cpu(), features.cpu()
    return front_end, features


def _mel(front_end: FrontEnd, features: Tensor) -> tuple[Tensor, Tensor]:
    """The bands and the filters, in float64."""
    plan, values = front_end.plan, as_features(features, front_end.n_features).double()
    config, weights = front_end.config, front_end.filterbank.matrix(torch.float64)
    require_device(values, weights)
    replaces_c0 = plan.energy != "none" and config.energy.energy_position == "c0"
    if plan.log_place == "none":
        return values, weights
    energy = values[..., :1, :] if plan.energy_first else values[..., -1:, :]
    if plan.energy != "none":
        values = values[..., 1:, :] if plan.energy_first else values[..., :-1, :]
    if config.dct:
        if erased := config.dct.erased_orders():
            warn(
                f"lifter={config.dct.lifter:g} multiplies the coefficients of order {', '.join(map(str, erased))} by "
                "0, so they cannot be recovered and are taken as 0"
            )
        basis = front_end.dct.matrix(torch.float64)
        values = torch.linalg.pinv(without_c0(basis, plan.energy_first) if replaces_c0 else basis) @ (
            values - plan.dct_shift
        )
    areas = weights.sum(1, keepdim=True) if plan.log_place == "bins" else weights.new_ones(1)
    logs = (values / areas.clamp(min=1e-200) - plan.log.shift) / plan.log.multiplier
    mel = areas * (logs.clamp(max=200).exp() - plan.log.offset).clamp(min=0)
    if config.dct and plan.energy != "none" and (replaces_c0 or not config.dct.c0):
        mel = _with_energy(front_end, mel, energy, weights)
    return mel, weights


def to_mel(front_end: FrontEnd, features: Tensor) -> Tensor:
    """The mel spectrogram behind a front-end's features: (..., n_features, frames) -> (..., n_mels, frames).

    If there are fewer coefficients than bands, the result is a smoothed version of the original.

    >>> mfcc = melfront.MFCC(16000)
    >>> melfront.to_mel(mfcc, mfcc(0.1 * torch.randn(4000))).shape
    torch.Size([40, 26])
    """
    return _mel(*_with_float64(front_end, features))[0].to(as_features(features).dtype).to(features.device)


@torch.no_grad()
def to_waveform(front_end: FrontEnd, features: Tensor, *, length: int | None = None, n_iter: int = 32) -> Tensor:
    """A waveform that has about these features: (..., n_features, frames) -> (..., length).

    The phases are found by Griffin-Lim, from random ones. Features with neither c0 nor an energy row do not hold the
    level, so the result is then scaled to a peak of 0.5.

    >>> mfcc = melfront.MFCC(16000)
    >>> melfront.to_waveform(mfcc, mfcc(0.1 * torch.randn(4000)), length=4000).shape
    torch.Size([4000])
    """
    griffinlim = require_torchaudio("functional").griffinlim
    device, (front_end, features) = as_features(features).device, _with_float64(front_end, features)
    mel, weights = _mel(front_end, features)
    frames, config, count = front_end.plan.frames, front_end.config, mel.shape[-1]
    length = optional(whole(0, 2**40))("length", length)
    if length is None:
        length = max(count * frames.hop - frames.slack, 0)
    if frames.hop >= frames.win:
        raise ValueError(f"Griffin-Lim needs frames that overlap, but hop_length={frames.hop} >= {frames.win}")
    if mel.numel() == 0:
        return mel.new_zeros(*mel.shape[:-2], length).float().to(device)
    squared = (_spectrum_under(mel, weights) ** (2 / frames.power) - frames.power_offset).clamp(min=0)
    magnitude = squared.sqrt() / _emphasis_gain(front_end, mel)
    # torchaudio centres frame t on sample t * hop. Silent frames around ours leave room to cut out our span.
    before = (frames.n_fft + abs(frames.lead)) // frames.hop + 1
    start = before * frames.hop - frames.n_fft // 2 + (frames.n_fft - frames.win) // 2 + frames.lead
    after = max((start + length) // frames.hop + 2 - before - count, before)
    magnitude = torch.nn.functional.pad(magnitude, [before, after]) / config.stft.input_gain
    window = front_end.stft.window.double() / config.stft.input_gain
    scale = window.abs().max()
    wave = griffinlim(
        (magnitude / scale).float(), (window / scale).float(), frames.n_fft, frames.hop, frames.win, power=1.0,
        n_iter=whole(1, 10**4)("n_iter", n_iter), momentum=0.99, length=None, rand_init=True,
    )[..., start : start + length]  # fmt: skip
    if config.dct and not config.dct.c0 and not config.energy.energy and length:
        wave = 0.5 * wave / wave.abs().amax(-1, keepdim=True).clamp(min=1e-30)
    return wave.to(device)
