"""The tables of source/self_test.c: a short clip, and some of the values that Python makes of it."""

import copy

import numpy as np
import torch
from torch import nn

from melfront.c_export.chain import ChainCode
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


def self_test(module: nn.Module, chain: ChainCode, memory: Memory) -> tuple[str, int]:
    """The C, and how many floats it needs. `module` is a copy in float64, on the CPU and in evaluation mode."""
    clip = _clip(_clip_length(chain))
    wave = torch.from_numpy(clip / 32768)
    for layer in module.modules():
        if isinstance(layer, Layer):
            layer.backend = "portable"
    with torch.no_grad():
        exact = module(wave).T.numpy()
        rounded = copy.deepcopy(module).float()(wave.float()).T.numpy()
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
