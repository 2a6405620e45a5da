"""The filterbank over each filter's own bins, and its two gradients. packing.py lays the filters out."""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.records import job_at
from melfront.kernels.cpu.transposition import interleave
from melfront.kernels.cpu.vector import LANES, at, floats, fma, ints, keep_loops_rolled, load, splat, store


@helper
def _quartet(job: Any, band: int, power: Any) -> tuple[int, Any, Any, Any, Any]:
    """Four filters' common width, and where each starts in the spectrum."""
    extents = ints(job.extents + 5 * band)
    p0, p1 = at(power, extents[1] * LANES), at(power, extents[2] * LANES)
    return extents[0], p0, p1, at(power, extents[3] * LANES), at(power, extents[4] * LANES)


def clear_bands(job: Any, tile: Any, step: Any, work: Any) -> None:
    """For a routed pass to add to. The last band has a neighbour too."""
    bands, zero = at(work, job.bands), splat(step.count)  # 0; a literal would make this a slower call of memset
    for row in range(0, (job.n_mels + 1) * LANES, LANES):
        store(bands, row, zero)


def apply_filters(job: Any, tile: Any, step: Any, work: Any) -> None:
    keep_loops_rolled()
    power, bands, weights = at(work, job.power), at(work, step.target), floats(job.packed)
    for band in range(0, job.n_mels, 4):
        width, p0, p1, p2, p3 = _quartet(job, band, power)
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


def spread_to_bins(job: Any, tile: Any, step: Any, work: Any) -> None:
    """The spectrum's gradient, from the bands' and from `count` times the energy's."""
    keep_loops_rolled()
    band_grad, power_grad = at(work, job.bands), at(work, job.power_grad)
    owners, pairs, n_rows = ints(job.owners), floats(job.pairs), job.spectrum_rows
    for row in range(n_rows):
        own, weights = at(band_grad, owners[row]), at(pairs, 2 * row)
        store(power_grad, row * LANES, fma(splat(weights[1]), load(own, LANES), splat(weights[0]) * load(own, 0)))
    store(power_grad, n_rows * LANES, splat(0))  # the spare row
    for extra in range(job.extras, job.extras + 12 * job.n_extras, 12):
        row, band, weight = ints(extra)[0], ints(extra)[1], floats(extra)[2]
        store(power_grad, row, fma(splat(weight), load(band_grad, band), load(power_grad, row)))
    energy_grad = load(work, job.energy_grad) * splat(step.count)
    for row in range(0, n_rows * LANES if step.count else 0, LANES):
        store(power_grad, row, load(power_grad, row) + energy_grad)


@helper
def _lane_sums(job: Any, tile: Any) -> Any:
    """This thread's sums, in the order of the packed weights. Two weights share a vector, by even and odd lanes, so
    that more of the sums stay in the cache."""
    return at(floats(job.lane_sums), tile.thread * job.n_weights * LANES // 2)


@helper
def _add_products(sums: Any, grads: Any, left: Any, right: Any) -> None:
    low, high = interleave(left, right)
    store(sums, 0, fma(grads[1], high, fma(grads[0], low, load(sums, 0))))


def add_weight_grad(job: Any, tile: Any, step: Any, work: Any) -> None:
    keep_loops_rolled()
    band_grad, power, sums = at(work, job.bands), at(work, job.power), _lane_sums(job, tile)
    for band in range(0, job.n_mels, 4):
        (width, p0, p1, p2, p3), grads = _quartet(job, band, power), at(band_grad, band * LANES)
        first = interleave(load(grads, 0), load(grads, LANES))
        second = interleave(load(grads, 2 * LANES), load(grads, 3 * LANES))
        for row in range(0, width * LANES, LANES):
            _add_products(sums, first, load(p0, row), load(p1, row))
            _add_products(at(sums, LANES), second, load(p2, row), load(p3, row))
            sums = at(sums, 2 * LANES)


def close_share(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Move this thread's sums to the share that it has finished."""
    sums, totals = _lane_sums(job, tile), at(floats(job.share_sums), tile.share * job.n_weights)
    for index in range(0, job.n_weights, 2):
        even, odd = totals[index], totals[index + 1]
        for lane in range(0, LANES, 2):
            even, odd = even + sums[lane], odd + sums[lane + 1]
        totals[index], totals[index + 1] = even, odd
        store(sums, 0, splat(0))
        sums = at(sums, LANES)


def gather_weight_grad(address: int) -> None:
    """Add up the shares into the zeroed `weight_grad`. A zero weight gets no gradient."""
    job = job_at(address)
    sums, packed = floats(job.share_sums), floats(job.packed)
    for share in range(1, job.shares):
        for place in range(job.n_weights):
            sums[place] += sums[share * job.n_weights + place]
    for quartet in range(0, job.n_mels, 4):
        extents = ints(job.extents + 5 * quartet)
        for place in range(4 * extents[0]):
            if packed[place] != 0:
                k = ints(job.row_bins)[extents[1 + place % 4] + place // 4]
                floats(job.weight_grad)[(quartet + place % 4) * job.n_bins + k] = sums[place] / job.power_exponent
        sums, packed = at(sums, 4 * extents[0]), at(packed, 4 * extents[0])
