"""Matrix products that autocast and TF32 cannot coarsen."""

import torch
from torch import Tensor

from melfront.torch_private import constant_under_compile


@constant_under_compile
def _float32_is_relaxed(device_type: str) -> bool:
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("none", "ieee")  # type: ignore[attr-defined]


def _in_float64(left: Tensor, right: Tensor) -> Tensor:
    return torch.matmul(left.double(), right.double()).to(right.dtype)


@torch.jit.script_if_tracing
def matmul(left: Tensor, right: Tensor) -> Tensor:
    """Neither setting touches float64, which is the one way to escape them that leaves global state alone."""
    if torch.jit.is_scripting():
        # A script cannot see the TF32 switch, so on CUDA it assumes that the switch is on. Asking about autocast
        # crashes torch's script compiler, so there the result's type has to tell.
        if right.is_cuda:
            return _in_float64(left, right)
        product = torch.matmul(left, right)
        return product if product.dtype == right.dtype else _in_float64(left, right)
    else:
        device = right.device.type
        if device in ("cpu", "cuda") and (_float32_is_relaxed(device) or torch.is_autocast_enabled(device)):
            return _in_float64(left, right)
        if device == "mps":  # which has no float64
            with torch.autocast(device, enabled=False):
                return torch.matmul(left, right)
        return torch.matmul(left, right)
