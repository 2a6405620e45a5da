"""Matrix products that autocast and TF32 cannot coarsen. No global switch is touched, as other threads share them."""

from typing import Any

import torch
from torch import Tensor

from melfront.torch_private import constant_under_compile


@constant_under_compile
def _float32_is_relaxed(device_type: str) -> bool:
    backend: Any = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    return device_type in ("cpu", "cuda", "xpu") and backend.matmul.fp32_precision not in ("none", "ieee")


@constant_under_compile
def _has_autocast(device_type: str) -> bool:
    return torch.amp.is_autocast_available(device_type)


def _in_float64(left: Tensor, right: Tensor) -> Tensor:
    return torch.matmul(left.double(), right.double()).to(right.dtype)


def _split(values: Tensor) -> tuple[Tensor, Tensor]:
    """The first 11 bits, which TF32 holds exactly, and the rest. Adding 2^13 times a value rounds away its last 13."""
    large = 8192 * values
    high = (values + large) - large
    return high, values - high


def _in_parts(left: Tensor, right: Tensor) -> Tensor:
    """Three TF32 products are good to 21 bits, and on most GPUs far faster than one in float64."""
    left_high, left_low = _split(left)
    right_high, right_low = _split(right)
    small = torch.matmul(left_high, right_low) + torch.matmul(left_low, right_high)
    return torch.matmul(left_high, right_high) + small


def _relaxed_product(left: Tensor, right: Tensor) -> Tensor:
    return _in_float64(left, right) if right.is_cpu else _in_parts(left, right)  # a CPU may relax to bfloat16


class _FullProduct(torch.autograd.Function):
    """The gradients are products too, and need the same care."""

    generate_vmap_rule = True

    @staticmethod
    def forward(left: Tensor, right: Tensor) -> Tensor:
        with torch.autocast(device := right.device.type, enabled=False):
            return _relaxed_product(left, right) if _float32_is_relaxed(device) else torch.matmul(left, right)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (left, right), (need_left, need_right) = ctx.saved_tensors, ctx.needs_input_grad
        return (
            matmul(grad, right.mT).sum_to_size(left.shape) if need_left else None,
            matmul(left.mT, grad).sum_to_size(right.shape) if need_right else None,
        )


class _FullProductWithTangent(_FullProduct):
    """Apart, as torch.compile refuses a function that has a forward-mode rule."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def jvp(ctx: Any, left_tangent: Tensor, right_tangent: Tensor) -> Tensor:
        left, right = ctx.saved_tensors
        return matmul(left_tangent, right) + matmul(left, right_tangent)


def _in_a_script(left: Tensor, right: Tensor) -> Tensor:
    """A script cannot see the TF32 switch, so on CUDA it assumes that the switch is on, and it can have no gradient
    rule of its own. Asking about autocast crashes torch's script compiler, so the result's type has to tell."""
    if right.is_cuda and (left.requires_grad or right.requires_grad):
        return _in_float64(left, right)
    product = _in_parts(left, right) if right.is_cuda else torch.matmul(left, right)
    return product if product.dtype == right.dtype else _in_float64(left, right)


@torch.jit.script_if_tracing
def matmul(left: Tensor, right: Tensor) -> Tensor:
    """For matrices, or batches of them, in float32 or float64."""
    if torch.jit.is_scripting():
        return _in_a_script(left, right)
    else:
        device = right.device.type
        is_at_risk = _float32_is_relaxed(device) or (_has_autocast(device) and torch.is_autocast_enabled(device))
        if right.dtype is torch.float64 or not is_at_risk:
            return torch.matmul(left, right)
        return (_FullProduct if torch.compiler.is_compiling() else _FullProductWithTangent).apply(left, right)
