"""Whether the Triton kernel is right, and the faster path, for one configuration on one device."""

import functools
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from melfront.config.plan import decode
from melfront.dsp.cosines import dct_matrix
from melfront.dsp.scales import SCALES, evenly_spaced
from melfront.dsp.windows import window
from melfront.kernels.operands import Operands
from melfront.torch_private import constant_under_compile

_ITEMS, _FRAMES, _ROUNDS = 8, 1000, 3  # enough work that the launches alone do not decide
_TOLERANCE = 1e-3  # of the norm; rounding gives 1e-5 at most, and any fault far more

_objections: dict[tuple[str, int, int | None, str], str] = {}
_lock = threading.Lock()


def _operands(key: str, n_mels: int, n_dct: int | None, device: str) -> Operands:
    """Noise from a generator of its own, and constants of the layer's sizes."""
    frames, bins = decode(key).frames, decode(key).frames.n_fft // 2 + 1
    samples = _FRAMES * min(frames.hop, frames.n_fft) + 2 * frames.hop + frames.n_fft
    corners = evenly_spaced(SCALES["htk"], 0, 8000, n_mels + 2) * (bins - 1) / 8000
    weights = np.array([np.interp(np.arange(bins), corners[b : b + 3] + [-1, 0, 1], [0, 1, 0]) for b in range(n_mels)])
    place = functools.partial(torch.tensor, dtype=torch.float32, device=device)
    wave = place(np.random.default_rng(0).normal(0, 0.1, (_ITEMS, samples)))
    lengths = torch.tensor([samples - 37 * item for item in range(_ITEMS)], device=device)
    taper = place(window("hamming", frames.win, periodic=True))
    dct = None if n_dct is None else place(dct_matrix(np.arange(n_dct), n_mels, norm="ortho", lifter=0))
    return Operands(wave.requires_grad_(), lengths, taper, 0 * taper, place(weights).requires_grad_(), dct)


def _seconds(step: Callable[[], list[Tensor]]) -> float:
    start = time.perf_counter()
    float(step()[-1].sum())  # waits for the device
    return time.perf_counter() - start


def _try_kernel(key: str, n_mels: int, n_dct: int | None, device: str) -> str:
    operands = _operands(key, n_mels, n_dct, device)
    shape = operands.output_shape(decode(key))
    grad = torch.tensor(np.random.default_rng(1).normal(size=shape), dtype=torch.float32, device=device)

    def step(fused: bool) -> list[Tensor]:
        out = torch.ops.melfront.features(*operands, key, "triton") if fused else operands.portable(decode(key))
        wave_grad, weight_grad = torch.autograd.grad(out, [operands.wave, operands.weights], grad)
        return [out.detach(), wave_grad, weight_grad * (operands.weights.detach() != 0)]

    for name, ours, expected in zip(("values", "waveform gradient", "filter gradient"), step(True), step(False)):
        error = float((ours - expected).norm() / expected.norm().clamp(min=1e-30))
        if not error <= _TOLERANCE:
            raise ArithmeticError(f"it disagrees with the portable path in its {name}, by {error:.1e} of the norm")
    fused, portable = (min(_seconds(functools.partial(step, flag)) for _ in range(_ROUNDS)) for flag in (True, False))
    return "" if fused < portable else f"the Triton kernel took {fused / portable:.1f} times the portable path's time"


def _is_busy(device: str) -> bool:
    """Whether a graph is being captured, or a backward pass holds the thread that the probe's own would need."""
    return (device != "cpu" and torch.cuda.is_current_stream_capturing()) or torch._C._current_graph_task_id() != -1


@constant_under_compile
def objection(key: str, n_mels: int, n_dct: int | None, device: str) -> str:
    """Why "auto" should pass the kernel over, or "". The first answer is kept."""
    case = key, n_mels, n_dct, device
    if case not in _objections and _is_busy(device):
        return "the Triton kernel is not probed during graph capture or a backward pass"
    with _lock:
        if case not in _objections:
            try:
                # A new thread has none of the caller's modes: autocast, inference, checkpointing's hooks ...
                with ThreadPoolExecutor(1) as thread:
                    _objections[case] = thread.submit(_try_kernel, *case).result()
            except Exception as error:  # a compiler or a driver can raise anything
                _objections[case] = f"the Triton kernel failed on {device}: {type(error).__name__}: {error}"
                warnings.warn(f"melfront takes its portable path, as {_objections[case]}", stacklevel=2)
        return _objections[case]
