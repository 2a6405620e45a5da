"""SpecAugment and its adjoint. An item's masks become a mark for each row and for each frame, and one pass over the
item then selects between its values and the fill."""

import ctypes
from ctypes import Structure
from typing import Any

import torch
from torch import Tensor

from melfront.kernels.cpu import threads
from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.compiler import c_function, helper
from melfront.kernels.cpu.fields import Address, Count, Flag, Float, reader, record
from melfront.kernels.cpu.pages import on_huge_pages
from melfront.kernels.cpu.rowwise import wide
from melfront.kernels.cpu.rowwise.rows import copy, read, write
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.ops.spec_augment import MaskInputs, MaskPlan

# On fewer values, waking a thread, or starting one, costs more than it saves.
_VALUES_PER_POOLED_THREAD, _VALUES_PER_NEW_THREAD = 1 << 17, 1 << 21


@record
class Job(Structure):
    tasks_taken: Count  # threads add to these two atomically, so they must stay first
    threads_started: Count
    n_items: Count
    n_rows: Count
    n_frames: Count
    is_adjoint: Flag  # then the source is the output's gradient, and the target is that of the features
    source: Address  # (items, rows, frames)
    target: Address
    counts: Address  # int64 (items)
    draws: Address  # (items, freq_masks + time_masks, 2)
    freq_masks: Count
    freq_width: Count
    time_masks: Count
    time_width: Count
    time_millionths: Count
    work: Address  # (threads, work_size)
    work_size: Count
    fills_mean: Flag
    fill: Float


_job_at = reader(Job)


@helper
def pick(draw: float, choices: int) -> int:
    """One of 0 ... choices - 1, as the definition picks it. A draw outside [0, 1) still gives one of them."""
    bits = int(min(draw * 16777216.0, 16777215.0)) if draw > 0 else 0
    return (bits * choices) >> 24


@helper
def _mark(marks: Any, size: int, draws: Any, n_masks: int, limit: int) -> None:
    """Set marks to 1 under the masks, and to 0 elsewhere."""
    v.clear(marks, size)
    for mask in range(n_masks):
        width = pick(draws[2 * mask], min(limit, size) + 1)
        start = pick(draws[2 * mask + 1], size - width + 1)
        for position in range(start, start + width):
            marks[position] = 1.0


@helper
def _mean(job: Job, source: Any, count: int, row_marks: Any, frame_marks: Any) -> float:
    """The sum of the item's values, or in the adjoint of its masked ones, over the number of all its values."""
    total = wide.zeros()
    for row in range(job.n_rows):
        values = v.at(source, row * job.n_frames)
        threshold = v.splat(0.5 - row_marks[row] if job.is_adjoint else -0.5)
        for t in range(0, count, LANES):
            taken = v.zero_if_below(read(values, t, count, 0.0), v.load(frame_marks, t), threshold)
            total = wide.add(total, wide.minus(taken, 0.0))
    return wide.total(total) / (job.n_rows * max(count, 1))


@helper
def _mask_item(job: Job, item: int, work: Any) -> None:
    count = min(max(v.longs(job.counts)[item], 0), job.n_frames) if job.counts else job.n_frames
    draws = v.at(v.floats(job.draws), 2 * item * (job.freq_masks + job.time_masks))
    row_marks, frame_marks = work, v.at(work, job.n_rows)
    time_limit = min(job.time_width, count * job.time_millionths // 1_000_000)
    _mark(row_marks, job.n_rows, draws, job.freq_masks, job.freq_width)
    _mark(frame_marks, count, v.at(draws, 2 * job.freq_masks), job.time_masks, time_limit)

    origin = item * job.n_rows * job.n_frames
    source, target = v.at(v.floats(job.source), origin), v.at(v.floats(job.target), origin)
    fill = v.splat(_mean(job, source, count, row_marks, frame_marks) if job.fills_mean else job.fill)
    # Every value had a share in the mean. Adding -0 changes no value, not even a zero's sign.
    share = fill if job.fills_mean and job.is_adjoint else v.splat(-0.0)
    for row in range(job.n_rows):
        values, result = v.at(source, row * job.n_frames), v.at(target, row * job.n_frames)
        threshold = v.splat(0.5 - row_marks[row])  # in a masked row, no frame's mark is below it
        for t in range(0, count, LANES):
            kept = read(values, t, count, 0.0) + share
            write(result, t, count, v.where_below(v.load(frame_marks, t), threshold, kept, fill))
        copy(v.at(values, count), v.at(result, count), job.n_frames - count)


def mask_items(address: int) -> None:
    job = _job_at(address)
    work = v.at(v.floats(job.work), v.fetch_add(address + 8) * job.work_size)
    while True:
        item = v.fetch_add(address)
        if item >= job.n_items:
            break
        _mask_item(job, item, work)


def _run(is_adjoint: bool, source: Tensor, inputs: MaskInputs, plan: MaskPlan) -> Tensor:
    target = on_huge_pages(source.new_empty(source.shape))
    if target.numel() == 0:
        return target
    n_items, n_rows, n_frames = source.shape
    per_thread = _VALUES_PER_POOLED_THREAD if threads.are_pooled() else _VALUES_PER_NEW_THREAD
    n_threads = max(min(source.numel() // per_thread, n_items, torch.get_num_threads()), 1)
    work = source.new_empty(n_threads, n_rows + n_frames + LANES)
    tensors = {"source": source, "target": target, "counts": inputs.counts, "draws": inputs.draws, "work": work}
    laid_out = {field: one.resolve_neg().contiguous() for field, one in tensors.items() if one is not None}
    job = Job(
        n_items=n_items,
        n_rows=n_rows,
        n_frames=n_frames,
        is_adjoint=is_adjoint,
        freq_masks=plan.freq_masks,
        freq_width=plan.freq_width,
        time_masks=plan.time_masks,
        time_width=plan.time_width,
        time_millionths=plan.time_millionths,
        work_size=work.shape[1],
        fills_mean=plan.fill is None,
        fill=0.0 if plan.fill is None or is_adjoint else plan.fill,
        **{field: one.data_ptr() for field, one in laid_out.items()},
    )
    threads.run(c_function(mask_items), ctypes.addressof(job), n_threads)
    return target


def forward(inputs: MaskInputs, plan: MaskPlan) -> Tensor:
    return _run(False, inputs.features, inputs, plan)


def backward(grad: Tensor, inputs: MaskInputs, plan: MaskPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    return {"features": _run(True, grad, inputs, plan)}
