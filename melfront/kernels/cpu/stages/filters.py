"""The filterbank over each filter's own bins, and its two gradients. packing.py lays the filters out."""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Address, Offset
from melfront.kernels.cpu.records import Job, Tile, job_at
from melfront.kernels.cpu.stages.packing import WEIGHT_BYTES, extents_of
from melfront.kernels.cpu.transposition import interleave
from melfront.kernels.cpu.vector import LANES, at, floats, fma, ints, keep_loops_rolled, load, splat, store


@helper
def _four_filters(job: Job, band: int, power: Any) -> tuple[int, Any, Any, Any, Any]:
    """Their common width, and where each starts in the spectrum."""
    extents = extents_of(job, band)
    p0, p1 = at(power, extents[1] * LANES), at(power, extents[2] * LANES)
    return extents[0], p0, p1, at(power, extents[3] * LANES), at(power, extents[4] * LANES)


def fill_bands(job: Job, tile: Tile, work: Any, value: int) -> None:
    """Start the sums that a routed pass adds to; the last band has a neighbour too. With a literal 0 for `value`, LLVM
    would make this a slower call of memset."""
    bands, values = at(work, job.areas.bands), splat(value)
    for row in range(0, (job.filters.n_bands + 1) * LANES, LANES):
        store(bands, row, values)


def apply_filters(job: Job, tile: Tile, work: Any, target: Offset) -> None:
    keep_loops_rolled()
    power, bands, weights = at(work, job.areas.power), at(work, target), floats(job.filters.packed)
    for band in range(0, job.filters.n_bands, 4):
        width, p0, p1, p2, p3 = _four_filters(job, band, power)
        a = b = c = d = splat(0)
        for j in range(width):
            w, row = at(weights, 4 * j), j * LANES
            a, b = fma(splat(w[0]), load(p0, row), a), fma(splat(w[1]), load(p1, row), b)
            c, d = fma(splat(w[2]), load(p2, row), c), fma(splat(w[3]), load(p3, row), d)
        weights = at(weights, 4 * width)
        store(bands, band * LANES, a)
        store(bands, (band + 1) * LANES, b)
        store(bands, (band + 2) * LANES, c)
        store(bands, (band + 3) * LANES, d)


def apply_filters_adjoint(job: Job, tile: Tile, work: Any, with_energy: bool) -> None:
    """The spectrum's gradient, from the bands' and, `with_energy`, from that of the spectrum's sum."""
    keep_loops_rolled()
    band_grad, power_grad, by_bin = at(work, job.areas.bands), at(work, job.areas.power_grad), job.by_bin
    first_bands, pairs, n_rows = ints(by_bin.first_bands), floats(by_bin.pairs), job.spectrum.n_rows
    for row in range(n_rows):
        own, weights = at(band_grad, first_bands[row]), at(pairs, 2 * row)
        store(power_grad, row * LANES, fma(splat(weights[1]), load(own, LANES), splat(weights[0]) * load(own, 0)))
    store(power_grad, n_rows * LANES, splat(0))  # the spare row
    for other in range(by_bin.others, by_bin.others + WEIGHT_BYTES * by_bin.n_others, WEIGHT_BYTES):
        row, band, weight = ints(other)[0], ints(other)[1], floats(other)[2]
        store(power_grad, row, fma(splat(weight), load(band_grad, band), load(power_grad, row)))
    if with_energy:
        energy_grad = load(work, job.areas.energy_grad) * splat(job.spectrum.exponent)  # as in `take_logs_adjoint`
        for row in range(0, n_rows * LANES, LANES):
            store(power_grad, row, load(power_grad, row) + energy_grad)


@helper
def _lane_sums(job: Job, tile: Tile) -> Any:
    """This thread's sums, in the order of the packed weights. Two weights share a vector, by even and odd lanes, so
    that more of the sums stay in the cache."""
    return at(floats(job.grads.lane_sums), tile.thread * job.filters.n_packed * LANES // 2)


@helper
def _add_products(sums: Any, grads: Any, left: Any, right: Any) -> None:
    low, high = interleave(left, right)
    store(sums, 0, fma(grads[1], high, fma(grads[0], low, load(sums, 0))))


def add_weight_grad(job: Job, tile: Tile, work: Any) -> None:
    keep_loops_rolled()
    band_grad, power, sums = at(work, job.areas.bands), at(work, job.areas.power), _lane_sums(job, tile)
    for band in range(0, job.filters.n_bands, 4):
        (width, p0, p1, p2, p3), grads = _four_filters(job, band, power), at(band_grad, band * LANES)
        first = interleave(load(grads, 0), load(grads, LANES))
        second = interleave(load(grads, 2 * LANES), load(grads, 3 * LANES))
        for row in range(0, width * LANES, LANES):
            _add_products(sums, first, load(p0, row), load(p1, row))
            _add_products(at(sums, LANES), second, load(p2, row), load(p3, row))
            sums = at(sums, 2 * LANES)


def reduce_lanes(job: Job, tile: Tile, work: Any) -> None:
    """Move this thread's sums to the task that it has finished."""
    n_packed = job.filters.n_packed
    sums, totals = _lane_sums(job, tile), at(floats(job.grads.task_sums), tile.task * n_packed)
    for index in range(0, n_packed, 2):
        even, odd = totals[index], totals[index + 1]
        for lane in range(0, LANES, 2):
            even, odd = even + sums[lane], odd + sums[lane + 1]
        totals[index], totals[index + 1] = even, odd
        store(sums, 0, splat(0))
        sums = at(sums, LANES)


def reduce_tasks(address: Address) -> None:
    """Add up the tasks' sums into the weights' zeroed gradient. A zero weight gets no gradient."""
    job = job_at(address)
    filters, spectrum = job.filters, job.spectrum
    sums, packed, weight_grad = floats(job.grads.task_sums), floats(filters.packed), floats(job.grads.weights)
    for task in range(1, job.queue.n_tasks):
        for index in range(filters.n_packed):
            sums[index] += sums[task * filters.n_packed + index]
    for band in range(0, filters.n_bands, 4):
        extents = extents_of(job, band)
        for index in range(4 * extents[0]):
            if packed[index] != 0:
                k = ints(spectrum.row_bins)[extents[1 + index % 4] + index // 4]
                weight_grad[(band + index % 4) * spectrum.n_bins + k] = sums[index] / spectrum.exponent
        sums, packed = at(sums, 4 * extents[0]), at(packed, 4 * extents[0])
