"""Work on the rows of the power spectrum."""

from typing import Any

from melfront.kernels.cpu.records import Job, Tile
from melfront.kernels.cpu.vector import LANES, at, at_least, ints, inverse_root, load, splat, store, zero_if_below

_TINY = 1e-36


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


def spectrum_energy(job: Job, tile: Tile, work: Any) -> None:
    power = at(work, job.areas.power)
    a = b = c = d = splat(0)
    for k in range(job.spectrum.n_rows):
        a, b, c, d = b, c, d, a + load(power, k * LANES)
    store(work, job.areas.energy, (a + b) + (c + d))
