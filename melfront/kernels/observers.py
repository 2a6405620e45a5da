"""When a kernel may be called without torch's dispatcher."""

from collections.abc import Iterable

import torch
from torch import Tensor

from melfront import torch_private

_PLAIN_TYPES = {Tensor, torch.nn.Parameter, type(None)}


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
