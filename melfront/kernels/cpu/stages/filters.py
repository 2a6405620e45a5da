"""The filterbank over each filter's own bins, and its two gradients. packing.py lays the filters out."""

from typing import Any

from melfront.kernels.cpu.records import job_at
from melfront.kernels.cpu.vector import (
    LANES,
    at,
    floats,
    fma,
    ints,
    keep_loops_rolled,
    load,
    splat,
    store,
    total,
)


def apply_filters(job: Any, tile: Any, step: Any, work: Any) -> None:
    keep_loops_rolled()
    power, bands, weights = at(work, job.power), at(work, step.target), floats(job.packed)
    for band in range(0, job.n_mels, 4):
        extents = ints(job.extents + 5 * band)
        width, p0, p1 = extents[0], at(power, extents[1] * LANES), at(power, extents[2] * LANES)
        p2, p3 = at(power, extents[3] * LANES), at(power, extents[4] * LANES)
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
    """The spectrum's gradient times `stride`, from the bands' and, with `count`, the energy's."""
    keep_loops_rolled()
    band_grad, power_grad, gain = at(work, job.bands), at(work, job.power_grad), splat(step.stride)
    owners, pairs, n_rows = ints(job.owners), floats(job.pairs), job.spectrum_rows
    for row in range(0, job.n_mels * LANES, LANES):
        store(band_grad, row, load(band_grad, row) * gain)
    store(band_grad, job.n_mels * LANES, splat(0))  # the last band's neighbour
    for row in range(n_rows):
        own, weights = at(band_grad, owners[row]), at(pairs, 2 * row)
        store(power_grad, row * LANES, fma(splat(weights[1]), load(own, LANES), splat(weights[0]) * load(own, 0)))
    store(power_grad, n_rows * LANES, splat(0))  # the spare row
    for extra in range(job.extras, job.extras + 12 * job.n_extras, 12):
        row, band, weight = ints(extra)[0], ints(extra)[1], floats(extra)[2]
        store(power_grad, row, fma(splat(weight), load(band_grad, band), load(power_grad, row)))
    energy_grad = load(work, job.energy_grad) * gain
    for row in range(0, n_rows * LANES if step.count else 0, LANES):
        store(power_grad, row, load(power_grad, row) + energy_grad)


def add_weight_grad(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Add to this thread's vector of sums for each covered weight, in the order of the filters."""
    keep_loops_rolled()
    band_grad, power, extents = at(work, job.bands), at(work, job.power), ints(job.extents)
    sums = at(floats(job.lane_sums), tile.thread * job.n_weights * LANES)
    for band in range(job.n_mels):
        entry, grad = 5 * (band // 4), load(band_grad, band * LANES)
        bins, width = at(power, extents[entry + 1 + band % 4] * LANES), extents[entry]
        for j in range(width):
            store(sums, j * LANES, fma(grad, load(bins, j * LANES), load(sums, j * LANES)))
        sums = at(sums, width * LANES)


def close_share(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Move this thread's sums to the share that it has finished."""
    sums = at(floats(job.lane_sums), tile.thread * job.n_weights * LANES)
    totals = at(floats(job.share_sums), tile.share * job.n_weights)
    for index in range(job.n_weights):
        totals[index] += total(load(sums, index * LANES))
        store(sums, index * LANES, splat(0))


def gather_weight_grad(address: int) -> None:
    """Add up the shares into the zeroed `weight_grad`. A zero weight gets no gradient."""
    job = job_at(address)
    extents, sums, index = ints(job.extents), floats(job.share_sums), 0
    for share in range(1, job.shares):
        for place in range(job.n_weights):
            sums[place] += sums[share * job.n_weights + place]
    for band in range(job.n_mels):
        entry = 5 * (band // 4)
        first, start = extents[entry + 1 + band % 4], band * job.n_bins
        for row in range(first, first + extents[entry]):
            k = ints(job.row_bins)[row]
            if k >= 0 and floats(job.weights)[start + k] != 0:
                floats(job.weight_grad)[start + k] = sums[index]
            index += 1
