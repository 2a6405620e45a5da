"""What the code is running under. A captured graph must not branch on its input's size."""

import sys

import torch


def is_capturing() -> bool:
    """Whether torch.compile or torch.export is recording."""
    if torch.jit.is_scripting():
        return False
    else:
        return torch.compiler.is_compiling()


def is_onnx() -> bool:
    return torch.compiler.is_exporting() and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def is_empty(size: int) -> bool:
    """Whether a size is 0. A symbolic size counts as positive, so that asking does not constrain a graph."""
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if isinstance(size, torch.SymInt):
            return False
    return size == 0


def at_least(size: int, least: int) -> int:
    """max(size, least), which would fix a graph to one side."""
    if not torch.jit.is_scripting():  # noqa: SIM102
        if isinstance(size, torch.SymInt):
            return torch.sym_max(size, least)
    return max(size, least)
