"""The loop that every thread runs, forward and backward alike: over tasks, their chunks, and those chunks' tiles.

Tasks do not depend on the number of threads, so neither do the results.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Address
from melfront.kernels.cpu.records import (
    MAX_ARGUMENTS,
    STAGE_CONTEXT,
    STEP_BYTES,
    TILE_BYTES,
    Item,
    Job,
    Tile,
    job_at,
    tile_at,
)
from melfront.kernels.cpu.vector import (
    FLUSH_DENORMALS,
    I32,
    LANES,
    fetch_add,
    floats,
    integer,
    longs,
    primitive,
    swap_float_mode,
)


@primitive(types.void, integer, *STAGE_CONTEXT)
def _call_stage(builder: Any, step: Any, *context: Any) -> None:
    """By Numba's own convention: a status comes back, and the first two arguments are places for a result and an
    exception. A stage has neither. Going through a C wrapper would cost up to 2% of a forward pass.

    Every stage is passed MAX_ARGUMENTS. In the 64-bit conventions the caller pops them, so a stage may take fewer.
    """
    words = longs.emit(builder, step)
    stage, *arguments = (builder.load(builder.gep(words, [I32(index)])) for index in range(1 + MAX_ARGUMENTS))
    unused = cgutils.alloca_once(builder, cgutils.voidptr_t)
    values = unused, unused, *context, *arguments
    kind = ir.FunctionType(I32, [value.type for value in values])
    builder.call(builder.inttoptr(stage, kind.as_pointer()), values)


@helper
def run_steps(job: Job, tile: Tile, work: Any, steps: Address) -> None:
    while longs(steps)[0]:
        _call_stage(steps, job, tile, work)
        steps += STEP_BYTES


@helper
def _describe_item(job: Job, item: Item, index: int) -> None:
    batch, framing = job.batch, job.framing
    n_stored = min(max(longs(batch.lengths)[index], 0), batch.n_samples) if batch.lengths else batch.n_samples
    length = framing.duration if framing.duration else n_stored
    item.index, item.wave = index, batch.wave + index * batch.wave_pitch
    item.length, item.n_stored = length, min(n_stored, length)
    item.n_frames = max((length + framing.slack) // framing.hop, framing.min_frames) if length > 0 else 0
    if batch.frame_counts:
        item.n_frames = longs(batch.frame_counts)[index]
    item.n_chunks = max(item.n_frames // job.queue.chunk_frames, 1)
    item.first_silent = item.n_frames
    # Pre-emphasis reaches one sample into the silence, and the far end must mirror nothing but silence.
    if n_stored + 1 + framing.overhang < length:
        item.first_silent = (n_stored + framing.lead) // framing.hop + 1


def run_tasks(address: Address) -> None:
    job = job_at(address)
    queue, steps, thread = job.queue, job.steps, fetch_add(address + 8)  # queue.next_thread
    tile_address = job.areas.first_thread + thread * job.areas.thread_bytes
    tile, work = tile_at(tile_address), floats(tile_address + TILE_BYTES)
    item, chunk, tile.thread = tile.item, tile.chunk, thread
    n_chunks, mode = job.batch.n_items * queue.item_chunks, swap_float_mode(FLUSH_DENORMALS)
    for _ in range(queue.n_tasks):
        tile.task = fetch_add(address)  # queue.next_task
        if tile.task >= queue.n_tasks:
            break
        for index in range(tile.task * n_chunks // queue.n_tasks, (tile.task + 1) * n_chunks // queue.n_tasks):
            _describe_item(job, item, index // queue.item_chunks)
            part = index % queue.item_chunks
            if part >= item.n_chunks or part & queue.parity_mask != queue.parity:
                continue
            chunk.index, chunk.first = index, part * queue.chunk_frames
            chunk.end = item.n_frames if part == item.n_chunks - 1 else chunk.first + queue.chunk_frames
            run_steps(job, tile, work, steps.chunk)
            first_repeat = max(chunk.first, item.first_silent) + LANES
            for frame in range(chunk.first, chunk.end, LANES):
                tile.first, tile.n_frames = frame, min(LANES, chunk.end - frame)
                run_steps(job, tile, work, steps.tile if frame < first_repeat else steps.silent_tile)
        run_steps(job, tile, work, steps.task)
    swap_float_mode(mode)
