"""The loop that every thread runs, forward and backward alike.

A tile is LANES frames. A chunk is a run of one item's tiles. A share is a run of chunks, and is what a thread
claims; shares do not depend on the number of threads, so neither do the results.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.records import STAGE, STEP_BYTES, TILE_BYTES, job_at, step_at, tile_at
from melfront.kernels.cpu.vector import (
    FLUSH_DENORMALS,
    I32,
    LANES,
    floats,
    integer,
    longs,
    primitive,
    swap_float_mode,
    take_ticket,
)


@primitive(types.void, integer, *STAGE.args)
def _call_stage(builder: Any, function: Any, *values: Any) -> None:
    """By Numba's own convention: a status comes back, and the first two arguments are places for a result and an
    exception. A stage has neither. Going through a C wrapper would cost up to 2% of a forward pass."""
    unused = cgutils.alloca_once(builder, cgutils.voidptr_t)
    kind = ir.FunctionType(I32, [value.type for value in (unused, unused, *values)])
    builder.call(builder.inttoptr(function, kind.as_pointer()), (unused, unused, *values))


@helper
def run_steps(job: Any, tile: Any, steps: int, work: Any) -> None:
    while step_at(steps).function:
        _call_stage(step_at(steps).function, job, tile, step_at(steps), work)
        steps += STEP_BYTES


def work_through(address: int) -> None:
    job, thread = job_at(address), take_ticket(address + 8)
    mode = swap_float_mode(FLUSH_DENORMALS)
    tile_address = job.work + 4 * thread * job.work_size
    tile, n_chunks, size = tile_at(tile_address), job.batch * job.chunks, job.chunk_frames
    work, tile.thread = floats(tile_address + TILE_BYTES), thread
    for _ in range(job.shares):
        tile.share = take_ticket(address)
        if tile.share >= job.shares:
            break
        for chunk in range(tile.share * n_chunks // job.shares, (tile.share + 1) * n_chunks // job.shares):
            item, part = chunk // job.chunks, chunk % job.chunks
            length = min(max(longs(job.lengths)[item], 0), job.samples) if job.lengths else job.samples
            frames = max((length + job.slack) // job.hop, job.min_frames) if length > 0 else 0
            parts = max(frames // size, 1)  # an item's last chunk takes the remainder too
            if part >= parts or part & job.parity_mask != job.parity:
                continue
            tile.chunk, tile.item, tile.wave = chunk, item, job.wave + 4 * item * job.wave_pitch
            tile.length, tile.frames, tile.parts = length, frames, parts
            tile.first, tile.end = part * size, frames if part == parts - 1 else (part + 1) * size
            run_steps(job, tile, job.chunk_steps, work)
            for frame in range(tile.first, tile.end, LANES):
                tile.frame, tile.count = frame, min(LANES, tile.end - frame)
                run_steps(job, tile, job.tile_steps, work)
        run_steps(job, tile, job.share_steps, work)
    swap_float_mode(mode)
