"""What every op shares: the call, the fallback, autograd, and its registration with torch.library.

An op NAME is registered as two operators, which take its tensors in order:

    melfront::NAME(*tensors, str plan, str backend, bool may_fall_back=False) -> Tensor
    melfront::NAME_backward(Tensor grad, str wanted, *the same) -> a Tensor for each input, empty if not wanted

`plan` is the encoded plan. The first also takes the back end "auto", and then chooses when it runs. With
`may_fall_back`, the definition stands in if the back end's compiler fails. `wanted` names inputs, with spaces between.
"""

import typing
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from melfront import torch_private
from melfront.config.checks import one_of
from melfront.config.plan import decode_as, encode
from melfront.kernels import dispatch
from melfront.kernels.backends import BACKENDS, NAMES, Kernel, load
from melfront.kernels.dispatch import Choice
from melfront.kernels.failures import KernelUnavailable, give_up
from melfront.kernels.probe import Probe, defined_gradients

__all__ = ["Choice", "Kernel", "Op", "Probe", "require_frames", "require_tensor"]

InputsType = TypeVar("InputsType", bound=tuple[Any, ...])
PlanType = TypeVar("PlanType", bound=tuple[Any, ...])


class Op(Generic[InputsType, PlanType]):
    """A computation with one result, a portable definition, and any number of kernels.

    `inputs` is a NamedTuple of tensors. All but the first may be optional. It has three methods that take the plan:
    `check` raises unless a kernel can safely read the tensors, `output_shape` gives the result's shape, and `portable`
    is the definition. `plan` is a NamedTuple of all that is not a tensor; a new field goes last, with a default.

    `sizes` gives what a kernel's `why_not` and the probe need to know of the inputs, as a NamedTuple. `dtype` gives the
    result's type, if that is not float64 for a first input of float64 and float32 for any other. `probe` is needed
    once there is a GPU kernel.
    """

    def __init__(
        self,
        name: str,
        inputs: type[InputsType],
        plan: type[PlanType],
        kernels: Mapping[str, Kernel],
        *,
        sizes: Callable[[InputsType], Any] | None = None,
        dtype: Callable[[InputsType, PlanType], torch.dtype] | None = None,
        probe: Probe | None = None,
    ) -> None:
        for backend in kernels:
            if BACKENDS[one_of(*BACKENDS)("a kernel's back end", backend)].on_gpu and probe is None:
                raise TypeError(f"{name} has a GPU kernel, so it needs a probe")
        self.inputs_type: Any = inputs
        self.plan_type: Any = plan
        self.name, self.input_names = name, tuple(typing.get_type_hints(inputs))
        self.kernels, self.sizes, self.dtype, self.probe = dict(kernels), sizes, dtype, probe
        _register(self)
        dispatch.OPS[name] = self

    def __call__(self, backend: str, inputs: InputsType, plan: PlanType) -> Tensor:
        """The result, by the back end that `choose` gives."""
        given: Any = inputs
        wanted = self._wanted(inputs) if torch.is_grad_enabled() else ()
        is_observed = torch_private.is_observed(inputs)
        chosen = (dispatch.choose if is_observed else dispatch.choose_now)(self, backend, inputs, plan, wanted).backend
        if chosen == "portable":
            return given.portable(plan)
        # The dispatcher's round trip takes as long as a short clip does, so it is made only for an observer.
        if is_observed:
            return getattr(torch.ops.melfront, self.name)(*inputs, dispatch.key_of(plan), chosen, backend == "auto")
        given.check(plan)
        if wanted:
            return KernelCall.apply(*inputs, _Call(self, plan, chosen, backend == "auto"))
        return _forward(inputs, self, plan, chosen, backend == "auto")

    def choose(self, backend: str, inputs: InputsType, plan: PlanType) -> Choice:
        """Which back end serves this call, and why. One that is named raises if it cannot."""
        return dispatch.choose(self, backend, inputs, plan, self._wanted(inputs) if torch.is_grad_enabled() else ())

    def has_kernel(self, backend: str, plan: PlanType, sizes: Any = None) -> bool:
        """Whether a kernel on this back end takes the plan, whatever is installed. "auto" and "portable" have none."""
        return backend in BACKENDS and not self._why_declined(backend, plan, sizes)

    def require(self, backend: str, plan: PlanType, sizes: Any = None) -> str:
        """A layer's `backend`, checked as far as is possible before there is an input."""
        is_named = one_of(*NAMES)("backend", backend) in BACKENDS
        if is_named and (reason := self._why_declined(backend, plan, sizes) or BACKENDS[backend].why_absent()):
            raise dispatch.refusal(backend, reason)
        return backend

    def _why_declined(self, backend: str, plan: PlanType, sizes: Any) -> str:
        return dispatch.why_declined(self, backend, plan, () if self.sizes is None else sizes)

    def _wanted(self, inputs: InputsType) -> tuple[str, ...]:
        wanted: tuple[str, ...] = ()
        for name, tensor in zip(self.input_names, inputs):
            if tensor is not None and tensor.requires_grad:
                wanted += (name,)
        return wanted


