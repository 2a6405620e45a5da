"""The kernels as torch.library ops, and the choice between a kernel and its definition. Importing this loads no Numba.

A stage's inputs are the features, the frame counts, its learnable settings as (rows, settings), and its options.
"""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront import torch_private
from melfront.kernels.cpu.backend import NUMBA_IS_OFF
from melfront.kernels.failures import KernelUnavailable, give_up, why_given_up
from melfront.kernels.observers import is_observed
from melfront.portable.cmvn import standardise
from melfront.portable.deltas import append_deltas
from melfront.portable.pcen import normalise_items


class _Stage(NamedTuple):
    options: str  # as an op's schema spells them
    definition: Callable[..., Tensor]
    n_settings: int = 0


def _cmvn(features: Tensor, counts: Tensor | None, settings: None, *options: Any) -> Tensor:
    return standardise(features, counts, *options, window=0, min_window=0, center=False)


def _deltas(features: Tensor, counts: Tensor | None, settings: None, *options: Any) -> Tensor:
    return append_deltas(features, counts, *options)


def _pcen(
    features: Tensor, counts: Tensor | None, settings: Tensor, input_gain: float, eps: float, steps: int
) -> Tensor:
    return normalise_items(features, counts, settings.t().unsqueeze(-1), input_gain, eps, steps, "root")


_STAGES = {
    "cmvn": _Stage("bool variance, bool unbiased, float eps, str eps_mode", _cmvn),
    "deltas": _Stage("int order, int window, bool repeat_once", _deltas),
    "pcen": _Stage("float input_gain, float eps, int steps", _pcen, n_settings=4),
}


def _is_plain_float32(tensor: Tensor) -> bool:
    return tensor.dtype is torch.float32 and tensor.is_cpu and type(tensor) in (Tensor, torch.nn.Parameter)


def serves(features: Tensor) -> bool:
    """Whether these features are for a kernel. Exported graphs, torch.func and forward mode need plain torch ops."""
    if NUMBA_IS_OFF or torch.jit.is_tracing() or torch.compiler.is_exporting() or why_given_up("numba"):
        return False
    return _is_plain_float32(features) and not (
        torch_private.is_under_transform() or torch_private.is_in_forward_mode()
    )


def run(name: str, features: Tensor, counts: Tensor | None, settings: Tensor | None, *options: Any) -> Tensor:
    """A stage by its kernel, for features that it `serves`."""
    needs_grad = features.requires_grad or (settings is not None and settings.requires_grad)
    if (needs_grad and torch.is_grad_enabled()) or is_observed((counts, settings)):
        return getattr(torch.ops.melfront, name)(features, counts, settings, *options)
    return _forward(name, features, counts, settings, *options)


@functools.cache
def _launch() -> Any:
    try:
        return importlib.import_module("melfront.kernels.later.launch")
    except Exception as error:  # a mismatched NumPy or LLVM raises more than ImportError
        raise KernelUnavailable(f"Numba failed to import: {type(error).__name__}: {error}") from error


def _require(name: str, tensor: Tensor | None, dtype: torch.dtype, shape: tuple[int, ...]) -> None:
    if tensor is None or tensor.dtype is not dtype or not tensor.is_cpu or tensor.shape != shape:
        found = None if tensor is None else f"{list(tensor.shape)} of {tensor.dtype} on {tensor.device}"
        raise ValueError(f"{name} must be {list(shape)} of {dtype} on the CPU, not {found}")


def _checked_shape(
    name: str, features: Tensor, counts: Tensor | None, settings: Tensor | None, *options: Any
) -> tuple[int, ...]:
    """The output's shape. Inputs that pass are safe to hand to a kernel."""
    *leading, n_rows, n_frames = features.shape
    _require("features", features, torch.float32, features.shape)
    if counts is not None:
        _require("counts", counts, torch.int64, tuple(leading))
    if n_settings := _STAGES[name].n_settings:
        _require("settings", settings, torch.float32, (n_rows, n_settings))
    return *leading, n_rows * (options[0] + 1 if name == "deltas" else 1), n_frames


def _new_output(name: str, *inputs: Any) -> Tensor:
    return inputs[0].new_empty(_checked_shape(name, *inputs))


def _new_grads(name: str, grad: Tensor, need_settings: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
    _require("grad", grad, torch.float32, _checked_shape(name, *inputs))
    return grad.new_empty(inputs[0].shape), grad.new_zeros(inputs[2].shape if need_settings else 0)


def _forward(name: str, *inputs: Any) -> Tensor:
    output = _new_output(name, *inputs)
    try:
        if output.numel():
            _launch().forward(name, output, *inputs)
    except KernelUnavailable as error:
        give_up("numba", error)
        output.copy_(_STAGES[name].definition(*inputs))
    return output


def _defined_grads(name: str, grad: Tensor, features: Tensor, counts: Any, settings: Any, *options: Any) -> Any:
    """By torch.func, which also works inside an op, where autograd is off."""

    def stage(features: Tensor, settings: Tensor | None = None) -> Tensor:
        return _STAGES[name].definition(features, counts, settings, *options)

    return torch.func.vjp(stage, *[one for one in (features, settings) if one is not None])[1](grad)


def _backward(name: str, grad: Tensor, need_settings: bool, *inputs: Any) -> tuple[Tensor, Tensor]:
    features_grad, settings_grad = _new_grads(name, grad, need_settings, *inputs)
    if grad.numel() == 0:
        return features_grad, settings_grad
    try:
        each_item = grad.new_empty(grad.shape[:-2].numel(), *settings_grad.shape) if need_settings else None
        _launch().backward(name, features_grad, each_item, grad, *inputs)
        return features_grad, settings_grad if each_item is None else each_item.sum(0)
    except KernelUnavailable as error:
        give_up("numba", error)
    found = _defined_grads(name, grad, *inputs)
    return features_grad.copy_(found[0]), settings_grad.copy_(found[1]) if need_settings else settings_grad


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:3])
    ctx.options = inputs[3:]


def _gradients(name: str, ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    inputs, need_settings = (*ctx.saved_tensors, *ctx.options), ctx.needs_input_grad[2]
    if torch.is_grad_enabled():  # second derivatives come from the definition
        found = _defined_grads(name, grad, *inputs)
    else:
        found = getattr(torch.ops.melfront, f"{name}_backward")(grad, need_settings, *inputs)
    return found[0], None, found[1] if need_settings else None, *[None] * len(ctx.options)


def _register(name: str, stage: _Stage) -> None:
    op, inputs = f"melfront::{name}", f"Tensor features, Tensor? counts, Tensor? settings, {stage.options}"
    torch.library.define(op, f"({inputs}) -> Tensor")
    torch.library.impl(op, "default", functools.partial(_forward, name))
    torch.library.register_fake(op, functools.partial(_new_output, name))
    torch.library.register_autograd(op, functools.partial(_gradients, name), setup_context=_save)
    torch.library.define(f"{op}_backward", f"(Tensor grad, bool need_settings, {inputs}) -> (Tensor, Tensor)")
    torch.library.impl(f"{op}_backward", "default", functools.partial(_backward, name))
    torch.library.register_fake(f"{op}_backward", functools.partial(_new_grads, name))


for _name, _stage in _STAGES.items():
    _register(_name, _stage)
