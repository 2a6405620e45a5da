"""The logarithm, the limit below an item's peak, and the logarithm's gradient."""

from typing import Any

from melfront.kernels.cpu.logarithm import PER_EXPONENT, add_mantissa_log, exponent, fraction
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


def take_logs(job: Any, tile: Any, step: Any, work: Any) -> None:
    """A row is finished two turns after it is begun, when its division is done."""
    bands, end = at(work, job.bands), job.n_mels * LANES
    offset, floor, shift = splat(job.offset), splat(job.floor), splat(job.shift)
    gain, per_exponent = splat(job.multiplier), splat(job.multiplier * PER_EXPONENT)
    older = newer = splat(0), splat(0)
    for row in range(0, end + 2 * LANES, LANES):
        value = at_least(load(bands, row) + offset, floor)
        store(bands, row - 2 * LANES, add_mantissa_log(older[0], older[1], gain))
        base = fma(exponent(value), per_exponent, fma(value, splat(0), shift))  # times 0: NaN passes on
        older, newer = newer, (base, fraction(value))


def take_energy_log(job: Any, tile: Any, step: Any, work: Any) -> None:
    value = at_least(load(work, job.energy), splat(job.energy_floor))
    exponent_log = fma(exponent(value), splat(PER_EXPONENT), value * splat(0))
    store(work, step.target, add_mantissa_log(exponent_log, fraction(value), splat(1)))


def note_peak(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Raise the chunk's peak in each lane to this tile's, passing over NaN."""
    bands, peaks = at(work, job.bands), at(floats(job.peaks), tile.chunk * LANES)
    a = b = c = d = before = load(peaks, 0) if tile.frame > tile.first else splat(_NO_PEAK)
    for band in range(job.n_mels):
        a, b, c, d = b, c, d, at_least(a, load(bands, band * LANES))
    peak = at_least(at_least(a, b), at_least(c, d))
    store(peaks, 0, first_lanes(peak, tile.count, before))


def find_item_peak(job: Any, tile: Any, step: Any, work: Any) -> None:
    peaks, peak = at(floats(job.peaks), tile.item * job.chunks * LANES), splat(_NO_PEAK)
    for chunk in range(tile.parts if tile.frames else 0):
        peak = at_least(peak, load(peaks, chunk * LANES))
    tile.peak = largest(peak)


def limit_logs(job: Any, tile: Any, step: Any, work: Any) -> None:
    bands, lowest = at(work, job.bands), splat(tile.peak - job.span)
    for row in range(0, job.n_mels * LANES, LANES):
        store(bands, row, at_least(load(bands, row), lowest))


def limit_output(job: Any, tile: Any, step: Any, work: Any) -> None:
    """With no DCT to follow, limit the output where it lies. Each chunk takes some whole rows, which stream faster."""
    lowest, part, end = splat(tile.peak - job.span), tile.first // job.chunk_frames, tile.frames
    whole = end - end % LANES
    for band in range(part * job.n_mels // tile.parts, (part + 1) * job.n_mels // tile.parts):
        row = at(floats(job.out), (tile.item * job.n_mels + band) * job.frames)
        for frame in range(0, whole, LANES):
            # After a plain load LLVM makes this a masked store, which takes some CPUs twenty cycles.
            store(row, frame, at_least(load_operand(row, frame), lowest))
        for frame in range(whole, end):
            row[frame] = first_lane(at_least(splat(row[frame]), lowest))


def bands_adjoint(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Replace the bands by their gradient, given at `source` that of their logs or, without `count`, their own. It is
    multiplied by the exponent p of |X|^p here, where the values are fewest."""
    bands, source, count, logged = at(work, job.bands), at(work, step.source), tile.count, step.count
    floor, offset = splat(job.floor), splat(job.offset)
    gain = splat(job.power_exponent * job.multiplier if logged else job.power_exponent)
    store(bands, job.n_mels * LANES, splat(0))  # the last band's neighbour
    for row in range(0, job.n_mels * LANES, LANES):
        grad = load(source, row) * gain
        if logged:
            value = load(bands, row) + offset
            grad = zero_if_below(grad / value, value, floor)
        store(bands, row, first_lanes(grad, count, splat(0)))


def take_energy_log_adjoint(job: Any, tile: Any, step: Any, work: Any) -> None:
    energy = load(work, job.energy)
    store(work, job.energy_grad, zero_if_below(load(work, job.energy_grad) / energy, energy, splat(job.energy_floor)))
