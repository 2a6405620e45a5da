"""The fused kernels as torch.library ops, with their fake and autograd rules.

`weights` is the dense filter matrix. A zero in it lies outside its filter, and gets no gradient.
"""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

from melfront.kernels.plan import Plan, decode, encode, without_limit
from melfront.kernels.portable import chain
from melfront.kernels.portable.compression import peak
from melfront.kernels.portable.framing import frame_count, frame_counts, keep_frames
from melfront.kernels.portable.products import matmul
from melfront.kernels.support import obstacle

_INPUTS = "Tensor wave, Tensor? lengths, Tensor window, Tensor weights, Tensor? dct, str plan, str backend"
torch.library.define("melfront::features", f"({_INPUTS}) -> Tensor")
torch.library.define(
    "melfront::features_backward", f"(Tensor grad, {_INPUTS}, bool need_wave, bool need_weights) -> (Tensor, Tensor)"
)


@functools.cache
def launcher(backend: str) -> Any:
    """The module with this back end's `forward` and `backward`."""
    return importlib.import_module({"numba": "melfront.kernels.cpu.launch", "triton": "melfront.kernels.gpu.launch"}[backend])


def check_arguments(
    wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None, plan: Plan
) -> None:
    """The kernels check no bounds, so every size that they rely on is checked here."""
    device, frames = wave.device, plan.frames
    for name, tensor in (("wave", wave), ("window", window), ("weights", weights), ("dct", dct)):
        if tensor is not None and (tensor.dtype != torch.float32 or tensor.device != device):
            raise TypeError(f"{name} must be float32 on {device}, not {tensor.dtype} on {tensor.device}")
    if wave.dim() != 2 or window.shape != (frames.win,):
        raise ValueError(f"wave must be (batch, samples) and window ({frames.win},)")
    if weights.shape[1:] != (frames.n_fft // 2 + 1,) or weights.shape[0] == 0:
        raise ValueError(f"weights must be (bands, {frames.n_fft // 2 + 1}), not {list(weights.shape)}")
    if dct is not None and dct.shape[1:] != weights.shape[:1]:
        raise ValueError(f"dct must be (coefficients, {weights.shape[0]}), not {list(dct.shape)}")
    if lengths is not None and (lengths.shape, lengths.dtype, lengths.device) != (wave.shape[:1], torch.int64, device):
        raise ValueError(f"lengths must be int64 on {device}, one for each of the {wave.shape[0]} items")


def _check_op(wave: Tensor, *tensors: Any, key: str, backend: str) -> None:
    check_arguments(wave, *tensors, decode(key))  # type: ignore[call-arg,arg-type]
    reason = "its tensors must be on the CPU" if backend == "numba" and not wave.is_cpu else ""
    if reason := reason or obstacle(backend, decode(key)):
        raise ValueError(f"backend={backend!r} cannot serve: {reason}")


def _output_shape(wave: Tensor, weights: Tensor, dct: Tensor | None, plan: Plan) -> tuple[int, int, int]:
    return wave.shape[0], chain.row_count(weights, dct, plan), frame_count(wave.shape[1], plan.frames)


@torch.library.impl("melfront::features", "default")
def _features(
    wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None, key: str, backend: str
) -> Tensor:
    _check_op(wave, lengths, window, weights, dct, key=key, backend=backend)
    return launcher(backend).forward(wave, lengths, window, weights, dct, key)


def _through_limit(grad: Tensor, logs: Tensor, lengths: Tensor | None, dct: Tensor | None, plan: Plan) -> Tensor:
    """The gradient of the log bands under top_db: whatever was raised to the limit follows the peak."""
    counts = None if lengths is None else frame_counts(lengths, plan.frames)
    grad = keep_frames(grad if dct is None else matmul(dct.t(), grad), counts)
    top = peak(logs, counts)
    raised, at_peak = logs < top - plan.log.span, keep_frames((logs == top).float(), counts)
    share = torch.where(raised, grad, 0).sum((1, 2), keepdim=True) / at_peak.sum((1, 2), keepdim=True).clamp(min=1)
    return torch.where(raised, 0, grad).addcmul_(at_peak, share)


@torch.library.impl("melfront::features_backward", "default")
def _features_backward(
    grad: Tensor, wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None,
    key: str, backend: str, need_wave: bool, need_weights: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    _check_op(wave, lengths, window, weights, dct, key=key, backend=backend)
    plan, kernels = decode(key), launcher(backend)
    if (grad.shape, grad.dtype, grad.device) != (_output_shape(wave, weights, dct, plan), wave.dtype, wave.device):
        raise ValueError(f"grad must match the features, {list(_output_shape(wave, weights, dct, plan))} in float32")
    if grad.numel() == 0:
        return wave.new_zeros(wave.shape if need_wave else 0), wave.new_zeros(weights.shape if need_weights else 0)
    if plan.log.span >= 0:
        key = encode(without_limit(plan))
        grad = _through_limit(grad, kernels.forward(wave, lengths, window, weights, None, key), lengths, dct, plan)
        dct = None
    wave_grad, weight_grad = kernels.backward(grad, wave, lengths, window, weights, dct, key, need_wave, need_weights)
    if need_wave and plan.frames.signal_emphasis != 0:
        wave_grad[:, :-1] -= plan.frames.signal_emphasis * wave_grad[:, 1:]
    return wave_grad, weight_grad


@torch.library.register_fake("melfront::features")
def _fake_features(
    wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None, key: str, backend: str
) -> Tensor:
    check_arguments(wave, lengths, window, weights, dct, decode(key))
    return wave.new_empty(_output_shape(wave, weights, dct, decode(key)))


@torch.library.register_fake("melfront::features_backward")
def _fake_backward(
    grad: Tensor, wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None,
    key: str, backend: str, need_wave: bool, need_weights: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    return wave.new_empty(wave.shape if need_wave else 0), wave.new_empty(weights.shape if need_weights else 0)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:5])
    ctx.key, ctx.backend = inputs[5:]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    tensors, needs = ctx.saved_tensors, ctx.needs_input_grad
    if torch.is_grad_enabled() or needs[2] or (tensors[4] is not None and needs[4]):
        # Second derivatives, and gradients for the window or the DCT, come from the portable definition.
        with torch.enable_grad():
            features = chain.features(*tensors, decode(ctx.key))
        wanted = [tensor for tensor, need in zip(tensors, needs) if need]
        found = iter(torch.autograd.grad(features, wanted, grad, create_graph=torch.is_grad_enabled(), allow_unused=True))
        return tuple(next(found) if need else None for need in needs)
    wave_grad, weight_grad = torch.ops.melfront.features_backward(grad, *tensors, ctx.key, ctx.backend, needs[0], needs[3])
    return wave_grad if needs[0] else None, None, None, weight_grad if needs[3] else None, None, None, None


torch.library.register_autograd("melfront::features", _gradients, setup_context=_save)
