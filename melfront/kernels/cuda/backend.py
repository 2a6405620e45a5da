"""The CUDA kernels' entry points. Importing this loads neither NVRTC nor the driver."""

import importlib.util

import torch
from torch import Tensor

from melfront.config.plan import Plan
from melfront.dsp.dft import smooth_sizes
from melfront.kernels.cuda import device, program
from melfront.kernels.cuda.bank import learned_weights as learned_weights
from melfront.kernels.cuda.launch import backward as backward
from melfront.kernels.cuda.launch import forward as forward

ON_GPU = True
SAMPLE_TYPES = frozenset(program.SAMPLE_TYPES)
REPEATABLE = True
SIZES = smooth_sizes(32, 4096)
MOST_BANDS = 512
MOST_SAMPLES = 10**9  # in one item, so that twice an index fits in 32 bits
HAS_BINDINGS = all(importlib.util.find_spec(name) is not None for name in ("cuda", "cuda.bindings"))


def why_unsupported(plan: Plan, n_bands: int | None, wave: Tensor | None) -> str:
    if torch.version.hip is not None:
        return "this torch is built for AMD, and the CUDA kernel needs NVIDIA"
    if not HAS_BINDINGS:
        return 'cuda-bindings is not installed; the "cuda" extra brings it'
    if plan.frames.power not in (1, 2):
        return f"power={plan.frames.power:g} is neither 1 nor 2"
    if plan.frames.n_fft not in SIZES:
        return f"n_fft={plan.frames.n_fft} is not an even size from 32 to 4096 whose factors are 2, 3, 5 and 7"
    if n_bands is not None and n_bands > MOST_BANDS:
        return f"n_mels={n_bands} is above the CUDA kernel's limit of {MOST_BANDS}"
    if wave is None:
        return ""
    if plan.frames.duration > MOST_SAMPLES or wave.shape[-1] > MOST_SAMPLES:
        return f"the CUDA kernel takes at most {MOST_SAMPLES:,} samples in an item"
    # A compiled graph checks the device when its op runs.
    if not (wave.is_cuda or torch.compiler.is_compiling() or device.device_for(wave)):
        return f"the input is on {wave.device}, and the CUDA kernel needs an NVIDIA GPU"
    return ""
