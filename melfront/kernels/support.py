"""What each fused kernel can serve. Asking loads neither Numba nor Triton."""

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


def obstacle(backend: str, plan: Plan, wave: Tensor | None = None) -> str:
    """Why a fused back end cannot run this plan on this input, or "" if it can."""
    n_fft = plan.frames.n_fft
    if plan.log_place == "bins":
        return "log_first=True needs the whole spectrogram"
    if plan.frames.power not in (1, 2):
        return f"power={plan.frames.power:g} is neither 1 nor 2"
    if plan.log.span >= 0 and plan.energy != "none":
        return "the fused kernels have no form of top_db with an energy row"
    if wave is not None and wave.dtype is not torch.float32:
        return f"the input is {wave.dtype}, and the fused kernels are float32"
    if n_fft not in CPU_SIZES:
        return f"n_fft={n_fft} is not an even size from 64 to 8192 whose factors are 2, 3, 5 and 7"
    if wave is not None and not wave.is_cpu:
        return f"the input is on {wave.device}, and the Numba kernel runs on the CPU"
    return ""


def require_support(backend: str, plan: Plan, wave: Tensor | None = None) -> None:
    if reason := obstacle(backend, plan, wave):
        raise ValueError(f"backend={backend!r} cannot serve: {reason}. Use backend='auto'")
