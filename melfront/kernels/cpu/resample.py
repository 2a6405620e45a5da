"""Polyphase resampling and its adjoint.

Each lane of a vector takes its own stretch of an item. A stretch is a whole number of the filter's periods, so all
lanes need the same weight at the same time, and no sum crosses lanes. A tile is `_STRETCHES` neighbouring stretches.
Its samples are transposed into the work area, one row for each position in a stretch. Its outputs are transposed back.
"""

import ctypes
import functools
import math
from ctypes import Structure
from typing import Any

import torch
from torch import Tensor

from melfront.dsp.polyphase import Polyphase, polyphases
from melfront.kernels.cpu import threads
from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.compiler import c_function, helper
from melfront.kernels.cpu.fields import Address, Count, Flag, Index, reader, record
from melfront.kernels.cpu.pages import on_huge_pages
from melfront.kernels.cpu.spec_augment import pick
from melfront.kernels.cpu.transposition import transpose, transpose_pcm
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.ops.resample import ResampleInputs, ResamplePlan

_STRETCHES = 4 * LANES  # with two outputs at a time, eight independent sums hide the latency of a multiply-add
_STAGING = LANES * _STRETCHES  # floats at the start of the work area, where outputs wait to be transposed
_LINE = 64  # bytes in a cache line
# On fewer products, waking a thread, or starting one, costs more than it saves.
_PRODUCTS_PER_POOLED_THREAD, _PRODUCTS_PER_NEW_THREAD = 1 << 20, 1 << 24


@record
class Filter(Structure):
    """A `Polyphase`, and how its tiles are cut."""

    step: Count
    phases: Count
    taps: Count
    lead: Count
    bias: Count
    offset: Index
    stretch: Count  # outputs
    hop: Count  # inputs from one stretch to the next
    chunk: Count  # the outputs of a stretch whose inputs are in the work area at once; a multiple of LANES


@record
class Job(Structure):
    tasks_taken: Count  # threads add to these two atomically, so they must stay first
    threads_started: Count
    n_items: Count
    parts: Count  # tasks for each item
    is_adjoint: Flag  # then the source is the output's gradient, and the target is the waveform's
    is_pcm: Flag
    source: Address  # (items, source_width)
    source_width: Count
    target: Address  # (items, target_width)
    target_width: Count
    lengths: Address  # int64 (items): the waveform's, in both directions
    draws: Address  # (items)
    weights: Address
    filters: Address
    n_filters: Count
    work: Address  # (threads, work_size)
    work_size: Count


_job_at, _filter_at, _FILTER_BYTES = reader(Job), reader(Filter), ctypes.sizeof(Filter)


@helper
def _gather(job: Job, item: int, count: int, first: int, hop: int, n_rows: int, rows: Any) -> None:
    """Set rows[k, s] to the item's sample first + s * hop + k, or to 0 outside its `count` samples."""
    v.keep_loops_rolled()
    origin = item * job.source_width
    floats, shorts = v.floats(job.source), v.shorts(job.source)
    for row in range(0, n_rows, LANES):
        for stretch in range(0, _STRETCHES, LANES):
            start, block = first + stretch * hop + row, v.at(rows, row * _STRETCHES + stretch)
            if start >= 0 and start + (LANES - 1) * hop + LANES <= count:
                if job.is_pcm:
                    transpose_pcm(shorts, origin + start, hop, block, _STRETCHES)
                else:
                    transpose(v.at(floats, origin + start), hop, block, _STRETCHES)
                continue
            for k in range(LANES):
                v.store(block, k * _STRETCHES, v.splat(0.0))
            lane = 0
            while lane < LANES and start < count:
                for k in range(max(-start, 0), min(count - start, LANES)):
                    place = origin + start + k
                    block[k * _STRETCHES + lane] = shorts[place] * v.PCM_SCALE if job.is_pcm else floats[place]
                lane, start = lane + 1, start + hop


