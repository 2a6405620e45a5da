"""Moving samples between a waveform and the lanes, in both directions.

The sample table holds the signal in columns of one hop. Sample n of frame t is then in row n % hop, column
t + n // hop, so one unaligned load gives that sample of a whole tile of frames, and each sample is transposed
once however much the frames overlap. For the next tile the table's origin slides on by a tile: the columns
that both share are then already in place, and the new ones overwrite the spent columns of the row below.
"""

from collections.abc import Callable
from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Address, Count
from melfront.kernels.cpu.records import CONSTANT, REPLICATE, SYMMETRIC, Framing, Job, Tile
from melfront.kernels.cpu.transposition import add_transposed, transpose, transpose_pcm
from melfront.kernels.cpu.vector import (
    LANES,
    PCM_SCALE,
    at,
    clear,
    first_lane,
    floats,
    fma,
    ints,
    keep_loops_rolled,
    load,
    load_pcm,
    shorts,
    splat,
    store,
)


@helper
def _sample_at(framing: Framing, position: int, length: int) -> int:
    """The sample that a position of the padded signal takes, or -1 for a zero."""
    size, index = length + 2 * framing.pad, position + framing.pad
    if framing.pad_mode != CONSTANT and not 0 <= index < size:
        if framing.pad_mode == REPLICATE:
            index = min(max(index, 0), size - 1)
        else:
            repeat = 1 if framing.pad_mode == SYMMETRIC else 0
            period = max(2 * (size - 1 + repeat), 1)
            index %= period
            index = min(index, period - repeat - index)
    index -= framing.pad
    return index if 0 <= index < length else -1


@helper
def _priming(job: Job) -> int:
    return (job.table.overlap + LANES - 1) // LANES * LANES


@helper
def first_new_column(job: Job, tile: Tile) -> int:
    """Counted from the tile's first frame. A chunk's first tile inherits no columns, so it starts earlier."""
    return job.table.overlap - (_priming(job) if tile.first == tile.chunk.first else 0)


@helper
def _transpose_floats(wave: Any, first: int, wave_pitch: int, target: Any, target_pitch: int) -> None:
    transpose(at(wave, first), wave_pitch, target, target_pitch)


def load_samples(is_pcm: bool) -> Callable[[Job, Tile, Any], None]:
    """The stage that brings the sample table up to this tile, from float32 or from 16-bit samples."""
    samples_at, read, turn = (shorts, load_pcm, transpose_pcm) if is_pcm else (floats, load, _transpose_floats)
    sample_bytes, scale = (2, PCM_SCALE) if is_pcm else (4, 1.0)

    def stage(job: Job, tile: Tile, work: Any) -> None:
        keep_loops_rolled()
        framing, item, rows, pitch = job.framing, tile.item, job.table.n_rows, job.table.pitch
        hop, emphasis, n_stored = framing.hop, -framing.signal_emphasis, item.n_stored
        wave, staging = samples_at(item.wave), at(work, job.areas.staging)
        tile.table = job.areas.table + _priming(job) + tile.first - tile.chunk.first
        # Nothing outside these positions is both needed and other than zero.
        low, high = -framing.lead, (item.n_frames - 1) * hop - framing.lead + framing.win
        if framing.pad_mode == CONSTANT:
            low, high = 0, n_stored + 1
        for column in range(first_new_column(job, tile), job.table.overlap + 1, LANES):
            start, table = (tile.first + column) * hop - framing.lead, at(work, tile.table + column)
            if emphasis == 0 and start >= 0 and start + (LANES - 1) * hop + rows <= n_stored:
                for row in range(0, rows, LANES):
                    turn(wave, start + row, hop, at(table, row * pitch), pitch)
                continue
            for lane in range(LANES):  # padding and pre-emphasis go by way of a copy
                for row in range(0, rows, LANES):
                    index, target = start + lane * hop + row, at(staging, lane * rows + row)
                    if 0 < index <= n_stored - LANES:
                        values = read(wave, index)
                        store(target, 0, fma(splat(emphasis), read(wave, index - 1), values) if emphasis else values)
                        continue
                    store(target, 0, splat(0))
                    for n in range(max(low - index, 0), min(high - index, LANES)):
                        sample = _sample_at(framing, index + n, item.length)
                        if 0 <= sample < n_stored:
                            target[n] = wave[sample] * scale
                        if 0 < sample <= n_stored and emphasis != 0:  # rounded just as in the interior
                            before = splat(wave[sample - 1] * scale)
                            target[n] = first_lane(fma(splat(emphasis), before, splat(target[n])))
            for row in range(0, rows, LANES):
                transpose(at(staging, row), rows, at(table, row * pitch), pitch)
        tile.prefetch = item.wave + sample_bytes * ((tile.first + LANES + job.table.overlap) * hop - framing.lead)

    stage.__name__ = "load_samples_pcm" if is_pcm else "load_samples"
    return stage


