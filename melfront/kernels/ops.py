"""The fused kernels as torch.library ops, with their fake and autograd rules.

Both ops take the `Operands` in order, then the encoded plan and the back end's name.
"""

from typing import Any

import torch
from torch import Tensor

from melfront.config.plan import decode
from melfront.kernels.backends import BACKENDS, require_support
from melfront.kernels.operands import Operands

_INPUTS = (
    "Tensor wave, Tensor? lengths, Tensor window, Tensor residual, Tensor? weights, Tensor? dct, str plan, str backend"
)
torch.library.define("melfront::features", f"({_INPUTS}) -> Tensor")
torch.library.define(
    "melfront::features_backward", f"(Tensor grad, bool need_wave, bool need_weights, {_INPUTS}) -> (Tensor, Tensor)"
)


def _checked(inputs: tuple[Any, ...]) -> tuple[Operands, str, str]:
    *tensors, key, backend = inputs
    operands = Operands(*tensors)
    operands.check(decode(key))
    require_support(backend, decode(key), operands.n_bands, operands.wave)
    if operands.wave.dtype not in BACKENDS[backend].SAMPLE_TYPES:
        raise TypeError(f"the {backend} kernel cannot read {operands.wave.dtype}")
    return operands, key, backend


def _features(*inputs: Any) -> Tensor:
    operands, key, backend = _checked(inputs)
    return BACKENDS[backend].forward(operands, key)


def _features_backward(grad: Tensor, need_wave: bool, need_weights: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
    operands, key, backend = _checked(inputs)
    plan, wave = decode(key), operands.wave
    if (grad.shape, grad.dtype, grad.device) != (operands.output_shape(plan), torch.float32, wave.device):
        raise ValueError(f"grad must match the features, {list(operands.output_shape(plan))} in float32")
    if grad.numel() == 0:
        wave_grad, weight_grad = _fake_backward(grad, need_wave, need_weights, *inputs)
        return wave_grad.zero_(), weight_grad.zero_()
    return BACKENDS[backend].backward(grad, operands, key, need_wave, need_weights)


def _fake_features(*inputs: Any) -> Tensor:
    operands, plan = Operands(*inputs[:6]), decode(inputs[6])
    operands.check(plan)
    return operands.wave.new_empty(operands.output_shape(plan), dtype=torch.float32)


def _fake_backward(grad: Tensor, need_wave: bool, need_weights: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
    wave, window, weights = inputs[0], inputs[2], inputs[4]
    return wave.new_empty(wave.shape if need_wave else 0), window.new_empty(weights.shape if need_weights else 0)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor | None) -> None:
    ctx.save_for_backward(*inputs[:6])
    ctx.key, ctx.backend = inputs[6:]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    operands, needs = Operands(*ctx.saved_tensors), ctx.needs_input_grad
    need_wave, _, need_window, _, need_weights, need_dct = needs[:6]
    needs_order = not BACKENDS[ctx.backend].REPEATABLE and torch.are_deterministic_algorithms_enabled()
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