def require_tensor(name: str, tensor: Tensor | None, shape: Iterable[int], dtype: torch.dtype, beside: Tensor) -> None:
    """For an op's `check`: the tensor must have this shape and type, and lie on the device of `beside`."""
    if tensor is None or tensor.dtype is not dtype or tensor.device != beside.device or tensor.shape != tuple(shape):
        found = None if tensor is None else f"{list(tensor.shape)} of {tensor.dtype} on {tensor.device}"
        raise ValueError(f"{name} must be {list(shape)} of {dtype} on {beside.device}, not {found}")


def require_frames(features: Tensor, counts: Tensor | None) -> None:
    """For an op's `check`: features are (..., rows, frames), with a count of frames for each item or for none."""
    if features.dim() < 2:
        raise ValueError(f"features must have the shape (..., rows, frames), not {list(features.shape)}")
    if counts is not None:
        require_tensor("counts", counts, features.shape[:-2], torch.int64, features)


# Running a kernel


class _Call(NamedTuple):
    op: Op[Any, Any]
    plan: Any
    backend: str
    may_fall_back: bool


def _defined_result(inputs: Any, plan: Any) -> Tensor:
    """Laid out as a kernel's result is, which a compiled graph relies on."""
    return inputs.portable(plan).clone(memory_format=torch.contiguous_format)


def _forward(inputs: Any, op: Op[Any, Any], plan: Any, backend: str, may_fall_back: bool) -> Tensor:
    try:
        return load(op.kernels[backend].code, backend).forward(inputs, plan)
    except KernelUnavailable as error:
        if not may_fall_back:
            raise
        give_up(backend, error)
    return _defined_result(inputs, plan)


def _backward(grad: Tensor, wanted: tuple[str, ...], inputs: Any, call: _Call) -> Mapping[str, Tensor]:
    if grad.numel() == 0:
        return {name: getattr(inputs, name).new_zeros(getattr(inputs, name).shape) for name in wanted}
    try:
        return load(call.op.kernels[call.backend].code, call.backend).backward(grad, inputs, call.plan, wanted)
    except KernelUnavailable as error:
        if not call.may_fall_back:
            raise
        give_up(call.backend, error)
    # Autograd is off inside an operator, but torch.func has its own.
    varied = {name: getattr(inputs, name) for name in wanted}
    return torch.func.vjp(lambda given: inputs._replace(**given).portable(call.plan), varied)[1](grad)[0]


# Autograd


def _gives_gradients(kernel: Kernel | None, wanted: tuple[str, ...]) -> bool:
    if kernel is None or torch.is_grad_enabled():  # second derivatives come from the definition
        return False
    if not kernel.repeatable and torch.are_deterministic_algorithms_enabled():
        return False
    return all(name in kernel.gradients for name in wanted)


