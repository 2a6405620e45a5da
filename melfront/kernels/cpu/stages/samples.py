"""Moving samples between a waveform and the lanes, in both directions.

The sample table holds the signal in columns of one hop. Sample n of frame t is then in row n % hop, column
t + n // hop, so one unaligned load gives that sample of a whole tile of frames, and each sample is transposed
once however much the frames overlap. For the next tile the table's origin slides on by a tile: the columns
that both share are then already in place, and the new ones overwrite the spent columns of the row below.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.records import CONSTANT, REPLICATE, SYMMETRIC
from melfront.kernels.cpu.transposition import add_transposed, transpose
from melfront.kernels.cpu.vector import (
    LANES,
    at,
    clear,
    first_lane,
    floats,
    fma,
    ints,
    keep_loops_rolled,
    load,
    splat,
    store,
)


@helper
def _source(job: Any, index: int, length: int) -> int:
    """The sample that position `index` of the padded signal takes, or -1 for a zero."""
    if job.pad_mode != CONSTANT:
        size, index = length + 2 * job.pad, index + job.pad
        if job.pad_mode == REPLICATE:
            index = min(max(index, 0), size - 1)
        else:
            repeat = 1 if job.pad_mode == SYMMETRIC else 0
            while size > 1 and not 0 <= index < size:
                index = -index - repeat if index < 0 else 2 * (size - 1) + repeat - index
            index = index if size > 1 else 0
        index -= job.pad
    return index if 0 <= index < length else -1


@helper
def _priming(job: Any) -> int:
    return (job.overlap + LANES - 1) // LANES * LANES


@helper
def first_new_column(job: Any, tile: Any) -> int:
    """Counted from the tile's first frame. A chunk's first tile inherits no columns, so it starts earlier."""
    return job.overlap - (_priming(job) if tile.frame == tile.first else 0)


def load_samples(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Bring the sample table up to this tile."""
    keep_loops_rolled()
    hop, rows, pitch, length, emphasis = job.hop, job.rows, job.pitch, tile.length, -job.signal_emphasis
    wave, staging = floats(tile.wave), at(work, job.staging)
    tile.table = job.table + _priming(job) + tile.frame - tile.first
    # Nothing outside these positions is both needed and other than zero.
    low, high = -job.lead, (tile.frames - 1) * hop - job.lead + job.win
    if job.pad_mode == CONSTANT:
        low, high = 0, length
    for column in range(first_new_column(job, tile), job.overlap + 1, LANES):
        start = (tile.frame + column) * hop - job.lead
        source, source_pitch = at(wave, start), hop
        if emphasis != 0 or start < 0 or start + (LANES - 1) * hop + rows > length:
            source, source_pitch = staging, rows
            for lane in range(LANES):
                for row in range(0, rows, LANES):
                    index, target = start + lane * hop + row, at(staging, lane * rows + row)
                    if 0 < index <= length - LANES:
                        values = load(wave, index)
                        store(target, 0, fma(splat(emphasis), load(wave, index - 1), values) if emphasis else values)
                        continue
                    store(target, 0, splat(0))
                    for position in range(max(index, low), min(index + LANES, high)):
                        sample = _source(job, position, length)
                        if sample > 0 and emphasis != 0:
                            values = fma(splat(emphasis), splat(wave[sample - 1]), splat(wave[sample]))
                            target[position - index] = first_lane(values)  # rounded just as in the interior
                        elif sample >= 0:
                            target[position - index] = wave[sample]
        table = at(work, tile.table + column)
        for row in range(0, rows, LANES):
            transpose(at(source, row), source_pitch, at(table, row * pitch), pitch)
    tile.ahead = tile.wave + 4 * ((tile.frame + LANES + job.overlap) * hop - job.lead)


@helper
def _clear_up_to(job: Any, tile: Any, position: int) -> None:
    """Each tile clears only what it is about to add to, which then is still in the cache."""
    wave_grad, end = at(floats(job.wave_grad), tile.item * job.samples), min(position, tile.uncleared_end)
    if end > tile.uncleared:
        clear(at(wave_grad, tile.uncleared), end - tile.uncleared)
        tile.uncleared = end


def start_wave_grad(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Neighbouring chunks add to the same samples. So the even ones run first, and clear all that they reach; then
    the odd ones clear what lies between. No two threads meet, and every sum has a fixed order."""
    begin = tile.first * job.hop - job.lead + job.reach * job.parity
    end = tile.end * job.hop - job.lead + job.reach * (1 - job.parity)
    tile.uncleared = 0 if tile.first == 0 else min(max(begin, 0), job.samples)
    tile.uncleared_end = job.samples if tile.end == tile.frames else min(end, job.samples)
    if tile.frames == 0:
        _clear_up_to(job, tile, job.samples)


def add_frames(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Overlap-add the frames' gradient into the waveform's. `offsets` has the place of every LANES-th sample's row,
    and the rows between lie `stride` apart."""
    keep_loops_rolled()
    hop, win, length, count = job.hop, job.win, tile.length, tile.count
    blocks, pitch, staging = ints(step.offsets), step.stride, at(work, job.staging)
    wave_grad, first = at(floats(job.wave_grad), tile.item * job.samples), tile.frame * hop - job.lead
    # Mirrored samples can lie past the tile's own end.
    _clear_up_to(job, tile, job.samples if tile.frame + LANES >= tile.end else first + LANES * hop + 2 * job.reach)
    for row in range((win - 1) % LANES + 1, LANES):
        store(work, blocks[(win - 1) // LANES] + row * pitch, splat(0))
    for block in range((win + LANES - 1) // LANES):
        grad, row = at(work, blocks[block]), block * LANES
        start = first + row
        if count == LANES and start >= 0 and start + (LANES - 1) * hop + LANES <= length:
            add_transposed(grad, pitch, at(wave_grad, start), hop)
            continue
        transpose(grad, pitch, staging, LANES)
        for lane in range(count):
            index = start + lane * hop
            if 0 <= index <= length - LANES:
                store(wave_grad, index, load(wave_grad, index) + load(staging, lane * LANES))
            elif job.pad_mode != CONSTANT or -LANES < index < length:
                for n in range(min(LANES, win - row)):
                    sample = _source(job, index + n, length)
                    if sample >= 0:
                        wave_grad[sample] += staging[lane * LANES + n]