@helper
def _item_grad(job: Job, tile: Tile) -> Any:
    return at(floats(job.grads.wave), tile.item.index * job.grads.n_columns)


@helper
def _clear_up_to(job: Job, tile: Tile, position: int) -> None:
    """Each tile clears only what it is about to add to, which then is still in the cache."""
    chunk = tile.chunk
    end = min(position, chunk.uncleared_end)
    if end > chunk.uncleared:
        clear(at(_item_grad(job, tile), chunk.uncleared), end - chunk.uncleared)
        chunk.uncleared = end


def start_wave_grad(job: Job, tile: Tile, work: Any) -> None:
    """Neighbouring chunks add to the same samples. So the even ones run first, and clear all that they reach; then
    the odd ones clear what lies between. No two threads meet, and every sum has a fixed order."""
    framing, chunk, parity, n_columns = job.framing, tile.chunk, job.queue.parity, job.grads.n_columns
    begin = chunk.first * framing.hop - framing.lead + framing.halo * parity
    end = chunk.end * framing.hop - framing.lead + framing.halo * (1 - parity)
    chunk.uncleared = 0 if chunk.first == 0 else min(max(begin, 0), n_columns)
    chunk.uncleared_end = n_columns if chunk.end == tile.item.n_frames else min(end, n_columns)
    if tile.item.n_frames == 0:
        _clear_up_to(job, tile, n_columns)


def finish_wave_grad(job: Job, tile: Tile, work: Any) -> None:
    """Silent frames add nothing, and so leave only the clearing."""
    _clear_up_to(job, tile, job.grads.n_columns)


def overlap_add(job: Job, tile: Tile, work: Any, block_offsets: Address, row_pitch: Count) -> None:
    """Add the frames' gradient to the waveform's. It lies in blocks of LANES samples' rows, `row_pitch` apart."""
    keep_loops_rolled()
    framing, item, n_frames, n_columns = job.framing, tile.item, tile.n_frames, job.grads.n_columns
    hop, win, blocks, staging = framing.hop, framing.win, ints(block_offsets), at(work, job.areas.staging)
    wave_grad, first = _item_grad(job, tile), tile.first * hop - framing.lead
    end = min(item.n_stored + n_columns - job.batch.n_samples, item.length)  # of the samples that get a gradient
    # Mirrored samples can lie past the tile's own end.
    is_last = tile.first + LANES >= tile.chunk.end
    _clear_up_to(job, tile, n_columns if is_last else first + LANES * hop + 2 * framing.halo)
    for row in range((win - 1) % LANES + 1, LANES):
        store(work, blocks[(win - 1) // LANES] + row * row_pitch, splat(0))
    for block in range((win + LANES - 1) // LANES):
        grad, row = at(work, blocks[block]), block * LANES
        start = first + row
        if n_frames == LANES and start >= 0 and start + (LANES - 1) * hop + LANES <= end:
            add_transposed(grad, row_pitch, at(wave_grad, start), hop)
            continue
        transpose(grad, row_pitch, staging, LANES)
        for lane in range(n_frames):
            index = start + lane * hop
            if 0 <= index <= end - LANES:
                store(wave_grad, index, load(wave_grad, index) + load(staging, lane * LANES))
            elif framing.pad_mode != CONSTANT or -LANES < index < end:
                for n in range(min(LANES, win - row)):
                    sample = _sample_at(framing, index + n, item.length)
                    if 0 <= sample < end:
                        wave_grad[sample] += staging[lane * LANES + n]