@helper
def _two_outputs(filter: Filter, weights: Any, rows: Any, next_weights: Any, next_rows: Any, staged: Any) -> None:
    """Two neighbouring outputs of every stretch."""
    v.keep_loops_rolled()
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = v.splat(0.0)
    tap, phases = 0, filter.phases
    for row in range(0, filter.taps * _STRETCHES, _STRETCHES):
        a, b = v.splat(weights[tap]), v.splat(next_weights[tap])
        a0 = v.fma(a, v.load(rows, row), a0)
        a1 = v.fma(a, v.load(rows, row + LANES), a1)
        a2 = v.fma(a, v.load(rows, row + 2 * LANES), a2)
        a3 = v.fma(a, v.load(rows, row + 3 * LANES), a3)
        b0 = v.fma(b, v.load(next_rows, row), b0)
        b1 = v.fma(b, v.load(next_rows, row + LANES), b1)
        b2 = v.fma(b, v.load(next_rows, row + 2 * LANES), b2)
        b3 = v.fma(b, v.load(next_rows, row + 3 * LANES), b3)
        tap += phases
    v.store(staged, 0, a0)
    v.store(staged, LANES, a1)
    v.store(staged, 2 * LANES, a2)
    v.store(staged, 3 * LANES, a3)
    v.store(staged, 4 * LANES, b0)
    v.store(staged, 5 * LANES, b1)
    v.store(staged, 6 * LANES, b2)
    v.store(staged, 7 * LANES, b3)


@helper
def _scatter(staged: Any, n_staged: int, target: Any, first: int, pitch: int, count: int) -> None:
    """Set target[first + s * pitch + m] to staged[m, s], for m below `n_staged` and places below `count`."""
    v.keep_loops_rolled()
    for stretch in range(0, _STRETCHES, LANES):
        start = first + stretch * pitch
        if n_staged >= LANES and start + (LANES - 1) * pitch + LANES <= count:
            transpose(v.at(staged, stretch), _STRETCHES, v.at(target, start), pitch)
            continue
        lane = 0
        while lane < LANES and start < count:
            for m in range(min(n_staged, count - start, LANES)):
                target[start + m] = staged[m * _STRETCHES + stretch + lane]
            lane, start = lane + 1, start + pitch


@helper
def _advanced(filter: Filter, whole: int, part: int, row: int, remainder: int, phase: int) -> tuple[int, int, int]:
    """From one output to the next, with no division: the first input moves by whole + part / phases."""
    carry = remainder + part >= filter.phases
    remainder += part - (filter.phases if carry else 0)
    return row + whole + carry, remainder, 0 if phase + 1 == filter.phases else phase + 1


