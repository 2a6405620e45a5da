"""Moving samples between a waveform and the lanes, in both directions.

The sample table holds the signal in columns of one hop. Sample n of frame t is then in row n % hop, column
t + n // hop, so one unaligned load gives that sample of a whole tile of frames, and each sample is transposed
once however much the frames overlap. For the next tile the table's origin slides on by a tile: the columns
that both share are then already in place, and the new ones overwrite the spent columns of the row below.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.records import CONSTANT, REPLICATE, SYMMETRIC
from melfront.kernels.cpu.vector import LANES, at, load, splat, store, transpose


@helper
def _source(layout: Any, index: int, length: int) -> int:
    """The sample that position `index` of the padded signal takes, or -1 for a zero."""
    size, index = length + 2 * layout.pad, index + layout.pad
    if layout.pad_mode != CONSTANT and not 0 <= index < size:
        if layout.pad_mode == REPLICATE:
            index = 0 if index < 0 else size - 1
        else:
            repeat = 1 if layout.pad_mode == SYMMETRIC else 0
            period = max(2 * (size - 1 + repeat), 1)
            index = -index - repeat if index < 0 else index
            if index >= period:
                index %= period
            index = min(index, period - repeat - index)
    index -= layout.pad
    return index if 0 <= index < length else -1


@helper
def load_columns(layout: Any, wave: Any, length: int, reach: int, column: int, table: Any, staging: Any) -> None:
    """Transpose LANES columns, from `column` on, into `table`. No frame needs a sample at or past `reach`."""
    hop, rows, pitch, emphasis = layout.hop, layout.rows, layout.pitch, layout.signal_emphasis
    start = column * hop - layout.lead
    source, source_pitch = at(wave, start), hop
    if emphasis != 0 or start < 0 or start + (LANES - 1) * hop + rows > length:
        source, source_pitch = staging, rows
        zero_from = min(reach, length) if layout.pad_mode == CONSTANT else reach
        for lane in range(LANES):
            for row in range(0, rows, LANES):
                index, target = start + lane * hop + row, lane * rows + row
                if 0 < index <= length - LANES:
                    values = load(wave, index)
                    if emphasis != 0:
                        values = values - splat(emphasis) * load(wave, index - 1)
                    store(staging, target, values)
                    continue
                store(staging, target, splat(0))
                if index < zero_from and index + LANES > -layout.lead:
                    for step in range(LANES):
                        sample = _source(layout, index + step, length)
                        if sample > 0 and emphasis != 0:
                            staging[target + step] = wave[sample] - emphasis * wave[sample - 1]
                        elif sample >= 0:
                            staging[target + step] = wave[sample]
    for row in range(0, rows, LANES):
        transpose(at(source, row), source_pitch, at(table, row * pitch), pitch)


@helper
def add_frames(layout: Any, grad: Any, frame: int, count: int, wave_grad: Any, length: int, staging: Any) -> None:
    """Overlap-add the gradient of `count` frames, from `frame` on, into the waveform's."""
    hop, win = layout.hop, layout.win
    for row in range(win, (win + LANES - 1) // LANES * LANES):
        store(grad, row * LANES, splat(0))
    for row in range(0, win, LANES):
        transpose(at(grad, row * LANES), LANES, staging, LANES)
        start = frame * hop - layout.lead + row
        if count == LANES and start >= 0 and start + (LANES - 1) * hop + LANES <= length:
            for lane in range(LANES):
                index = start + lane * hop
                store(wave_grad, index, load(wave_grad, index) + load(staging, lane * LANES))
            continue
        for lane in range(count):
            index = start + lane * hop
            if 0 <= index <= length - LANES:
                store(wave_grad, index, load(wave_grad, index) + load(staging, lane * LANES))
            else:
                for step in range(min(LANES, win - row)):
                    sample = _source(layout, index + step, length)
                    if sample >= 0:
                        wave_grad[sample] += staging[lane * LANES + step]