def _gradients(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    call: _Call = ctx.call
    op, inputs = call.op, call.op.inputs_type(*ctx.saved_tensors)
    wanted = tuple([name for name, need in zip(op.input_names, ctx.needs_input_grad) if need])
    if call.backend == "auto":
        call = _Call(op, call.plan, dispatch.choose(op, "auto", inputs, call.plan, wanted).backend, True)
    found: Mapping[str, Tensor | None]
    if not _gives_gradients(op.kernels.get(call.backend), wanted):
        found = defined_gradients(grad, inputs, call.plan, wanted)[1]
    elif torch_private.is_observed((grad, *inputs)) or torch_private.needs_dispatcher(grad):
        operator, settings = getattr(torch.ops.melfront, f"{op.name}_backward"), (call.backend, call.may_fall_back)
        results = operator(grad, " ".join(wanted), *inputs, encode(call.plan), *settings)
        found = dict(zip(op.input_names, [results] if isinstance(results, Tensor) else results))
    else:
        found = _backward(grad, wanted, inputs, call)
    n_settings = len(ctx.needs_input_grad) - len(inputs)
    return *[found[name] if name in wanted else None for name in op.input_names], *[None] * n_settings


class KernelCall(torch.autograd.Function):
    """An op without the dispatcher, for when only autograd needs to see it. It takes the tensors, then a `_Call`."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        *tensors, ctx.call = arguments
        ctx.save_for_backward(*tensors)
        return _forward(ctx.call.op.inputs_type(*tensors), *ctx.call)

    backward = staticmethod(_gradients)


# The operators


def _register(op: Op[Any, Any]) -> None:
    def parsed(arguments: tuple[Any, ...]) -> tuple[Any, _Call]:
        n_tensors = len(op.input_names)
        key, backend, *flag = arguments[n_tensors:]  # the dispatcher leaves out an argument that has its default
        inputs, plan = op.inputs_type(*arguments[:n_tensors]), decode_as(op.plan_type, key)
        inputs.check(plan)
        return inputs, _Call(op, plan, backend, backend == "auto" or any(flag))

    def dtype_of(inputs: Any, plan: Any) -> torch.dtype:
        if op.dtype is not None:
            return op.dtype(inputs, plan)
        return torch.float64 if inputs[0].dtype is torch.float64 else torch.float32

    def for_each_input(grad: Tensor, found: dict[str, Tensor]) -> Any:
        """Not a list of those that were wanted: vmap can loop only over an operator with a fixed number of results."""
        results = tuple(found[name] if name in found else grad.new_empty(0) for name in op.input_names)
        return results if len(results) > 1 else results[0]

    def forward(*arguments: Any) -> Tensor:
        inputs, call = parsed(arguments)
        chosen = dispatch.choose_now(op, call.backend, inputs, call.plan, ()).backend
        if chosen == "portable":
            return _defined_result(inputs, call.plan)
        return _forward(inputs, *call._replace(backend=chosen))

    def backward(grad: Tensor, wanted: str, *arguments: Any) -> Any:
        (inputs, call), names = parsed(arguments), tuple(wanted.split())
        require_tensor("grad", grad, inputs.output_shape(call.plan), dtype_of(inputs, call.plan), inputs[0])
        if call.backend not in op.kernels or not set(names) <= set(op.kernels[call.backend].gradients):
            raise ValueError(f"{op.name} has no {call.backend} kernel for the gradients of {wanted}")
        dispatch.choose_now(op, call.backend, inputs, call.plan, names)  # it raises if the kernel cannot serve
        found = _backward(grad, names, inputs, call)
        return for_each_input(grad, {name: found[name].to(getattr(inputs, name).dtype).contiguous() for name in names})

    def fake_forward(*arguments: Any) -> Tensor:
        inputs, call = parsed(arguments)
        return inputs[0].new_empty(inputs.output_shape(call.plan), dtype=dtype_of(inputs, call.plan))

    def fake_backward(grad: Tensor, wanted: str, *arguments: Any) -> Any:
        tensors = dict(zip(op.input_names, arguments))
        return for_each_input(grad, {name: tensors[name].new_empty(tensors[name].shape) for name in wanted.split()})

    def save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        tensors, ctx.call = parsed(inputs)
        ctx.save_for_backward(*tensors)

    hints = typing.get_type_hints(op.inputs_type)
    tensors = ", ".join(f"Tensor{'' if hints[name] is Tensor else '?'} {name}" for name in op.input_names)
    name, schema = f"melfront::{op.name}", f"{tensors}, str plan, str backend, bool may_fall_back=False"
    torch.library.define(name, f"({schema}) -> Tensor")
    torch.library.impl(name, "default", forward)
    torch.library.register_fake(name, fake_forward)
    torch.library.register_autograd(name, _gradients, setup_context=save)
    results = ", ".join("Tensor" for _ in op.input_names)
    torch.library.define(f"{name}_backward", f"(Tensor grad, str wanted, {schema}) -> ({results})")
    torch.library.impl(f"{name}_backward", "default", backward)
    torch.library.register_fake(f"{name}_backward", fake_backward)
