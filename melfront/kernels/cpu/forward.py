"""The forward kernel's entry points. Each takes the address of a `Job`."""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.filters import find_extents
from melfront.kernels.cpu.records import job_at, layout_at
from melfront.kernels.cpu.rows import copy_rows, multiply
from melfront.kernels.cpu.tiles import advance_table, analyse, chunk_bounds, next_tile
from melfront.kernels.cpu.vector import (
    FLUSH_DENORMALS, LANES, at, at_least, first_lanes, floats, fma, ints, largest, load, log, splat, store,
    swap_float_mode, take_ticket,
)


def prepare(address: int) -> None:
    """Derive from the layer's tensors what all threads share."""
    job = job_at(address)
    layout = layout_at(job.layout)
    taps, window, ordered = ints(layout.taps), floats(job.window), floats(job.shared)
    for index in range(layout.n_taps):
        ordered[index] = window[taps[index]] if taps[index] >= 0 else 0
    job.n_weights = find_extents(job, layout)


@helper
def _write_tile(job: Any, layout: Any, work: Any, out: Any, count: int) -> None:
    """Write the bands, or their DCT, to `count` frames of the output."""
    rows, n_rows = at(work, layout.bands), layout.n_mels
    if job.dct:
        rows, n_rows = at(work, layout.row_grad), job.n_dct
        multiply(floats(job.dct), n_rows, layout.n_mels, layout.n_mels, 1, layout.dct_shift, at(work, layout.bands), rows)
    copy_rows(rows, LANES, out, job.frames, n_rows, count)


@helper
def _take_logs(layout: Any, bands: Any) -> Any:
    """Returns each lane's largest value, passing over NaN."""
    floor, offset, peak = splat(layout.floor), splat(layout.offset), splat(-1e30)
    multiplier, shift = splat(layout.multiplier), splat(layout.shift)
    for band in range(layout.n_mels):
        value = fma(log(at_least(load(bands, band * LANES) + offset, floor)), multiplier, shift)
        store(bands, band * LANES, value)
        peak = at_least(peak, value)
    return peak


def forward(address: int) -> None:
    """Waveform to features. With `job.source`, instead: limit those log bands below their item's peak."""
    job = job_at(address)
    layout = layout_at(job.layout)
    mode = swap_float_mode(FLUSH_DENORMALS)
    work = at(floats(job.work), take_ticket(address + 8) * job.work_size)
    bands, n_chunks, pitch = at(work, layout.bands), job.batch * job.chunks, job.frames
    energy_row = 0 if layout.energy_first else job.n_rows - 1
    first_row = 1 if layout.energy and layout.energy_first else 0
    for _ in range(job.shares):
        share = take_ticket(address)
        if share >= job.shares:
            break
        for chunk in range(share * n_chunks // job.shares, (share + 1) * n_chunks // job.shares):
            item, length, frames, first, end = chunk_bounds(job, layout, chunk)
            wave, out = at(floats(job.wave), item * job.wave_pitch), at(floats(job.out), item * job.n_rows * pitch)
            peak = splat(-1e30)
            if job.source:
                for other in range(item * job.chunks, (item + 1) * job.chunks):
                    peak = at_least(peak, splat(floats(job.peaks)[other]))
            for frame in range(first, end, LANES):
                count = min(LANES, end - frame)
                if job.source:
                    logs, lowest = at(floats(job.source), item * layout.n_mels * pitch + frame), peak - splat(layout.span)
                    copy_rows(logs, pitch, bands, LANES, layout.n_mels, count)
                    for band in range(layout.n_mels):
                        store(bands, band * LANES, at_least(load(bands, band * LANES), lowest))
                else:
                    table = advance_table(layout, work, wave, length, frames, first, frame)
                    energy = analyse(job, layout, work, table, layout.steps, next_tile(layout, wave, frame))[1]
                    if layout.take_log:
                        peak = at_least(peak, first_lanes(_take_logs(layout, bands), count, peak))
                    if layout.energy:
                        store(work, 0, log(at_least(energy, splat(layout.energy_floor))))
                        copy_rows(work, LANES, at(out, energy_row * pitch + frame), pitch, 1, count)
                _write_tile(job, layout, work, at(out, first_row * pitch + frame), count)
            if job.peaks and not job.source:
                floats(job.peaks)[chunk] = largest(peak)
            if end == frames:
                for row in range(job.n_rows):
                    for frame in range(frames, pitch):
                        out[row * pitch + frame] = 0
    swap_float_mode(mode)
