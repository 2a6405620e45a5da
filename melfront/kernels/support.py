"""What the back ends share: how they say what they serve, and when they may skip the dispatcher."""

from collections.abc import Iterable

import torch
from torch import Tensor

from melfront import torch_private
from melfront.config.plan import Plan
from melfront.messages import warn

_PLAIN_TYPES = {Tensor, torch.nn.Parameter, type(None)}
_failures: dict[str, str] = {}


class KernelUnavailable(RuntimeError):
    """A back end's compiler could not be loaded, or failed."""


def give_up(backend: str, error: KernelUnavailable) -> None:
    """Keeps "auto" from this back end for the rest of the process, and warns once."""
    if backend not in _failures:
        _failures[backend] = f"the {backend} back end is unavailable: {error}"
        warn(f"melfront takes a slower path, as {_failures[backend]}")


def why_given_up(backend: str) -> str:
    return _failures.get(backend, "")


def is_observed(tensors: Iterable[object]) -> bool:
    """Whether a compiler, a mode, a profiler or a tensor subclass needs to see an op. The dispatcher's round trip
    takes as long as a short clip does, so a kernel is called directly otherwise."""
    if torch.compiler.is_compiling() or torch_private.is_dispatch_watched():
        return True
    return not _PLAIN_TYPES.issuperset(map(type, tensors))


def is_backward_observed(grad: Tensor, tensors: Iterable[object]) -> bool:
    """A backward pass can also run under a vmap that its forward pass did not, or get one of torch's zero tensors,
    which have no memory until the dispatcher gives them some."""
    if is_observed((grad, *tensors)) or torch_private.is_under_transform():
        return True
    return torch_private.is_batched_gradient(grad) or grad.data_ptr() == 0


def smooth_sizes(low: int, high: int) -> frozenset[int]:
    """The even numbers in a range whose factors are 2, 3, 5 and 7."""
    sizes = {2}
    for prime in (2, 3, 5, 7):
        sizes = {size * prime**power for size in sizes for power in range(13) if size * prime**power <= high}
    return frozenset(size for size in sizes if size >= low)


def why_not_fused(plan: Plan, wave: Tensor | None) -> str:
    """Why no fused kernel serves, or ""."""
    if plan.log_place == "bins":
        return "log_first=True needs the whole spectrogram"
    if plan.frames.power not in (1, 2):
        return f"power={plan.frames.power:g} is neither 1 nor 2"
    if plan.log.span >= 0 and plan.energy != "none":
        return "the fused kernels have no form of top_db with an energy row"
    if wave is not None and wave.dtype is torch.float64:
        return f"the input is {wave.dtype}, and the fused kernels are float32"
    return ""
