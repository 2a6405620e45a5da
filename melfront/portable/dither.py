"""Gaussian noise for a waveform."""

import contextlib
import math

import torch
from torch import Tensor


def _scramble(counter: Tensor) -> Tensor:
    """A 32-bit integer hash; the products stay inside int64."""
    for multiplier in [0x2C1B3C6D, 0x297A2D39, 0x2C1B3C6D]:
        counter = ((counter ^ (counter >> 15)) * multiplier) & 0xFFFFFFFF
    return counter ^ (counter >> 15)


@torch.jit.script_if_tracing
def add_dither(wave: Tensor, deviation: float, seed: int, first_sample: int) -> Tensor:
    """Add noise: from torch's generator if `seed` is negative, else a function of the seed and the position.

    Seeded noise is thus the same for an item alone, in a batch and in a stream.
    """
    if seed < 0:
        return wave + deviation * torch.randn_like(wave)
    position = torch.arange(wave.shape[-1], device=wave.device) + first_sample
    radius = _scramble(_scramble(position & 0xFFFFFFFF) ^ seed)
    angle = _scramble(radius ^ 0x5BD1E995)
    uniform = (radius.to(wave.dtype) + 1) / 4294967296.0
    # Box-Muller
    return wave + deviation * (-2 * uniform.log()).sqrt() * (angle.to(wave.dtype) * (math.pi / 2147483648.0)).cos()


def repeating_noise(wave: Tensor, deviation: float) -> contextlib.AbstractContextManager[None]:
    """The noise that is drawn for this waveform inside the block is drawn again after it."""
    if deviation == 0 or torch.compiler.is_compiling():
        return contextlib.nullcontext()
    return torch.random.fork_rng([] if wave.is_cpu else [wave.device], device_type=wave.device.type)
