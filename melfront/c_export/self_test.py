"""The self-tests' tables: a short input, and some of the values that Python makes of it."""

import copy
import math

import numpy as np
import torch
from torch import Tensor, nn

from melfront.c_export.chain import ChainCode
from melfront.c_export.inverse import InverseCode
from melfront.c_export.program import Memory
from melfront.c_export.text import defines, source, table
from melfront.layers.base import Layer

_FRAMES, _VALUES = 8, 128


def _clip_length(chain: ChainCode) -> int:
    """Enough samples for a few frames after every stage."""
    rate = chain.push_limit()[0]
    samples = chain.front_end.frames.win + int(_FRAMES / rate)
    while min(chain.frame_counts(samples)) == 0 and not chain.front_end.frames.duration:
        samples += samples // 2
    return samples


def _clip(samples: int) -> np.ndarray:
    """Noise that swells, so that no band is quiet and no two frames are alike."""
    noise = np.random.default_rng(0).uniform(-1, 1, samples)
    return (noise * np.linspace(2000, 20000, samples)).astype(np.int16)


def _in_both_types(module: nn.Module, given: Tensor) -> tuple[Tensor, Tensor]:
    """The portable path's results in float64 and in float32."""
    for layer in module.modules():
        if isinstance(layer, Layer):
            layer.backend = "portable"
    with torch.no_grad():
        return module(given), copy.deepcopy(module).float()(given.float())


def _as_frames(features: Tensor) -> np.ndarray:
    return (torch.view_as_real(features.T).flatten(1) if features.is_complex() else features.T).numpy()


def self_test(module: nn.Module, chain: ChainCode, memory: Memory) -> tuple[str, int]:
    """The C, and how many floats it needs. `module` is a copy in float64, on the CPU and in evaluation mode."""
    clip = _clip(_clip_length(chain))
    exact, rounded = map(_as_frames, _in_both_types(module, torch.from_numpy(clip / 32768)))
    if not exact.size:
        raise ValueError("the self-test has nothing to compare, because this front-end's duration makes no frames")
    # Half of the values are from the first frames, which hold the clip even where padding makes up the rest.
    ends = min(exact.size, _FRAMES * chain.rows), exact.size
    places = np.unique(np.concatenate([np.linspace(0, end - 1, _VALUES).astype(int) for end in ends]))
    values = exact.ravel()[places]
    # Another FFT rounds differently. This leaves it room, and is still far below the effect of any real mistake.
    tolerances = 1e-3 * (np.abs(values) + np.median(np.abs(values))) + 10 * np.abs(rounded - exact).max()

    sizes = {"TEST_SAMPLES": len(clip), "TEST_FRAME_COUNT": len(exact), "TEST_VALUES": len(places)}
    tables = {"test_places": places, "test_values": values, "test_tolerances": tolerances}
    parts = [defines(sizes), table("test_samples", clip, "int16_t"), *map(table, tables, tables.values())]
    work = max(memory.work_floats(len(clip)), 0 if chain.needs_clip else memory.stream_floats)
    return "\n".join([*parts, source("self_test.c")]), len(clip) + exact.size + work


def _spectrum(frames: int, bins: int) -> Tensor:
    """(bins, frames, 2): the noise that source/inverse_self_test.c makes, so that no table need hold it."""
    index = np.arange(frames * bins * 2, dtype=np.uint32)
    noise = (index * index * np.uint32(2654435761) >> 16) / 32768 - 1
    return torch.from_numpy(noise).view(frames, bins, 2).transpose(0, 1)


def inverse_self_test(layer: nn.Module, code: InverseCode) -> tuple[str, int]:
    """As `self_test`, for an ISTFT."""
    frames = _FRAMES + math.ceil(max(code.delay + max(-code.frames.lead, 0), 0) / code.frames.hop)
    exact, rounded = (wave.numpy() for wave in _in_both_types(layer, _spectrum(frames, code.fft.bins)))
    typical = np.median(np.abs(exact[exact != 0]))
    gain = 0.1 / typical  # which puts most of the samples well inside the range of int16
    places = np.unique(np.linspace(0, len(exact) - 1, 2 * _VALUES).astype(int))
    tolerances = 1e-3 * (np.abs(exact) + typical) + 10 * np.abs(rounded - exact)

    sizes = {"TEST_FRAME_COUNT": frames, "TEST_SAMPLES": len(exact), "TEST_VALUES": len(places), "TEST_GAIN": gain}
    tables = {"test_places": places, "test_values": gain * exact[places], "test_tolerances": gain * tolerances[places]}
    parts = [defines(sizes), *map(table, tables, tables.values()), source("inverse_self_test.c")]
    return "\n".join(parts), frames * code.rows + len(exact) + code.memory_floats
