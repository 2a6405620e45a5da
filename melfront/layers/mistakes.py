"""Warnings for waveforms that are valid, but unlikely to be what was meant."""

from torch import Tensor

from melfront.messages import warn

MOST_CHANNELS = 8
_FEWEST_SAMPLES = 256
_HIGHEST_PEAK = 100.0  # 40 dB over full scale


def warn_of_channels_last(wave: Tensor) -> None:
    if wave.dim() > 1 and 0 < wave.shape[-1] <= MOST_CHANNELS and wave.shape[-2] >= _FEWEST_SAMPLES:
        warn(
            f"waveform has the shape {list(wave.shape)}, and its last axis is taken as time: if that axis holds "
            "the channels, pass waveform.transpose(-1, -2)"
        )


def warn_of_integer_range(wave: Tensor, lengths: Tensor | None, gain: float) -> bool:
    """Reads the first item's samples, and returns whether any was other than 0."""
    item = wave.detach()[(0,) * (wave.dim() - 1)]
    if lengths is not None:
        item = item[: int(lengths.flatten()[0])]  # the padding may hold anything
    peak = float(item.float().abs().max()) if item.numel() else 0.0
    if _HIGHEST_PEAK < peak * min(gain, 1) < float("inf"):
        warn(
            f"waveform reaches {peak:.0f}, but floats are taken to lie in [-1, 1]: divide 16-bit values by 32768, "
            "or pass them as int16"
        )
    return peak != 0
