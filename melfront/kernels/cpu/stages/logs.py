"""The logarithm, top_db's floor below an item's peak, and the logarithm's gradient."""

from typing import Any

from melfront.kernels.cpu.fields import Offset
from melfront.kernels.cpu.logarithm import PER_EXPONENT, add_mantissa_log, exponent, fraction
from melfront.kernels.cpu.records import Job, Tile
from melfront.kernels.cpu.vector import (
    LANES,
    at,
    at_least,
    first_lane,
    first_lanes,
    floats,
    fma,
    largest,
    load,
    load_operand,
    splat,
    store,
    zero_if_below,
)

_NO_PEAK = -1e30


def take_logs(job: Job, tile: Tile, work: Any) -> None:
    """A row is finished two turns after it is begun, when its division is done."""
    bands, end, log = at(work, job.areas.bands), job.filters.n_bands * LANES, job.log
    offset, floor, shift = splat(log.offset), splat(log.floor), splat(log.shift)
    gain, per_exponent = splat(log.multiplier), splat(log.multiplier * PER_EXPONENT)
    older = newer = splat(0), splat(0)
    for row in range(0, end + 2 * LANES, LANES):
        value = at_least(load(bands, row) + offset, floor)
        store(bands, row - 2 * LANES, add_mantissa_log(older[0], older[1], gain))
        base = fma(exponent(value), per_exponent, fma(value, splat(0), shift))  # times 0: NaN passes on
        older, newer = newer, (base, fraction(value))


def take_energy_log(job: Job, tile: Tile, work: Any, target: Offset) -> None:
    value = at_least(load(work, job.areas.energy), splat(job.log.energy_floor))
    exponent_log = fma(exponent(value), splat(PER_EXPONENT), value * splat(0))
    store(work, target, add_mantissa_log(exponent_log, fraction(value), splat(1)))


def update_chunk_peak(job: Job, tile: Tile, work: Any) -> None:
    """Raise the chunk's peak in each lane to this tile's, passing over NaN."""
    bands, peaks = at(work, job.areas.bands), at(floats(job.batch.peaks), tile.chunk.index * LANES)
    a = b = c = d = before = load(peaks, 0) if tile.first > tile.chunk.first else splat(_NO_PEAK)
    for band in range(job.filters.n_bands):
        a, b, c, d = b, c, d, at_least(a, load(bands, band * LANES))
    peak = at_least(at_least(a, b), at_least(c, d))
    store(peaks, 0, first_lanes(peak, tile.n_frames, before))


def find_item_peak(job: Job, tile: Tile, work: Any) -> None:
    item = tile.item
    peaks, peak = at(floats(job.batch.peaks), item.index * job.queue.item_chunks * LANES), splat(_NO_PEAK)
    for chunk in range(item.n_chunks if item.n_frames else 0):
        peak = at_least(peak, load(peaks, chunk * LANES))
    item.peak = largest(peak)


def apply_top_db(job: Job, tile: Tile, work: Any) -> None:
    bands, lowest = at(work, job.areas.bands), splat(tile.item.peak - job.log.span)
    for row in range(0, job.filters.n_bands * LANES, LANES):
        store(bands, row, at_least(load(bands, row), lowest))


def apply_top_db_to_output(job: Job, tile: Tile, work: Any) -> None:
    """In place, where no DCT follows. Each chunk takes some whole rows, which stream faster than its own frames."""
    item, n_bands, part = tile.item, job.filters.n_bands, tile.chunk.first // job.queue.chunk_frames
    lowest, end = splat(item.peak - job.log.span), item.n_frames
    whole = end - end % LANES
    for band in range(part * n_bands // item.n_chunks, (part + 1) * n_bands // item.n_chunks):
        row = at(floats(job.batch.out), (item.index * n_bands + band) * job.batch.n_frames)
        for frame in range(0, whole, LANES):
            # After a plain load LLVM makes this a masked store, which takes some CPUs twenty cycles.
            store(row, frame, at_least(load_operand(row, frame), lowest))
        for frame in range(whole, end):
            row[frame] = first_lane(at_least(splat(row[frame]), lowest))


def take_logs_adjoint(job: Job, tile: Tile, work: Any, log_grad: Offset, has_log: bool) -> None:
    """Replace the bands by their gradient; without a logarithm that is `log_grad` itself. It is multiplied by the
    exponent p of |X|^p here, where the values are fewest."""
    bands, source, n_frames = at(work, job.areas.bands), at(work, log_grad), tile.n_frames
    floor, offset, end = splat(job.log.floor), splat(job.log.offset), job.filters.n_bands * LANES
    gain = splat(job.spectrum.exponent * job.log.multiplier if has_log else job.spectrum.exponent)
    store(bands, end, splat(0))  # the last band's neighbour
    for row in range(0, end, LANES):
        grad = load(source, row) * gain
        if has_log:
            value = load(bands, row) + offset
            grad = zero_if_below(grad / value, value, floor)
        store(bands, row, first_lanes(grad, n_frames, splat(0)))


def take_energy_log_adjoint(job: Job, tile: Tile, work: Any) -> None:
    energy, grad = load(work, job.areas.energy), load(work, job.areas.energy_grad)
    store(work, job.areas.energy_grad, zero_if_below(grad / energy, energy, splat(job.log.energy_floor)))
