"""The filterbank over each filter's own bins, and its two gradients.

Four filters advance together, which gives four independent sums and a quarter of the loop exits. A quartet's
`extents` are its common width, then each filter's first bin.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.vector import LANES, all_zero, at, floats, fma, ints, load, splat, store


@helper
def extents_of(job: Any, layout: Any) -> Any:
    return ints(job.shared + 4 * layout.n_taps)


@helper
def find_extents(job: Any, layout: Any) -> int:
    """Read the extents off the matrix, so that they are never stale. Returns the number of weights they cover."""
    n_mels, n_bins, extents, covered = layout.n_mels, layout.n_bins, extents_of(job, layout), 0
    for quartet in range((n_mels + 3) // 4):
        width = 1  # an empty filter still reads a bin, and so passes NaN on
        for member in range(4):
            row = at(floats(job.weights), min(4 * quartet + member, n_mels - 1) * n_bins)
            first, end = 0, n_bins
            while first + LANES < end and all_zero(load(row, first)):
                first += LANES
            while first + 1 < end and row[first] == 0:
                first += 1
            while first + LANES < end and all_zero(load(row, end - LANES)):
                end -= LANES
            while first + 1 < end and row[end - 1] == 0:
                end -= 1
            extents[5 * quartet + 1 + member], width = first, max(width, end - first)
        extents[5 * quartet], covered = width, covered + 4 * width
        for member in range(1, 5):
            extents[5 * quartet + member] = min(extents[5 * quartet + member], n_bins - width)
    return covered


@helper
def apply_filters(job: Any, layout: Any, power: Any, bands: Any) -> None:
    weights, extents, n_bins, last = floats(job.weights), extents_of(job, layout), layout.n_bins, layout.n_mels - 1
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


@helper
def spread_to_bins(job: Any, layout: Any, band_grad: Any, gain: Any, power_grad: Any) -> None:
    """Add `gain` times the transposed filterbank's output to `power_grad`."""
    extents, n_bins = extents_of(job, layout), layout.n_bins
    for band in range(layout.n_mels):
        entry, grad = 5 * (band // 4), load(band_grad, band * LANES) * gain
        first, row = extents[entry + 1 + band % 4], at(floats(job.weights), band * n_bins)
        for k in range(first, first + extents[entry]):
            store(power_grad, k * LANES, fma(splat(row[k]), grad, load(power_grad, k * LANES)))


@helper
def add_weight_grad(job: Any, layout: Any, band_grad: Any, power: Any, sums: Any) -> None:
    """Add to one vector of sums for each covered weight, in the order of the filters."""
    extents = extents_of(job, layout)
    for band in range(layout.n_mels):
        entry, grad = 5 * (band // 4), load(band_grad, band * LANES)
        bins, width = at(power, extents[entry + 1 + band % 4] * LANES), extents[entry]
        for j in range(width):
            store(sums, j * LANES, fma(grad, load(bins, j * LANES), load(sums, j * LANES)))
        sums = at(sums, width * LANES)
