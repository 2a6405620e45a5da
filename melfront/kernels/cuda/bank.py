"""A learnable bank's weights in one launch, and its parameter's gradient in another: launchers, ops, autograd.

Both ops take the `Centres` in order.
"""

from typing import Any

import torch
from torch import Tensor

from melfront.kernels.cuda import program
from melfront.kernels.cuda.launch import device_of
from melfront.kernels.observers import is_backward_observed, is_observed
from melfront.portable import bank
from melfront.portable.bank import Centres

_TENSORS = 5  # the first fields of `Centres`
_BUILD_BLOCK, _ADJOINT_BLOCK = (128, 1, 1), (512, 1, 1)  # as in bank.cu
_CENTRES = (
    "Tensor offsets, Tensor corners, Tensor bins, Tensor movable, Tensor axis, "
    "float area_bin_hz, bool fold, bool curved"
)
torch.library.define("melfront::learned_weights", f"({_CENTRES}) -> Tensor")
torch.library.define("melfront::learned_weights_backward", f"(Tensor grad, {_CENTRES}) -> Tensor")


def _shape(centres: Centres) -> tuple[int, int]:
    return centres.offsets.shape[0] - 1, centres.bins.shape[1]


def _launch(name: str, centres: Centres, blocks: int, block: tuple[int, int, int], *more: Tensor) -> None:
    """The kernels check no bounds, so every size that they rely on is checked here."""
    (bands, bins), points, place = _shape(centres), centres.axis.shape[-1], centres.offsets.device
    tensors: Any = centres[:_TENSORS]
    for tensor, shape in zip(tensors, ((bands + 1,), (2, bands + 2), (4, bins), (4, bands + 1), (4, points))):
        if tensor.shape != shape or tensor.dtype is not torch.float32 or tensor.device != place:
            raise ValueError(f"the bank needs float32 of {shape} on {place}, not {tensor.dtype} of {tensor.shape}")
    device = device_of(centres.offsets)
    cubin = program.bank(bands, bins, points, centres.area_bin_hz, centres.fold, centres.curved, device.arch)
    device.launch(cubin, name, (blocks, 1, 1), block, (*map(Tensor.contiguous, tensors), *more))


def _empty_weights(*fields: Any) -> Tensor:
    centres = Centres(*fields)
    return centres.offsets.new_empty(_shape(centres))


def _empty_grad(grad: Tensor, offsets: Tensor, *_: Any) -> Tensor:
    return offsets.new_empty(offsets.shape)


def _weights(*fields: Any) -> Tensor:
    weights = _empty_weights(*fields)
    _launch("melfront_bank", Centres(*fields), weights.shape[0], _BUILD_BLOCK, weights)
    return weights


def _offsets_grad(grad: Tensor, *fields: Any) -> Tensor:
    centres, result = Centres(*fields), _empty_grad(grad, *fields)
    if (grad.shape, grad.dtype, grad.device) != (_shape(centres), torch.float32, result.device):
        raise ValueError(f"grad must match the weights, {list(_shape(centres))} in float32")
    _launch("melfront_bank_adjoint", centres, 1, _ADJOINT_BLOCK, grad.resolve_neg().contiguous(), result)
    return result


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor | None) -> None:
    ctx.save_for_backward(*inputs[:_TENSORS])
    ctx.settings = inputs[_TENSORS:]


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    centres = Centres(*ctx.saved_tensors, *ctx.settings)
    if torch.is_grad_enabled():  # second derivatives come from the portable definition
        (result,) = torch.autograd.grad(bank.learned_weights(centres), centres.offsets, grad, create_graph=True)
    elif is_backward_observed(grad, centres[:_TENSORS]):
        result = torch.ops.melfront.learned_weights_backward(grad, *centres)
    else:
        result = _offsets_grad(grad, *centres)
    return result, *[None] * (len(centres) - 1)


class _Weights(torch.autograd.Function):
    """The forward op without the dispatcher, for when only autograd needs to see it."""

    @staticmethod
    def forward(ctx: Any, *fields: Any) -> Tensor:
        _save(ctx, fields, None)
        return _weights(*fields)

    backward = staticmethod(_gradients)


def learned_weights(centres: Centres) -> Tensor:
    """(bands, bins)."""
    if is_observed(centres[:_TENSORS]):
        return torch.ops.melfront.learned_weights(*centres)
    if centres.offsets.requires_grad and torch.is_grad_enabled():
        return _Weights.apply(*centres)
    return _weights(*centres)


torch.library.impl("melfront::learned_weights", "default", _weights)
torch.library.impl("melfront::learned_weights_backward", "default", _offsets_grad)
torch.library.register_fake("melfront::learned_weights", _empty_weights)
torch.library.register_fake("melfront::learned_weights_backward", _empty_grad)
torch.library.register_autograd("melfront::learned_weights", _gradients, setup_context=_save)
