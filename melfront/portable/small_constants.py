"""Adding a constant that may be tiny."""

import torch
from torch import Tensor

from melfront.portable.capture import is_onnx


def plus(values: Tensor, constant: float) -> Tensor:
    """values + constant. ONNX's optimiser takes 1e-8 or less for 0 in x + c and x - c, but leaves c - x alone."""
    if constant == 0:
        return values
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if is_onnx():
            return -(-constant - values)
    return values + constant
