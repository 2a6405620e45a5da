"""Work on the rows of the power spectrum."""

from typing import Any

from melfront.kernels.cpu.vector import LANES, at, at_least, inverse_root, load, splat, store, zero_if_below

_TINY = 1e-36


def take_roots(job: Any, tile: Any, step: Any, work: Any) -> None:
    power = at(work, job.power)
    for k in range(job.spectrum_rows):
        squared = load(power, k * LANES)
        store(power, k * LANES, squared * inverse_root(at_least(squared, splat(_TINY))))


def take_roots_adjoint(job: Any, tile: Any, step: Any, work: Any) -> None:
    """The gradient of X is X / |X| times that of |X|; the FFT's adjoint supplies the X."""
    magnitudes, grad = at(work, job.power), at(work, job.power_grad)
    for k in range(job.spectrum_rows):
        magnitude = load(magnitudes, k * LANES)
        store(grad, k * LANES, zero_if_below(load(grad, k * LANES) / magnitude, magnitude, splat(_TINY)))


def spectrum_energy(job: Any, tile: Any, step: Any, work: Any) -> None:
    power = at(work, job.power)
    a = b = c = d = splat(0)
    for k in range(job.spectrum_rows):
        a, b, c, d = b, c, d, a + load(power, k * LANES)
    store(work, job.energy, (a + b) + (c + d))
