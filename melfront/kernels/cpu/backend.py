"""The Numba kernel's entry points. Importing this loads no Numba."""

import functools
import importlib
import math
import os
from typing import Any

import torch
from torch import Tensor

from melfront.config.plan import Plan
from melfront.kernels.adjoints import whole_backward
from melfront.kernels.butterflies import LARGE_PRIMES
from melfront.kernels.failures import KernelUnavailable
from melfront.kernels.operands import Operands
from melfront.portable.bank import learned_weights as learned_weights
from melfront.portable.framing import within

ON_GPU = False
SAMPLE_TYPES = frozenset({torch.float32, torch.int16})
REPEATABLE = True
_PRIMORIAL = math.prod((2, 3, 5, 7, *LARGE_PRIMES))
NUMBA_IS_OFF = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")


def serves_size(n_fft: int) -> bool:
    return n_fft >= 16 and _PRIMORIAL**16 % n_fft == 0  # no size holds a prime more than 16 times


def why_unsupported(plan: Plan, n_bands: int | None, wave: Tensor | None) -> str:
    if NUMBA_IS_OFF:
        return "NUMBA_DISABLE_JIT is set, and the kernel exists only as compiled code"
    if not serves_size(plan.frames.n_fft):
        return f"n_fft={plan.frames.n_fft} is below 16, or has a prime factor above 31"
    if n_bands is None and (plan.log_place != "none" or plan.energy != "none"):
        return "without filters, the Numba kernel takes no logarithm and no energy"
    if wave is not None and not wave.is_cpu:
        return f"the input is on {wave.device}, and the Numba kernel runs on the CPU"
    return ""


@functools.cache
def _launch() -> Any:
    try:
        return importlib.import_module("melfront.kernels.cpu.launch")
    except Exception as error:  # a mismatched NumPy or LLVM raises more than ImportError
        raise KernelUnavailable(f"Numba failed to import: {type(error).__name__}: {error}") from error


def forward(operands: Operands, key: str) -> Tensor:
    return _launch().forward(operands, key)


def backward(grad: Tensor, operands: Operands, key: str, need_wave: bool, need_weights: bool) -> tuple[Tensor, Tensor]:
    wave_grad, weight_grad = whole_backward(_launch(), grad, operands, key, need_wave, need_weights)
    n_samples, lengths = operands.wave.shape[1], operands.lengths
    if need_wave and wave_grad.shape[1] > n_samples:
        # Pre-emphasis carried each item's last sample into the silence after it, which itself has no gradient.
        wave_grad = wave_grad[:, :n_samples]
        wave_grad = wave_grad.contiguous() if lengths is None else wave_grad.where(within(lengths, n_samples), 0.0)
    return wave_grad, weight_grad
