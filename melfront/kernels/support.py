"""What each fused kernel can serve. Asking loads neither Numba nor Triton."""

import importlib.util
import os

import torch
from torch import Tensor

from melfront.kernels.plan import Plan


def _smooth_sizes(low: int, high: int) -> frozenset[int]:
    """The even numbers in a range whose factors are 2, 3, 5 and 7."""
    sizes = {2}
    for prime in (2, 3, 5, 7):
        sizes = {size * prime**power for size in sizes for power in range(13) if size * prime**power <= high}
    return frozenset(size for size in sizes if size >= low)


CPU_SIZES = _smooth_sizes(64, 8192)
GPU_BANDS = {256: (128,), 400: (128,), 512: (64, 128), 1024: (128,), 2048: (128,)}  # the binaries, by n_fft
HAS_TRITON = importlib.util.find_spec("triton") is not None
_NUMBA_IS_OFF = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def _cpu_obstacle(plan: Plan, wave: Tensor | None) -> str:
    if _NUMBA_IS_OFF:
        return "NUMBA_DISABLE_JIT is set, and the kernel exists only as compiled code"
    if plan.frames.n_fft not in CPU_SIZES:
        return f"n_fft={plan.frames.n_fft} is not an even size from 64 to 8192 whose factors are 2, 3, 5 and 7"
    if wave is not None and not wave.is_cpu:
        return f"the input is on {wave.device}, and the Numba kernel runs on the CPU"
    return ""


def _gpu_obstacle(plan: Plan, n_mels: int, wave: Tensor | None) -> str:
    if not HAS_TRITON:
        return "Triton is not installed"
    if plan.frames.n_fft not in GPU_BANDS:
        return f"n_fft={plan.frames.n_fft} is not one of the Triton kernel's sizes, {list(GPU_BANDS)}"
    if n_mels > (most := GPU_BANDS[plan.frames.n_fft][-1]):
        return f"n_mels={n_mels} is above the Triton kernel's limit of {most}"
    if plan.energy not in ("none", "raw"):
        return f"the Triton kernel has no energy={plan.energy!r}"
    if wave is not None and not (wave.is_cuda or (wave.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")):
        return f"the input is on {wave.device}, and the Triton kernel needs a GPU or TRITON_INTERPRET=1"
    return ""


def obstacle(backend: str, plan: Plan, n_mels: int, wave: Tensor | None = None) -> str:
    """Why a fused back end cannot run this plan on this input, or "" if it can."""
    if plan.log_place == "bins":
        return "log_first=True needs the whole spectrogram"
    if plan.frames.power not in (1, 2):
        return f"power={plan.frames.power:g} is neither 1 nor 2"
    if plan.log.span >= 0 and plan.energy != "none":
        return "the fused kernels have no form of top_db with an energy row"
    if wave is not None and wave.dtype is not torch.float32:
        return f"the input is {wave.dtype}, and the fused kernels are float32"
    return _cpu_obstacle(plan, wave) if backend == "numba" else _gpu_obstacle(plan, n_mels, wave)


def require_support(backend: str, plan: Plan, n_mels: int, wave: Tensor | None = None) -> None:
    if reason := obstacle(backend, plan, n_mels, wave):
        raise ValueError(f"backend={backend!r} cannot serve: {reason}. Use backend='auto'")
