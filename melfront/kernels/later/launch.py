"""From tensors to kernel calls. ops.py has checked their types and shapes.

A kernel's module offers `prepare(n_frames, *options)`, which gives its record of options and the floats of work that a
thread needs, and its forward and backward `ENTRIES`.
"""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from melfront.kernels.cpu import threads
from melfront.kernels.cpu.compiler import compiled
from melfront.kernels.cpu.pages import on_huge_pages
from melfront.kernels.cpu.records import ENTRY
from melfront.kernels.later import cmvn, deltas, pcen
from melfront.kernels.later.rows import Job

_KERNELS: dict[str, Any] = {"cmvn": cmvn, "deltas": deltas, "pcen": pcen}
_VALUES_PER_TASK = 1 << 14
# On fewer values, waking a thread, or starting one, costs more than it saves.
_VALUES_PER_POOLED_THREAD, _VALUES_PER_NEW_THREAD = 1 << 16, 1 << 20
_CACHE_LINE = 16  # floats


@functools.cache
def _entry(function: Callable[[int], None]) -> Any:
    return ctypes.CFUNCTYPE(None, ctypes.c_int64)(compiled(function, ENTRY))


def _run(name: str, is_backward: bool, options: Sequence[Any], features: Tensor, **tensors: Tensor | None) -> None:
    """`tensors` are named as the job's fields; those that the kernel writes must be contiguous."""
    kernel, (n_rows, n_frames), size = _KERNELS[name], features.shape[-2:], features.numel()
    own_options, work_size = kernel.prepare(n_frames, *options)
    per_thread = _VALUES_PER_POOLED_THREAD if threads.are_pooled() else _VALUES_PER_NEW_THREAD
    n_threads = max(min(size // per_thread, size // n_frames, torch.get_num_threads()), 1)
    work = features.new_zeros(n_threads, work_size + _CACHE_LINE)  # no two threads write to one line
    tensors |= {"features": features, "work": work}
    laid_out = {field: one.resolve_neg().contiguous() for field, one in tensors.items() if one is not None}
    job = Job(
        rows_per_task=max(_VALUES_PER_TASK // n_frames, 1),
        n_rows=size // n_frames,
        rows_per_item=n_rows,
        n_frames=n_frames,
        options=ctypes.addressof(own_options),
        work_size=work.shape[1],
        **{field: one.data_ptr() for field, one in laid_out.items()},
    )
    threads.run(_entry(kernel.ENTRIES[is_backward]), ctypes.addressof(job), n_threads)


def forward(
    name: str, output: Tensor, features: Tensor, counts: Tensor | None, settings: Tensor | None, *options: Any
) -> None:
    _run(name, False, options, features, counts=counts, settings=settings, output=on_huge_pages(output))


def backward(
    name: str,
    features_grad: Tensor,
    settings_grad: Tensor | None,
    grad: Tensor,
    features: Tensor,
    counts: Tensor | None,
    settings: Tensor | None,
    *options: Any,
) -> None:
    """`settings_grad` is (..., rows, settings): summing each item's afterwards makes the result repeat."""
    results = {"features_grad": on_huge_pages(features_grad), "settings_grad": settings_grad}
    _run(name, True, options, features, counts=counts, settings=settings, output=grad, **results)
