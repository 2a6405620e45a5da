"""The filterbank over each filter's own bins, and its two gradients.

Four filters advance together, which gives four independent sums and a quarter of the loop exits. A quartet's
`extents` are its common width, then each filter's first bin.
"""

from typing import Any

from melfront.kernels.cpu.records import job_at
from melfront.kernels.cpu.vector import (
    LANES,
    all_zero,
    at,
    at_least,
    floats,
    fma,
    ints,
    largest,
    load,
    splat,
    store,
    total,
)


def prepare(address: int) -> None:
    """Put the window in the first pass's order, and read the filters' extents and heights off the matrix.
    Doing so at each call is cheap, and nothing can then be stale."""
    job = job_at(address)
    taps, window, ordered = ints(job.taps), floats(job.window), floats(job.ordered_window)
    for index in range(job.n_taps):
        ordered[index] = window[taps[index]] if taps[index] >= 0 else 0
    n_mels, n_bins, extents, job.n_weights = job.n_mels, job.n_bins, ints(job.extents), 0
    for band in range((n_mels + 3) // 4 * 4):
        row, first, end = at(floats(job.weights), min(band, n_mels - 1) * n_bins), 0, n_bins
        while first + LANES < end and all_zero(load(row, first)):
            first += LANES
        while first + 1 < end and row[first] == 0:  # an empty filter still reads a bin, and so passes NaN on
            first += 1
        while first + LANES < end and all_zero(load(row, end - LANES)):
            end -= LANES
        while first + 1 < end and row[end - 1] == 0:
            end -= 1
        height = splat(1e-30)
        for k in range(first, end, LANES):
            height = at_least(height, load(row, min(k, n_bins - LANES)))
        floats(job.heights)[band] = 1 / largest(height)
        entry, member = 5 * (band // 4), band % 4
        extents[entry], extents[entry + 1 + member] = max(extents[entry] if member else 0, end - first), first
        if member == 3:
            job.n_weights += 4 * extents[entry]
            for place in range(entry + 1, entry + 5):
                extents[place] = min(extents[place], n_bins - extents[entry])


def apply_filters(job: Any, tile: Any, step: Any, work: Any) -> None:
    power, bands = at(work, job.power), at(work, step.target)
    weights, extents, n_bins, last = floats(job.weights), ints(job.extents), job.n_bins, job.n_mels - 1
    for quartet in range(last // 4 + 1):
        band, entry = 4 * quartet, 5 * quartet
        k0, k1, k2, k3 = extents[entry + 1], extents[entry + 2], extents[entry + 3], extents[entry + 4]
        w0, w1 = at(weights, band * n_bins + k0), at(weights, min(band + 1, last) * n_bins + k1)
        w2, w3 = at(weights, min(band + 2, last) * n_bins + k2), at(weights, min(band + 3, last) * n_bins + k3)
        a = b = c = d = splat(0)
        for j in range(extents[entry]):
            a = fma(splat(w0[j]), load(power, (k0 + j) * LANES), a)
            b = fma(splat(w1[j]), load(power, (k1 + j) * LANES), b)
            c = fma(splat(w2[j]), load(power, (k2 + j) * LANES), c)
            d = fma(splat(w3[j]), load(power, (k3 + j) * LANES), d)
        store(bands, band * LANES, a)
        store(bands, (band + 1) * LANES, b)
        store(bands, (band + 2) * LANES, c)
        store(bands, (band + 3) * LANES, d)


def spread_to_bins(job: Any, tile: Any, step: Any, work: Any) -> None:
    """The spectrum's gradient times `stride`, from the bands' and, with `count`, the energy's."""
    band_grad, power_grad, gain = at(work, job.bands), at(work, job.power_grad), splat(step.stride)
    extents, n_bins = ints(job.extents), job.n_bins
    start = load(work, job.energy_grad) * gain if step.count else splat(0)
    for k in range(n_bins):
        store(power_grad, k * LANES, start)
    store(power_grad, n_bins * LANES, splat(0))  # the spare row
    for band in range(job.n_mels):
        entry, grad = 5 * (band // 4), load(band_grad, band * LANES) * gain
        first, row = extents[entry + 1 + band % 4], at(floats(job.weights), band * n_bins)
        for k in range(first, first + extents[entry]):
            store(power_grad, k * LANES, fma(splat(row[k]), grad, load(power_grad, k * LANES)))


def add_weight_grad(job: Any, tile: Any, step: Any, work: Any) -> None:
    """Add to this thread's vector of sums for each covered weight, in the order of the filters."""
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
        first = band * job.n_bins + extents[entry + 1 + band % 4]
        for place in range(first, first + extents[entry]):
            if floats(job.weights)[place] != 0:
                floats(job.weight_grad)[place] = sums[index]
            index += 1
