"""The Triton kernels' entry points. Importing this loads no Triton."""

import functools
import importlib
import importlib.util
import os
from typing import Any

import torch
from torch import Tensor

from melfront.config.plan import Plan
from melfront.kernels.adjoints import whole_backward
from melfront.kernels.operands import Operands
from melfront.kernels.triton.tables import GPU_BANDS
from melfront.portable.bank import learned_weights as learned_weights

ON_GPU = True
SAMPLE_TYPES = frozenset({torch.float32})
REPEATABLE = False  # the backward kernel adds with atomics, in no fixed order
HAS_TRITON = importlib.util.find_spec("triton") is not None


def why_unsupported(plan: Plan, n_bands: int | None, wave: Tensor | None) -> str:
    if not HAS_TRITON:
        return "Triton is not installed"
    if plan.frames.power not in (1, 2):
        return f"power={plan.frames.power:g} is neither 1 nor 2"
    if plan.frames.n_fft not in GPU_BANDS:
        return f"n_fft={plan.frames.n_fft} is not one of the Triton kernel's sizes, {list(GPU_BANDS)}"
    if n_bands is None:
        return "the Triton kernel has no spectrogram without filters"
    if n_bands > (most := GPU_BANDS[plan.frames.n_fft][-1]):
        return f"n_mels={n_bands} is above the Triton kernel's limit of {most}"
    if plan.energy not in ("none", "raw"):
        return f"the Triton kernel has no energy={plan.energy!r}"
    if plan.frames.power_offset != 0 or plan.frames.duration != 0:
        return "the Triton kernel has no power_offset or duration"
    if wave is not None and not (wave.is_cuda or (wave.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")):
        return f"the input is on {wave.device}, and the Triton kernel needs a GPU or TRITON_INTERPRET=1"
    return ""


@functools.cache
def _launch() -> Any:
    return importlib.import_module("melfront.kernels.triton.launch")


def forward(operands: Operands, key: str) -> Tensor:
    return _launch().forward(operands.clamped(), key)


def backward(grad: Tensor, operands: Operands, key: str, need_wave: bool, need_weights: bool) -> tuple[Tensor, Tensor]:
    return whole_backward(_launch(), grad, operands.clamped(), key, need_wave, need_weights)
