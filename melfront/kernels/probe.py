"""Whether a GPU kernel is right, and the faster path, for one use of one configuration on one device."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from melfront import torch_private
from melfront.config.plan import decode
from melfront.dsp.dft import dct_matrix
from melfront.dsp.scales import SCALES, evenly_spaced
from melfront.dsp.windows import window
from melfront.kernels.operands import Operands
from melfront.messages import warn

_ITEMS, _FRAMES, _ROUNDS = 8, 1000, 3  # enough work that the launches alone do not decide
_TOLERANCE = 1e-3  # of the norm; rounding gives 1e-5 at most, and any fault far more


class Case(NamedTuple):
    backend: str
    key: str
    n_bands: int | None
    n_dct: int | None
    sample_type: torch.dtype
    device: torch.device
    need_wave: bool  # the gradients that the caller takes
    need_weights: bool


_verdicts: dict[tuple[Any, ...], tuple[str, str]] = {}
_lock = threading.Lock()


def _triangles(n_bands: int, bins: int) -> np.ndarray:
    corners = evenly_spaced(SCALES["htk"], 0, 8000, n_bands + 2) * (bins - 1) / 8000
    return np.array([np.interp(np.arange(bins), corners[b : b + 3] + [-1, 0, 1], [0, 1, 0]) for b in range(n_bands)])


def _operands(case: Case) -> Operands:
    """Noise from a generator of its own, and constants of the layer's sizes."""
    frames, place = decode(case.key).frames, functools.partial(torch.tensor, dtype=torch.float32, device=case.device)
    samples = _FRAMES * min(frames.hop, frames.n_fft) + 2 * frames.hop + frames.n_fft + max(-frames.slack, 0)
    items = max(2, _ITEMS * samples // max(samples, frames.duration))
    wave = place(np.random.default_rng(0).normal(0, 0.1, (items, samples)))
    wave = (32768 * wave).short() if case.sample_type is torch.int16 else wave.to(case.sample_type)
    lengths = torch.tensor([samples - 37 * item for item in range(items)], device=case.device)
    values, weights, dct = place(window("hamming", frames.win, periodic=True)), None, None
    if case.n_bands is not None:
        weights = place(_triangles(case.n_bands, frames.n_fft // 2 + 1)).requires_grad_(case.need_weights)
    if case.n_bands is not None and case.n_dct is not None:
        dct = place(dct_matrix(np.arange(case.n_dct), case.n_bands, norm="ortho", lifter=0))
    return Operands(wave.requires_grad_(case.need_wave), lengths, values, 0 * values, weights, dct)


def _seconds(step: Callable[[], dict[str, Tensor]]) -> float:
    start = time.perf_counter()
    float(step()["values"].sum())  # waits for the device
    return time.perf_counter() - start


def _try_kernel(case: Case) -> str:
    """Raises if the kernel is wrong, and says by how much if it is the slower."""
    operands, plan = _operands(case), decode(case.key)
    grad = operands.window.new_tensor(np.random.default_rng(1).normal(size=operands.output_shape(plan)))
    inputs = {"waveform gradient": operands.wave, "filter gradient": operands.weights}
    wanted = {name: tensor for name, tensor in inputs.items() if tensor is not None and tensor.requires_grad}

    def step(fused: bool) -> dict[str, Tensor]:
        out = torch.ops.melfront.features(*operands, case.key, case.backend) if fused else operands.portable(plan)
        grads = torch.autograd.grad(out, list(wanted.values()), grad) if wanted else ()
        return {"values": out.detach(), **dict(zip(wanted, grads))}

    ours, expected = step(True), step(False)
    for name in ours:
        counted = operands.weights != 0 if name == "filter gradient" else 1  # a kernel leaves out the zero weights
        found, right = ours[name].float() * counted, expected[name].float() * counted
        if not (error := float((found - right).norm() / right.norm().clamp(min=1e-30))) <= _TOLERANCE:
            raise ArithmeticError(f"it disagrees with the portable path in its {name}, by {error:.1e} of the norm")
    fused, portable = (min(_seconds(functools.partial(step, flag)) for _ in range(_ROUNDS)) for flag in (True, False))
    if fused < portable:
        return ""
    return f"the {case.backend} kernel took {fused / portable:.1f} times the portable path's time"


def _try_apart(case: Case) -> str:
    """In a new thread, which has none of the caller's modes: autocast, inference, checkpointing's hooks ..."""
    if torch_private.is_in_backward():  # this is the thread that another's backward pass would wait for
        return _try_kernel(case)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(_try_kernel, case).result()


def _probe(case: Case) -> tuple[str, str]:
    if case.device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        return "no kernel is probed during graph capture", ""
    # A reentrant checkpoint first wants gradients when it recomputes. Any other must repeat its forward pass's choice.
    if torch_private.is_in_backward() and case._replace(need_wave=False, need_weights=False) not in _verdicts:
        return "the forward pass had no kernel", ""
    with contextlib.nullcontext() if torch_private.is_in_backward() else _lock:  # its holder may wait for this thread
        if case not in _verdicts:
            try:
                _verdicts[case] = "", _try_apart(case)
            except torch.OutOfMemoryError:
                return f"{case.device} has no memory for a probe just now", ""
            except Exception as error:  # a compiler or a driver can raise anything
                fault = f"the {case.backend} kernel failed on {case.device}: {type(error).__name__}: {error}"
                _verdicts[case] = fault, ""
                warn(f"melfront takes a slower path, as {fault}")
        return _verdicts[case]


@torch_private.constant_under_compile
def verdict(*fields: Any) -> tuple[str, str]:
    """For the fields of a `Case`: why the kernel cannot be used, and how much slower it is. Either may be "".
    An answer is kept, unless its cause may pass."""
    return _verdicts.get(fields) or _probe(Case(*fields))
