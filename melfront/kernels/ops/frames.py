"""What the ops on features, (..., rows, frames), have in common."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from melfront.kernels.backends import BACKENDS, Kernel
from melfront.portable.framing import keep_frames


def is_for_cuda(backend: str, tensor: Tensor) -> bool:
    """Whether a layer should offer this tensor to an op that has a CUDA kernel alone. Elsewhere it has a better way."""
    if backend == "cuda" and not torch.compiler.is_compiling():
        return BACKENDS["cuda"].reads(tensor)
    return tensor.is_cuda and backend in ("auto", "cuda")


def clamped(counts: Tensor | None, features: Tensor) -> Tensor | None:
    """Counts as a definition needs them. Those on a GPU come to an op unchecked, since its kernel clamps them."""
    return counts if counts is None or counts.is_cpu else counts.clamp(0, features.shape[-1])


def on_top_rows(
    definition: Callable[..., Tensor], top: int, features: Tensor, counts: Tensor | None, *more: Any
) -> Tensor:
    """`definition` for the first `top` rows, while the others pass through. A `top` of 0 stands for all rows."""
    counts = clamped(counts, features)
    if top == 0:
        return definition(features, counts, *more)
    first, rest = features[..., :top, :], features[..., top:, :]
    return torch.cat([definition(first, counts, *more), keep_frames(rest, counts)], -2)


def cuda_kernel(
    launcher: Callable[..., Tensor],
    adjoint: Callable[..., Tensor],
    fields: tuple[str, ...],
    why_not: Callable[[Any, Any], str] | None = None,
) -> Kernel:
    """From two launchers of cuda/rows.py, which take the op's tensors and then these fields of its plan by name."""

    class Code:
        @staticmethod
        def forward(inputs: Any, plan: Any) -> Tensor:
            return launcher(*inputs, **{name: getattr(plan, name) for name in fields})

        @staticmethod
        def backward(grad: Tensor, inputs: Any, plan: Any, wanted: tuple[str, ...]) -> dict[str, Tensor]:
            return {"features": adjoint(grad, *inputs, **{name: getattr(plan, name) for name in fields})}

    return Kernel(Code, fields, gradients=("features",), why_not=why_not)
