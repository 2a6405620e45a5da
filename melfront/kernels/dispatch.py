"""The choice of back end."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from melfront.config.checks import one_of
from melfront.kernels import ops
from melfront.kernels.plan import Plan
from melfront.kernels.portable import chain
from melfront.kernels.support import obstacle


class Choice(NamedTuple):
    backend: str
    reason: str


def checked_backend(backend: str, plan: Plan) -> str:
    one_of("auto", "portable", "numba", "triton")("backend", backend)
    if backend in ("numba", "triton") and (reason := obstacle(backend, plan)):
        raise ValueError(f"backend={backend!r} cannot serve: {reason}. Use backend='auto'")
    return backend


def _input_obstacle(backend: str, wave: Tensor) -> str:
    if wave.dtype != torch.float32:
        return f"the input is {wave.dtype}, and the fused kernels are float32"
    if backend == "numba" and not wave.is_cpu:
        return f"the input is on {wave.device}, and the Numba kernel runs on the CPU"
    return ""


def choose(
    backend: str, wave: Tensor, window: Tensor, weights: Tensor, dct: Tensor | None, plan: Plan, key: str
) -> Choice:
    if backend == "portable":
        return Choice("portable", "it was asked for")
    if torch.jit.is_tracing() or torch.compiler.is_exporting():
        return Choice("portable", "an exported graph holds standard operators only")
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return Choice("portable", "torch.func and forward-mode derivatives need plain torch ops")
    fused = backend if backend != "auto" else "numba"
    if reason := _input_obstacle(fused, wave) or obstacle(fused, plan):
        if backend != "auto":
            raise ValueError(f"backend={backend!r} cannot serve: {reason}. Use backend='auto'")
        return Choice("portable", reason)
    if backend != "auto":
        return Choice(backend, "it was asked for")
    return Choice("numba", "float32 on the CPU, at a size that the kernel covers")


def _is_observed(wave: Tensor, window: Tensor, weights: Tensor, dct: Tensor | None) -> bool:
    """Whether autograd, a compiler, a mode or a profiler needs to see the op. The dispatcher's round trip
    takes as long as a short clip does, so the kernel is called directly otherwise."""
    if torch.compiler.is_compiling() or type(wave) is not Tensor or type(weights) is not Tensor:
        return True
    if torch._C._len_torch_dispatch_stack() or torch.autograd._profiler_enabled():
        return True
    trained = wave.requires_grad or weights.requires_grad or window.requires_grad
    return (trained or (dct is not None and dct.requires_grad)) and torch.is_grad_enabled()


def features(
    backend: str, wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None,
    plan: Plan, key: str,
) -> Tensor:  # fmt: skip
    """(batch, samples) -> (batch, rows, frames), by the back end that `choose` picks."""
    backend = choose(backend, wave, window, weights, dct, plan, key).backend
    if backend == "portable":
        return chain.features(wave, lengths, window, weights, dct, plan)
    if _is_observed(wave, window, weights, dct):
        return torch.ops.melfront.features(wave, lengths, window, weights, dct, key, backend)
    ops.check_arguments(wave, lengths, window, weights, dct, plan)
    return ops.launcher(backend).forward(wave, lengths, window, weights, dct, key)
