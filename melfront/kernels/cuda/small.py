"""Compiling and launching a small kernel: one that takes all its sizes and options as arguments, so that its source
file needs one binary for each kind of GPU."""

import functools

import numpy as np
from torch import Tensor

from melfront.kernels.cuda import compiler
from melfront.kernels.cuda.device import Argument, Device
from melfront.kernels.cuda.launch import device_of

THREADS = 128  # in a block, unless the launch says otherwise


@functools.cache
def _binary(source: str, device: Device) -> bytes:
    return compiler.cubin(source, {}, device.arch)


@functools.lru_cache(maxsize=4096, typed=True)  # NumPy is slow to make a scalar
def _scalar(number: float) -> np.generic:
    return np.float32(number) if isinstance(number, float) else np.int32(number)


def launch(
    source: str, name: str, blocks: int, *arguments: Argument | float, threads: int = THREADS, shared_bytes: int = 0
) -> None:
    """Queues the kernel `name`, from a file of source/, on the device of the first tensor among the arguments.

    An int or a bool arrives as a C int, a float as a C float, and None as a null pointer. For any other type, pass a
    NumPy scalar. With no blocks, nothing is launched.
    """
    if blocks == 0:
        return
    device = device_of(next(one for one in arguments if isinstance(one, Tensor)))
    values = [_scalar(one) if isinstance(one, int | float) else one for one in arguments]
    device.launch(_binary(source, device), name, (blocks, 1, 1), (threads, 1, 1), values, shared_bytes)


def dense(tensor: Tensor) -> Tensor:
    """The tensor as a kernel reads it. The usual tensor is not copied."""
    return tensor.resolve_neg().contiguous()
