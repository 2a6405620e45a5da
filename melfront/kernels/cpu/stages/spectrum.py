"""Work on the rows of the power spectrum."""

import math
from typing import Any

from melfront.kernels.cpu.logarithm import LOG2_E, PER_EXPONENT, add_mantissa_log, exp2, exponent, fraction
from melfront.kernels.cpu.records import Job, Tile
from melfront.kernels.cpu.vector import (
    LANES,
    at,
    at_least,
    ints,
    inverse_root,
    load,
    splat,
    store,
    where_below,
    zero_if_below,
)

_TINY = 1e-36
_SMALLEST_NORMAL = 2.0**-126
_SILENT = 1e-30  # an |X|^2 that gets no gradient. A slope can reach 1 / |X|^2, and its products must not overflow.


def add_power_offset(job: Job, tile: Tile, work: Any) -> None:
    """To the bins' rows only: the rows between them must stay zero."""
    power, bin_rows, offset = at(work, job.areas.power), ints(job.spectrum.bin_rows), splat(job.spectrum.offset)
    for k in range(job.spectrum.n_bins):
        row = bin_rows[k] * LANES
        store(power, row, load(power, row) + offset)


def to_magnitude(job: Job, tile: Tile, work: Any) -> None:
    power = at(work, job.areas.power)
    for k in range(job.spectrum.n_rows):
        squared = load(power, k * LANES)
        store(power, k * LANES, squared * inverse_root(at_least(squared, splat(_TINY))))


def to_magnitude_adjoint(job: Job, tile: Tile, work: Any) -> None:
    """The gradient of X is X / |X| times that of |X|; the FFT's adjoint supplies the X."""
    magnitudes, grad = at(work, job.areas.power), at(work, job.areas.power_grad)
    for k in range(job.spectrum.n_rows):
        magnitude = load(magnitudes, k * LANES)
        store(grad, k * LANES, zero_if_below(load(grad, k * LANES) / magnitude, magnitude, splat(_TINY)))


def to_any_power(job: Job, tile: Tile, work: Any, keep_slopes: bool) -> None:
    """|X|^p = 2^(p/2 log2 |X|^2). One loop takes the logarithms and another the powers: the processor overlaps the
    turns of a short loop better. The sum of |X|^2 is left for `refine`."""
    power, slopes, end = at(work, job.areas.power), at(work, job.areas.slopes), job.spectrum.n_rows * LANES
    gain = job.spectrum.exponent / 2 * LOG2_E
    total, per_log, per_exponent = splat(0), splat(gain), splat(gain * PER_EXPONENT)
    for row in range(0, end, LANES):
        squared = load(power, row)
        store(slopes, row, add_mantissa_log(exponent(squared) * per_exponent, fraction(squared), per_log))
        total = total + squared
    store(work, job.areas.level, total)
    for row in range(0, end, LANES):
        squared = load(power, row)
        value = zero_if_below(exp2(load(slopes, row)), squared, splat(_SMALLEST_NORMAL))
        value = where_below(squared, splat(math.inf), value, squared)  # infinity and NaN pass on
        store(power, row, value)
        if keep_slopes:
            store(slopes, row, zero_if_below(value / squared, squared, splat(_SILENT)))


def to_any_power_adjoint(job: Job, tile: Tile, work: Any) -> None:
    """The gradient of X is p |X|^(p - 2) X times that of |X|^p. The p is already in, and the FFT's adjoint supplies
    the X."""
    slopes, grad = at(work, job.areas.slopes), at(work, job.areas.power_grad)
    for row in range(0, job.spectrum.n_rows * LANES, LANES):
        store(grad, row, load(grad, row) * load(slopes, row))


def spectrum_energy(job: Job, tile: Tile, work: Any) -> None:
    power = at(work, job.areas.power)
    a = b = c = d = splat(0)
    for k in range(job.spectrum.n_rows):
        a, b, c, d = b, c, d, a + load(power, k * LANES)
    store(work, job.areas.energy, (a + b) + (c + d))
