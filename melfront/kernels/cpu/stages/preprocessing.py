"""What Kaldi and HTK do to each frame on its own: remove its mean, take its energy, pre-emphasise it.

Sums rotate through four accumulators, so that no addition waits for the one before.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Offset
from melfront.kernels.cpu.records import Job, Tile
from melfront.kernels.cpu.stages.samples import first_new_column
from melfront.kernels.cpu.vector import LANES, at, floats, fma, ints, load, splat, store


@helper
def _sum_rows(samples: Any, pitch: int, first: int, end: int) -> Any:
    a = b = c = d = splat(0)
    for row in range(first, end):
        a, b, c, d = b, c, d, a + load(samples, row * pitch)
    return (a + b) + (c + d)


def take_means(job: Job, tile: Tile, work: Any) -> None:
    """A frame is `overlap` whole columns of the sample table and the top of the next. Frames share the columns' sums,
    which slide with the table."""
    win, hop, overlap, pitch = job.framing.win, job.framing.hop, job.table.overlap, job.table.pitch
    sums, top_rows = at(work, job.areas.column_sums + tile.table - job.areas.table), win - overlap * hop
    total = splat(0)
    for column in range(first_new_column(job, tile), overlap + 1, LANES):
        samples = at(work, tile.table + column)
        total = _sum_rows(samples, pitch, 0, top_rows)
        store(sums, column, total + _sum_rows(samples, pitch, top_rows, min(hop, win)))
    for column in range(overlap):
        total = total + load(sums, column)
    store(work, job.areas.mean, total / splat(win))


def preprocess_frames(job: Job, tile: Tile, work: Any, raw_energy: Offset) -> None:
    """Write the frames, ready for the window, where the FFT takes them; and their energy before pre-emphasis."""
    table, pitch, runs = at(work, tile.table), job.table.pitch, ints(job.preprocessing.runs)
    table_offsets, frame_offsets = ints(job.table.sample_offsets), ints(job.preprocessing.sample_offsets)
    mean, emphasis = load(work, job.areas.mean), splat(job.preprocessing.emphasis)
    a = b = c = d = splat(0)
    # The samples are negated: x86 can read only the second operand of a subtraction from memory.
    previous = mean - load(table, 0)
    for run in range(job.preprocessing.n_runs):
        samples, frame = at(table, table_offsets[runs[run]]), at(work, frame_offsets[runs[run]])
        for n in range(runs[run + 1] - runs[run]):
            sample = mean - load(samples, n * pitch)
            store(frame, 2 * n * LANES, emphasis * previous - sample)
            a, b, c, d, previous = b, c, d, fma(sample, sample, a), sample
    for n in range(job.framing.win, job.window.n_taps):
        store(work, frame_offsets[n], splat(0))
    store(work, raw_energy, ((a + b) + (c + d)) * splat(job.preprocessing.energy_gain))


def preprocess_frames_adjoint(job: Job, tile: Tile, work: Any, with_raw_energy: bool) -> None:
    """Turn the preprocessed frames' gradient into the raw frames', and add the raw energy's."""
    table, table_offsets = at(work, tile.table), ints(job.table.sample_offsets)
    grad, win = at(work, job.areas.frame_grad), job.framing.win
    mean, emphasis = load(work, job.areas.mean), splat(-job.preprocessing.emphasis)
    twice = load(work, job.areas.energy_grad) * splat(2 * job.preprocessing.energy_gain)
    store(grad, win * LANES, splat(0))
    store(grad, 0, fma(emphasis, load(grad, 0), load(grad, 0)))
    a = b = c = d = splat(0)
    for n in range(win):
        value = fma(emphasis, load(grad, (n + 1) * LANES), load(grad, n * LANES))
        if with_raw_energy:
            value = fma(twice, load(table, table_offsets[n]) - mean, value)
        store(grad, n * LANES, value)
        a, b, c, d = b, c, d, a + value
    mean_grad = ((a + b) + (c + d)) / splat(win)
    for n in range(win if job.preprocessing.remove_dc else 0):
        store(grad, n * LANES, load(grad, n * LANES) - mean_grad)


def windowed_energy(job: Job, tile: Tile, work: Any) -> None:
    offsets, window = ints(job.preprocessing.sample_offsets), floats(job.constants.window)
    a = b = c = d = splat(0)
    for n in range(job.framing.win):
        sample = load(work, offsets[n]) * splat(window[n])
        a, b, c, d = b, c, d, fma(sample, sample, a)
    store(work, job.areas.energy, (a + b) + (c + d))


def windowed_energy_adjoint(job: Job, tile: Tile, work: Any) -> None:
    offsets, window = ints(job.preprocessing.sample_offsets), floats(job.constants.window)
    grad, twice = at(work, job.areas.frame_grad), load(work, job.areas.energy_grad) * splat(2)
    for n in range(job.framing.win):
        gain = twice * splat(window[n] * window[n])
        store(grad, n * LANES, fma(gain, load(work, offsets[n]), load(grad, n * LANES)))
