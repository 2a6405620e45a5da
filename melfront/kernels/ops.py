"""The fused kernels as torch.library ops, with their fake and autograd rules.

Both ops take the `Operands` in order, then the encoded plan, the back end's name, and whether the portable path may
stand in if that back end's compiler fails.
"""

from typing import Any

import torch
from torch import Tensor

from melfront.config.plan import decode
from melfront.kernels.backends import BACKENDS, require_support
from melfront.kernels.failures import KernelUnavailable, give_up
from melfront.kernels.observers import is_backward_observed
from melfront.kernels.operands import Operands

_INPUTS = (
    "Tensor wave, Tensor? lengths, Tensor window, Tensor residual, Tensor? weights, Tensor? dct, "
    "str plan, str backend, bool may_fall_back=False"
)
torch.library.define("melfront::features", f"({_INPUTS}) -> Tensor")
torch.library.define(
    "melfront::features_backward", f"(Tensor grad, bool need_wave, bool need_weights, {_INPUTS}) -> (Tensor, Tensor)"
)


def _checked(inputs: tuple[Any, ...]) -> tuple[Operands, str, str, bool]:
    operands, (key, backend) = Operands(*inputs[:6]), inputs[6:8]
    operands.check(decode(key))
    require_support(backend, decode(key), operands.n_bands, operands.wave)
    if operands.wave.dtype not in BACKENDS[backend].SAMPLE_TYPES:
        raise TypeError(f"the {backend} kernel cannot read {operands.wave.dtype}")
    return operands, key, backend, any(inputs[8:])  # the dispatcher leaves out an argument that has its default


def run_forward(operands: Operands, key: str, backend: str, may_fall_back: bool) -> Tensor:
    try:
        return BACKENDS[backend].forward(operands, key)
    except KernelUnavailable as error:
        if not may_fall_back:
            raise
        give_up(backend, error)
        return operands.portable(decode(key))


def _run_backward(
    grad: Tensor, need_wave: bool, need_weights: bool, operands: Operands, key: str, backend: str, may_fall_back: bool
) -> tuple[Tensor, Tensor]:
    if grad.numel() == 0:
        wave_grad, weight_grad = _fake_backward(grad, need_wave, need_weights, *operands)
        return wave_grad.zero_(), weight_grad.zero_()
    try:
        return BACKENDS[backend].backward(grad, operands, key, need_wave, need_weights)
    except KernelUnavailable as error:
        if not may_fall_back:
            raise
        give_up(backend, error)
    # Autograd is off inside an op, but torch.func has its own.
    wanted = {name: getattr(operands, name) for name, need in (("wave", need_wave), ("weights", need_weights)) if need}
    (found,) = torch.func.vjp(lambda given: operands._replace(**given).portable(decode(key)), wanted)[1](grad)
    return found.get("wave", operands.wave.new_empty(0)), found.get("weights", grad.new_empty(0))


def _features(*inputs: Any) -> Tensor:
    return run_forward(*_checked(inputs))


def _features_backward(grad: Tensor, need_wave: bool, need_weights: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
    operands, key, *choice = _checked(inputs)
    shape = operands.output_shape(decode(key))
    if (grad.shape, grad.dtype, grad.device) != (shape, torch.float32, operands.wave.device):
        raise ValueError(f"grad must match the features, {list(shape)} in float32")
    return _run_backward(grad, need_wave, need_weights, operands, key, *choice)  # type: ignore[arg-type]


def _fake_features(*inputs: Any) -> Tensor:
    operands, plan = Operands(*inputs[:6]), decode(inputs[6])
    operands.check(plan)
    return operands.wave.new_empty(operands.output_shape(plan), dtype=torch.float32)


def _fake_backward(grad: Tensor, need_wave: bool, need_weights: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
    wave, window, weights = inputs[0], inputs[2], inputs[4]
    return wave.new_empty(wave.shape if need_wave else 0), window.new_empty(weights.shape if need_weights else 0)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor | None) -> None:
    ctx.save_for_backward(*inputs[:6])
    ctx.key, ctx.backend, ctx.may_fall_back = inputs[6:]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    operands, needs = Operands(*ctx.saved_tensors), ctx.needs_input_grad
    need_wave, _, need_window, _, need_weights, need_dct = needs[:6]
    needs_order = not BACKENDS[ctx.backend].REPEATABLE and torch.are_deterministic_algorithms_enabled()
    if torch.is_grad_enabled() or need_window or need_dct or needs_order:
        # Second derivatives, and gradients for the window or the DCT, come from the portable definition.
        with torch.enable_grad():
            features = operands.portable(decode(ctx.key))
        wanted: Any = [tensor for tensor, need in zip(operands, needs) if need]
        each = iter(
            torch.autograd.grad(features, wanted, grad, create_graph=torch.is_grad_enabled(), allow_unused=True)
        )
        return tuple(next(each) if need else None for need in needs)
    settings = ctx.key, ctx.backend, ctx.may_fall_back
    if is_backward_observed(grad, operands):
        found = torch.ops.melfront.features_backward(grad, need_wave, need_weights, *operands, *settings)
    else:
        found = _run_backward(grad, need_wave, need_weights, operands, *settings)
    grads = {0: found[0], 4: found[1]}  # by their places among the operands
    return tuple(grads[place] if need else None for place, need in enumerate(needs))


class Features(torch.autograd.Function):
    """The forward op without the dispatcher, for when only autograd needs to see it. The caller checks the operands."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Tensor:
        _save(ctx, inputs, None)
        return run_forward(Operands(*inputs[:6]), *inputs[6:])

    backward = staticmethod(_gradients)


torch.library.impl("melfront::features", "default", _features)
torch.library.impl("melfront::features_backward", "default", _features_backward)
torch.library.register_fake("melfront::features", _fake_features)
torch.library.register_fake("melfront::features_backward", _fake_backward)
torch.library.register_autograd("melfront::features", _gradients, setup_context=_save)
