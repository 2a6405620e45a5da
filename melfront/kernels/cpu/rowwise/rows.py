"""The job that every kernel here takes, and the loop over its rows.

Only this file touches a tensor's memory by vectors, and never past a row's end.
"""

from collections.abc import Callable
from ctypes import Structure
from typing import Any

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Address, Count, reader, record
from melfront.kernels.cpu.vector import LANES


@record
class Job(Structure):
    """Tensors are contiguous float32. A row's number counts through the whole batch."""

    tasks_taken: Count  # threads add to these two atomically, so they must stay first
    threads_started: Count
    rows_per_task: Count
    n_rows: Count
    rows_per_item: Count
    n_frames: Count
    counts: Address  # int64 (items): the frames that each item has
    features: Address  # (items, rows, frames)
    output: Address  # in the backward pass, the output's gradient
    features_grad: Address
    settings: Address  # (rows, a stage's learnable settings)
    settings_grad: Address  # (items, rows, the same)
    options: Address  # the stage's own record
    work: Address  # (threads, work_size), zeros at first
    work_size: Count


job_at = reader(Job)


@helper
def each_row(address: int, kernel: Callable[..., None]) -> None:
    """Call `kernel(job, row, count, work)` on rows that no other thread has taken; the row has `count` frames."""
    job, mode = job_at(address), v.swap_float_mode(v.FLUSH_DENORMALS)
    work = v.at(v.floats(job.work), v.fetch_add(address + 8) * job.work_size)
    while True:
        first = v.fetch_add(address) * job.rows_per_task
        if first >= job.n_rows:
            break
        for row in range(first, min(first + job.rows_per_task, job.n_rows)):
            count = v.longs(job.counts)[row // job.rows_per_item] if job.counts else job.n_frames
            kernel(job, row, min(max(count, 0), job.n_frames), work)
    v.swap_float_mode(mode)


@helper
def row_of(job: Job, tensor: int, row: int) -> Any:
    return v.at(v.floats(tensor), row * job.n_frames)


@helper
def read(row: Any, t: int, count: int, fill: float) -> Any:
    """The frames from t, with `fill` in the lanes from frame `count` on."""
    if t + LANES <= count:
        return v.load(row, t)
    return v.first_lanes(v.load_first(row, t, count - t), count - t, v.splat(fill))


@helper
def write(row: Any, t: int, count: int, values: Any) -> None:
    """The frames from t that lie below `count`."""
    if t + LANES <= count:
        v.store(row, t, values)
    else:
        v.store_first(row, t, values, count - t)


@helper
def copy(source: Any, target: Any, count: int) -> None:
    for t in range(0, count, LANES):
        write(target, t, count, read(source, t, count, 0.0))


@helper
def clear_padding(job: Job, row: Any, count: int) -> None:
    v.clear(v.at(row, count), job.n_frames - count)
