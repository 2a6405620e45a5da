"""What Kaldi and HTK do to each frame on its own: remove its mean, take its energy, pre-emphasise it.

Sums rotate through four accumulators, so that no addition waits for the one before.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.stages.samples import first_new_column
from melfront.kernels.cpu.vector import LANES, at, floats, fma, ints, load, splat, store


@helper
def _sum_rows(samples: Any, pitch: int, first: int, end: int) -> Any:
    a = b = c = d = splat(0)
    for row in range(first, end):
        a, b, c, d = b, c, d, a + load(samples, row * pitch)
    return (a + b) + (c + d)


def take_means(job: Any, tile: Any, step: Any, work: Any) -> None:
    """A frame is `overlap` whole columns of the sample table and the top of the next. Frames share the columns' sums,
    which slide with the table."""
    sums, top_rows = at(work, job.column_sums + tile.table - job.table), job.win - job.overlap * job.hop
    total = splat(0)
    for column in range(first_new_column(job, tile), job.overlap + 1, LANES):
        samples = at(work, tile.table + column)
        total = _sum_rows(samples, job.pitch, 0, top_rows)
        store(sums, column, total + _sum_rows(samples, job.pitch, top_rows, min(job.hop, job.win)))
    for column in range(job.overlap):
        total = total + load(sums, column)
    store(work, job.mean, total / splat(job.win))


def shape_frames(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Write the frames, ready for the window, where the FFT takes them, and their raw energy to `target`."""
    table, pitch, runs = at(work, tile.table), job.pitch, ints(job.runs)
    places, frame_places = ints(job.places), ints(job.frame_places)
    mean, emphasis = load(work, job.mean), splat(job.frame_emphasis)
    a = b = c = d = splat(0)
    # The samples are negated: x86 can read only the second operand of a subtraction from memory.
    previous = mean - load(table, 0)
    for run in range(job.n_runs):
        samples, frame = at(table, places[runs[run]]), at(work, frame_places[runs[run]])
        for n in range(runs[run + 1] - runs[run]):
            sample = mean - load(samples, n * pitch)
            store(frame, 2 * n * LANES, emphasis * previous - sample)
            a, b, c, d, previous = b, c, d, fma(sample, sample, a), sample
    for n in range(job.win, job.n_taps):
        store(work, frame_places[n], splat(0))
    store(work, step.target, ((a + b) + (c + d)) * splat(job.energy_gain))


def shape_frames_adjoint(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Turn the shaped frames' gradient into the raw frames'; with `count`, add the raw energy's."""
    table, grad, places, win = at(work, tile.table), at(work, job.frame_grad), ints(job.places), job.win
    mean, emphasis, raw_energy = load(work, job.mean), splat(-job.frame_emphasis), step.count
    twice = load(work, job.energy_grad) * splat(2 * job.energy_gain)
    store(grad, win * LANES, splat(0))
    store(grad, 0, fma(emphasis, load(grad, 0), load(grad, 0)))
    a = b = c = d = splat(0)
    for n in range(win):
        value = fma(emphasis, load(grad, (n + 1) * LANES), load(grad, n * LANES))
        if raw_energy:
            value = fma(twice, load(table, places[n]) - mean, value)
        store(grad, n * LANES, value)
        a, b, c, d = b, c, d, a + value
    mean_grad = ((a + b) + (c + d)) / splat(win)
    for n in range(win if job.remove_dc else 0):
        store(grad, n * LANES, load(grad, n * LANES) - mean_grad)


def windowed_energy(job: Any, tile: Any, step: Any, work: Any) -> None:
    places, window = ints(job.frame_places), floats(job.window)
    a = b = c = d = splat(0)
    for n in range(job.win):
        sample = load(work, places[n]) * splat(window[n])
        a, b, c, d = b, c, d, fma(sample, sample, a)
    store(work, job.energy, (a + b) + (c + d))


def windowed_energy_adjoint(job: Any, tile: Any, step: Any, work: Any) -> None:
    places, grad, window = ints(job.frame_places), at(work, job.frame_grad), floats(job.window)
    twice = load(work, job.energy_grad) * splat(2)
    for n in range(job.win):
        gain = twice * splat(window[n] * window[n])
        store(grad, n * LANES, fma(gain, load(work, places[n]), load(grad, n * LANES)))