@helper
def _tile(job: Job, filter: Filter, item: int, tile: int, n_inputs: int, n_outputs: int, work: Any) -> None:
    v.keep_loops_rolled()
    first_input, first_output = tile * _STRETCHES * filter.hop, tile * _STRETCHES * filter.stretch
    weights, rows = v.at(v.floats(job.weights), filter.offset), v.at(work, _STAGING)
    target, end = v.at(v.floats(job.target), item * job.target_width), min(filter.stretch, n_outputs - first_output)
    whole, part = filter.step // filter.phases, filter.step % filter.phases

    # The hardware cannot foresee so many streams, so the next tile's samples are fetched during this one's sums.
    size = 2 if job.is_pcm else 4
    origin = job.source + item * job.source_width * size
    ahead, limit = origin + (first_input + _STRETCHES * filter.hop) * size, origin + n_inputs * size
    bytes_per_pair = 2 * _STRETCHES * size * filter.step // filter.phases

    for start in range(0, end, filter.chunk):
        stop, place = min(start + filter.chunk, end), start * filter.step + filter.bias
        # Outputs are made LANES at a time, so the last few may lie past `stop`, and are not kept.
        last = start + (stop - start + LANES - 1) // LANES * LANES - 1
        n_rows = (last * filter.step + filter.bias) // filter.phases - place // filter.phases + filter.taps
        _gather(job, item, n_inputs, first_input + place // filter.phases - filter.lead, filter.hop, n_rows, rows)
        row, remainder, phase = 0, place % filter.phases, start % filter.phases
        for block in range(start, stop, LANES):
            for pair in range(0, _STAGING, 2 * _STRETCHES):
                goal = min(ahead + bytes_per_pair, limit)
                for line in range(ahead, goal, _LINE):
                    v.prefetch(v.floats(line), 0)
                ahead = goal
                own_weights, own_rows = v.at(weights, phase), v.at(rows, row * _STRETCHES)
                row, remainder, phase = _advanced(filter, whole, part, row, remainder, phase)
                next_weights, next_rows = v.at(weights, phase), v.at(rows, row * _STRETCHES)
                row, remainder, phase = _advanced(filter, whole, part, row, remainder, phase)
                _two_outputs(filter, own_weights, own_rows, next_weights, next_rows, v.at(work, pair))
            _scatter(work, stop - block, target, first_output + block, filter.stretch, n_outputs)


def resample_items(address: int) -> None:
    v.keep_loops_rolled()
    job, mode = _job_at(address), v.swap_float_mode(v.FLUSH_DENORMALS)
    work = v.at(v.floats(job.work), v.fetch_add(address + 8) * job.work_size)
    while True:
        task = v.fetch_add(address)
        item, part = task // job.parts, task % job.parts
        if item >= job.n_items:
            break
        choice = pick(v.floats(job.draws)[item], job.n_filters) if job.draws else 0
        filter = _filter_at(job.filters + choice * _FILTER_BYTES)
        samples = job.target_width if job.is_adjoint else job.source_width
        length = min(max(v.longs(job.lengths)[item], 0), samples) if job.lengths else samples
        if job.is_adjoint:
            n_inputs, n_outputs = (length * filter.step + filter.phases - 1) // filter.phases, length
        else:
            n_inputs, n_outputs = length, (length * filter.phases + filter.step - 1) // filter.step
        tiles = (n_outputs + _STRETCHES * filter.stretch - 1) // (_STRETCHES * filter.stretch)
        for tile in range(tiles * part // job.parts, tiles * (part + 1) // job.parts):
            _tile(job, filter, item, tile, n_inputs, n_outputs, work)
        if part == 0:
            v.clear(v.at(v.floats(job.target), item * job.target_width + n_outputs), job.target_width - n_outputs)
    v.swap_float_mode(mode)


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def _tiled(filter: Polyphase) -> Filter:
    """A longer stretch transposes fewer inputs twice, and a shorter one stays in the cache."""
    whole_vectors = math.lcm(filter.phases, LANES)
    stretch = _round_up(128, whole_vectors if whole_vectors <= 256 else filter.phases)
    chunk = _round_up(min(max(512, filter.taps) * filter.phases // filter.step + 1, stretch), LANES)
    return Filter(**filter._asdict(), stretch=stretch, hop=stretch // filter.phases * filter.step, chunk=chunk)


@functools.lru_cache(maxsize=64)
def _prepared(sizes: tuple[int, ...], is_adjoint: bool) -> tuple[Any, int]:
    """The filters as an array of records, and the floats of work that a thread needs."""
    filters = [_tiled(filter) for filter in polyphases(list(sizes), is_adjoint)]
    rows = max(filter.chunk * filter.step // filter.phases + 1 + filter.taps for filter in filters)
    return (Filter * len(filters))(*filters), _STAGING + _round_up(rows, LANES) * _STRETCHES


def _run(is_adjoint: bool, source: Tensor, target: Tensor, inputs: ResampleInputs, plan: ResamplePlan) -> Tensor:
    if target.numel() == 0:
        return target
    (filters, work_size), n_items = _prepared(plan.sizes, is_adjoint), source.shape[0]
    per_thread = _PRODUCTS_PER_POOLED_THREAD if threads.are_pooled() else _PRODUCTS_PER_NEW_THREAD
    n_threads = max(min(target.numel() * filters[0].taps // per_thread, torch.get_num_threads()), 1)
    tensors = {"source": source, "target": on_huge_pages(target), "work": target.new_empty(n_threads, work_size)}
    others = {"lengths": inputs.lengths, "draws": inputs.draws, "weights": inputs.weights}
    laid_out = {field: one.resolve_neg().contiguous() for field, one in (tensors | others).items() if one is not None}
    job = Job(
        n_items=n_items,
        parts=1 if n_threads == 1 else -(-8 * n_threads // n_items),
        is_adjoint=is_adjoint,
        is_pcm=source.dtype is torch.int16,
        source_width=source.shape[1],
        target_width=target.shape[1],
        filters=ctypes.addressof(filters),
        n_filters=len(filters),
        work_size=work_size,
        **{field: one.data_ptr() for field, one in laid_out.items()},
    )
    threads.run(c_function(resample_items), ctypes.addressof(job), n_threads)
    return target


def forward(inputs: ResampleInputs, plan: ResamplePlan) -> Tensor:
    return _run(False, inputs.wave, inputs.weights.new_empty(inputs.output_shape(plan)), inputs, plan)


def backward(grad: Tensor, inputs: ResampleInputs, plan: ResamplePlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    return {"wave": _run(True, grad, grad.new_empty(inputs.wave.shape), inputs, plan)}
