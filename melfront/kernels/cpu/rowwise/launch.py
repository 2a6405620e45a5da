"""From tensors to a call of a row-wise kernel. The tensors have passed their op's `check`."""

import ctypes
from collections.abc import Callable

import torch
from torch import Tensor

from melfront.kernels.cpu import threads
from melfront.kernels.cpu.compiler import c_function
from melfront.kernels.cpu.pages import on_huge_pages
from melfront.kernels.cpu.rowwise.rows import Job

_VALUES_PER_TASK = 1 << 14
# On fewer values, waking a thread, or starting one, costs more than it saves.
_VALUES_PER_POOLED_THREAD, _VALUES_PER_NEW_THREAD = 1 << 16, 1 << 20
_CACHE_LINE = 16  # floats


def fresh(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A contiguous tensor for a kernel to fill."""
    return on_huge_pages(like.new_empty(shape))


def _laid_out(tensor: Tensor) -> Tensor:
    return (tensor.resolve_neg() if tensor.is_neg() else tensor).contiguous()


def run(
    entry: Callable[[int], None], options: ctypes.Structure, work_size: int, features: Tensor, **tensors: Tensor | None
) -> None:
    """Compile `entry`, and call it with a `Job`, whose fields name the `tensors`. A thread gets `work_size` floats."""
    (n_rows, n_frames), size = features.shape[-2:], features.numel()
    if size == 0:
        return
    per_thread = _VALUES_PER_POOLED_THREAD if threads.are_pooled() else _VALUES_PER_NEW_THREAD
    n_threads = max(min(size // per_thread, size // n_frames, torch.get_num_threads()), 1)
    work = features.new_zeros(n_threads, work_size + _CACHE_LINE)  # no two threads write to one line
    tensors["features"] = features
    laid_out = {field: _laid_out(one) for field, one in tensors.items() if one is not None}
    job = Job(
        rows_per_task=max(_VALUES_PER_TASK // n_frames, 1),
        n_rows=size // n_frames,
        rows_per_item=n_rows,
        n_frames=n_frames,
        options=ctypes.addressof(options),
        work=work.data_ptr(),
        work_size=work_size + _CACHE_LINE,
        **{field: one.data_ptr() for field, one in laid_out.items()},
    )
    threads.run(c_function(entry), ctypes.addressof(job), n_threads)
