"""The logarithm, the limit below an item's peak, and the logarithm's gradient."""

from typing import Any

from melfront.kernels.cpu.vector import (
    LANES,
    at,
    at_least,
    first_lanes,
    floats,
    fma,
    largest,
    load,
    log,
    splat,
    store,
    zero_if_below,
)


def take_logs(job: Any, tile: Any, step: Any, work: Any) -> None:
    bands, floor, offset = at(work, job.bands), splat(job.floor), splat(job.offset)
    multiplier, shift = splat(job.multiplier), splat(job.shift)
    for row in range(0, job.n_mels * LANES, LANES):
        store(bands, row, fma(log(at_least(load(bands, row) + offset, floor)), multiplier, shift))


def take_energy_log(job: Any, tile: Any, step: Any, work: Any) -> None:
    store(work, job.energy, log(at_least(load(work, job.energy), splat(job.energy_floor))))


def note_peak(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Raise the chunk's peak to this tile's, passing over NaN."""
    peak = before = splat(floats(job.peaks)[tile.chunk])
    for band in range(job.n_mels):
        peak = at_least(peak, load(work, job.bands + band * LANES))
    floats(job.peaks)[tile.chunk] = largest(first_lanes(peak, tile.count, before))


def find_item_peak(job: Any, tile: Any, step: Any, work: Any) -> None:
    peaks = at(floats(job.peaks), tile.item * job.chunks)
    peak = peaks[0]
    for chunk in range(job.chunks):
        peak = max(peak, peaks[chunk])
    tile.peak = peak


def limit_logs(job: Any, tile: Any, step: Any, work: Any) -> None:
    bands, lowest = at(work, job.bands), splat(tile.peak - job.span)
    for row in range(0, job.n_mels * LANES, LANES):
        store(bands, row, at_least(load(bands, row), lowest))


def limit_output(job: Any, tile: Any, step: Any, work: Any) -> None:
    """With no DCT to follow, limit a whole chunk where it lies, along its rows."""
    lowest, end = tile.peak - job.span, tile.end
    for band in range(job.n_mels):
        row = at(floats(job.out), (tile.item * job.n_mels + band) * job.frames)
        for frame in range(tile.first, end):
            row[frame] = lowest if row[frame] < lowest else row[frame]


def bands_adjoint(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Replace the bands by their gradient, given at `source` that of their logs or, without `count`, their own."""
    bands, source, count, logged = at(work, job.bands), at(work, step.source), tile.count, step.count
    floor, offset, multiplier = splat(job.floor), splat(job.offset), splat(job.multiplier)
    for row in range(0, job.n_mels * LANES, LANES):
        grad = load(source, row)
        if logged:
            value = load(bands, row) + offset
            grad = zero_if_below(grad * multiplier / value, value, floor)
        store(bands, row, first_lanes(grad, count, splat(0)))


def take_energy_log_adjoint(job: Any, tile: Any, step: Any, work: Any) -> None:
    energy = load(work, job.energy)
    store(work, job.energy_grad, zero_if_below(load(work, job.energy_grad) / energy, energy, splat(job.energy_floor)))
