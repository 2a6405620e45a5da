"""Moving samples between a waveform and the lanes, in both directions.

The sample table holds the signal in columns of one hop. Sample n of frame t is then in row n % hop, column
t + n // hop, so one unaligned load gives that sample of a whole tile of frames, and each sample is transposed
once however much the frames overlap. For the next tile the table's origin slides on by a tile: the columns
that both share are then already in place, and the new ones overwrite the spent columns of the row below.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.records import CONSTANT, REPLICATE, SYMMETRIC
from melfront.kernels.cpu.vector import LANES, at, first_lane, floats, fma, load, splat, store, transpose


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


def load_samples(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Bring the sample table up to this tile."""
    hop, rows, pitch, length, emphasis = job.hop, job.rows, job.pitch, tile.length, -job.signal_emphasis
    wave, staging = floats(tile.wave), at(work, job.staging)
    priming = (job.overlap + LANES - 1) // LANES * LANES
    tile.table = job.table + priming + tile.frame - tile.first
    # Nothing outside these positions is both needed and other than zero.
    low, high = -job.lead, (tile.frames - 1) * hop - job.lead + job.win
    if job.pad_mode == CONSTANT:
        low, high = 0, length
    for column in range(job.overlap - (priming if tile.frame == tile.first else 0), job.overlap + 1, LANES):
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


def add_frames(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Overlap-add the frames' gradient into the waveform's."""
    hop, win, length, count = job.hop, job.win, tile.length, tile.count
    grad, staging = at(work, job.frame_grad), at(work, job.staging)
    wave_grad, first = at(floats(job.wave_grad), tile.item * job.samples), tile.frame * hop - job.lead
    for row in range(win, (win + LANES - 1) // LANES * LANES):
        store(grad, row * LANES, splat(0))
    for row in range(0, win, LANES):
        transpose(at(grad, row * LANES), LANES, staging, LANES)
        start = first + row
        if count == LANES and start >= 0 and start + (LANES - 1) * hop + LANES <= length:
            for lane in range(LANES):
                index = start + lane * hop
                store(wave_grad, index, load(wave_grad, index) + load(staging, lane * LANES))
            continue
        for lane in range(count):
            index = start + lane * hop
            if 0 <= index <= length - LANES:
                store(wave_grad, index, load(wave_grad, index) + load(staging, lane * LANES))
            elif job.pad_mode != CONSTANT or -LANES < index < length:
                for step in range(min(LANES, win - row)):
                    sample = _source(job, index + step, length)
                    if sample >= 0:
                        wave_grad[sample] += staging[lane * LANES + step]


def clear_wave_grad(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Neighbouring chunks add to the same samples. So the even ones run first, each clearing the gradient for
    itself and the next, and then the odd ones: no two threads meet, and every sum has a fixed order."""
    if job.parity == 0:
        begin = 0 if tile.first == 0 else tile.first * job.hop - job.lead
        end = (tile.first + 2 * job.chunk_frames) * job.hop - job.lead
        if tile.first + 3 * job.chunk_frames > tile.frames:
            end = job.samples
        wave_grad = at(floats(job.wave_grad), tile.item * job.samples)
        for index in range(max(begin, 0), min(end, job.samples)):
            wave_grad[index] = 0
