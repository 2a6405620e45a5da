"""The fused kernels as torch.library ops, with their fake and autograd rules.

Both ops take the `Operands` in order, then the encoded plan and the back end's name.
"""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

from melfront.kernels.operands import Operands
from melfront.kernels.plan import Plan, decode, encode, without_limit
from melfront.kernels.portable.compression import peak
from melfront.kernels.portable.framing import frame_counts, keep_frames
from melfront.kernels.portable.products import matmul
from melfront.kernels.support import require_support

_INPUTS = (
    "Tensor wave, Tensor? lengths, Tensor window, Tensor residual, Tensor weights, Tensor? dct, str plan, str backend"
)
torch.library.define("melfront::features", f"({_INPUTS}) -> Tensor")
torch.library.define(
    "melfront::features_backward", f"(Tensor grad, bool need_wave, bool need_weights, {_INPUTS}) -> (Tensor, Tensor)"
)


@functools.cache
def launcher(backend: str) -> Any:
    """The module with this back end's `forward` and `backward`."""
    folder = {"numba": "cpu", "triton": "gpu"}[backend]
    return importlib.import_module(f"melfront.kernels.{folder}.launch")


def _checked(inputs: tuple[Any, ...]) -> tuple[Operands, str, str]:
    *tensors, key, backend = inputs
    operands = Operands(*tensors)
    operands.check(decode(key))
    require_support(backend, decode(key), len(operands.weights), operands.wave)
    return operands, key, backend


def _features(*inputs: Any) -> Tensor:
    operands, key, backend = _checked(inputs)
    return launcher(backend).forward(operands, key)


def _through_limit(grad: Tensor, logs: Tensor, operands: Operands, plan: Plan) -> Tensor:
    """The gradient of the log bands under top_db: whatever was raised to the limit follows the peak."""
    counts = None if operands.lengths is None else frame_counts(operands.lengths, plan.frames)
    grad = keep_frames(grad if operands.dct is None else matmul(operands.dct.t(), grad), counts)
    top = peak(logs, counts)
    raised, at_peak = logs < top - plan.log.span, keep_frames((logs == top).float(), counts)
    share = torch.where(raised, grad, 0).sum((1, 2), keepdim=True) / at_peak.sum((1, 2), keepdim=True).clamp(min=1)
    return torch.where(raised, 0, grad).addcmul_(at_peak, share)


def _features_backward(grad: Tensor, need_wave: bool, need_weights: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
    operands, key, backend = _checked(inputs)
    plan, kernels, wave = decode(key), launcher(backend), operands.wave
    if (grad.shape, grad.dtype, grad.device) != (operands.output_shape(plan), wave.dtype, wave.device):
        raise ValueError(f"grad must match the features, {list(operands.output_shape(plan))} in float32")
    if grad.numel() == 0:
        wave_grad, weight_grad = _fake_backward(grad, need_wave, need_weights, *inputs)
        return wave_grad.zero_(), weight_grad.zero_()
    if plan.log.span >= 0:
        bands, key = operands._replace(dct=None), encode(without_limit(plan))
        grad, operands = _through_limit(grad, kernels.forward(bands, key), operands, plan), bands
    wave_grad, weight_grad = kernels.backward(grad, operands, key, need_wave, need_weights)
    if need_wave and plan.frames.signal_emphasis != 0:
        wave_grad[:, :-1] -= plan.frames.signal_emphasis * wave_grad[:, 1:]
    return wave_grad, weight_grad


def _fake_features(*inputs: Any) -> Tensor:
    operands, plan = Operands(*inputs[:6]), decode(inputs[6])
    operands.check(plan)
    return operands.wave.new_empty(operands.output_shape(plan))


def _fake_backward(grad: Tensor, need_wave: bool, need_weights: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
    wave, weights = inputs[0], inputs[4]
    return wave.new_empty(wave.shape if need_wave else 0), wave.new_empty(weights.shape if need_weights else 0)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor | None) -> None:
    ctx.save_for_backward(*inputs[:6])
    ctx.key, ctx.backend = inputs[6:]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    operands, needs = Operands(*ctx.saved_tensors), ctx.needs_input_grad
    need_wave, _, need_window, _, need_weights, need_dct = needs[:6]
    # The Triton kernel adds with atomics, in no fixed order.
    needs_order = ctx.backend == "triton" and torch.are_deterministic_algorithms_enabled()
    if torch.is_grad_enabled() or need_window or need_dct or needs_order:
        # Second derivatives, and gradients for the window or the DCT, come from the portable definition.
        with torch.enable_grad():
            features = operands.portable(decode(ctx.key))
        wanted: Any = [tensor for tensor, need in zip(operands, needs) if need]
        found = iter(
            torch.autograd.grad(features, wanted, grad, create_graph=torch.is_grad_enabled(), allow_unused=True)
        )
        return tuple(next(found) if need else None for need in needs)
    wave_grad, weight_grad = torch.ops.melfront.features_backward(
        grad, need_wave, need_weights, *operands, ctx.key, ctx.backend
    )
    return wave_grad if need_wave else None, None, None, None, weight_grad if need_weights else None, None, None, None


class Features(torch.autograd.Function):
    """The forward op without the dispatcher, for when only autograd needs to see it."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        _save(ctx, inputs, None)
        return _features(*inputs)

    backward = staticmethod(_gradients)


torch.library.impl("melfront::features", "default", _features)
torch.library.impl("melfront::features_backward", "default", _features_backward)
torch.library.register_fake("melfront::features", _fake_features)
torch.library.register_fake("melfront::features_backward", _fake_backward)
torch.library.register_autograd("melfront::features", _gradients, setup_context=_save)
