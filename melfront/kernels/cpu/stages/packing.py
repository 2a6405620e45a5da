"""The window and the filters, in the order that the stages read them.

Filters go four at a time, which gives four independent sums and a quarter of the loop exits.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Address
from melfront.kernels.cpu.records import Job, job_at
from melfront.kernels.cpu.vector import (
    LANES,
    all_zero,
    at,
    at_least,
    doubles,
    floats,
    ints,
    keep_loops_rolled,
    largest,
    load,
    load_first,
    splat,
    update,
)

WEIGHT_BYTES = 12  # of an entry of `FiltersByBin.others`, and of a route


@helper
def extents_of(job: Job, band: int) -> Any:
    """The five numbers of the four filters from `band` on."""
    return ints(job.filters.extents + 5 * band)  # 20 bytes for 4 bands


@helper
def _support(weights: Any, n_bins: int) -> tuple[int, int]:
    """The first bin and the end of a filter. An empty one still reads a bin, and so passes NaN on."""
    first, end = 0, n_bins
    while first + LANES < end and all_zero(load(weights, first)):
        first += LANES
    while first + 1 < end and weights[first] == 0:
        first += 1
    while first + LANES < end and all_zero(load(weights, end - LANES)):
        end -= LANES
    while first + 1 < end and weights[end - 1] == 0:
        end -= 1
    return first, end


@helper
def _height(weights: Any, first: int, end: int, n_bins: int) -> float:
    """The weight of the largest magnitude, with its sign."""
    above = below = splat(1e-30)
    for k in range(first, end, LANES):
        values = load_first(weights, k, n_bins - k)
        above, below = at_least(above, values), at_least(below, splat(0) - values)
    return largest(above) if largest(above) >= largest(below) else -largest(below)


def detect_changes(address: Address) -> None:
    """Compare the layer's tensors with those last packed. It goes by value, so no way of editing one is missed."""
    job = job_at(address)
    constants, win, n_bands = job.constants, job.framing.win, job.filters.n_bands
    snapshot, n_weights = floats(constants.snapshot), n_bands * job.spectrum.n_bins
    constants.changed |= (
        update(snapshot, floats(constants.window), win)
        | update(at(snapshot, win), floats(constants.residual), win)
        | update(at(snapshot, 2 * win), floats(constants.weights), n_weights)
        | update(at(snapshot, 2 * win + n_weights), floats(constants.dct), job.dct.n_coefficients * n_bands)
    )


def pack_window(address: Address) -> None:
    keep_loops_rolled()
    job = job_at(address)
    taps, window, residual = ints(job.window.taps), floats(job.constants.window), floats(job.constants.residual)
    values, values_float64 = floats(job.window.values), doubles(job.window.values_float64)
    for index in range(job.window.n_taps):
        if taps[index] >= 0:  # the others stay zero
            values[index] = values_float64[index] = window[taps[index]]
            values_float64[index] += residual[taps[index]]


def pack_filters(address: Address) -> None:
    """Fill in `Filters`."""
    keep_loops_rolled()
    job = job_at(address)
    filters, spectrum, matrix = job.filters, job.spectrum, floats(job.constants.weights)
    n_bands, n_bins, filters.n_packed = filters.n_bands, spectrum.n_bins, 0
    bin_rows, row_bins = ints(spectrum.bin_rows), ints(spectrum.row_bins)
    for band in range(0, n_bands, 4):
        extents, packed, width = extents_of(job, band), at(floats(filters.packed), filters.n_packed), 0
        for member in range(4):
            weights = at(matrix, min(band + member, n_bands - 1) * n_bins)
            first, end = _support(weights, n_bins)
            floats(filters.inverse_heights)[band + member] = 1 / _height(weights, first, end, n_bins)
            extents[1 + member], width = bin_rows[first], max(width, bin_rows[end - 1] + 1 - bin_rows[first])
        extents[0] = width
        filters.n_packed += 4 * width
        for member in range(4):
            weights = at(matrix, (band + member) * n_bins)
            extents[1 + member] = first = min(extents[1 + member], spectrum.n_rows - width)
            for j in range(width):
                k = row_bins[first + j]
                packed[4 * j + member] = weights[k] if k >= 0 and band + member < n_bands else 0


def pack_filters_by_bin(address: Address) -> None:
    """Fill in `FiltersByBin`, from `Filters`."""
    keep_loops_rolled()
    job = job_at(address)
    by_bin, packed = job.by_bin, floats(job.filters.packed)
    first_bands, pairs, by_bin.n_others = ints(by_bin.first_bands), floats(by_bin.pairs), 0
    for row in range(job.spectrum.n_rows):
        first_bands[row], pairs[2 * row], pairs[2 * row + 1] = 0, 0, 0
    for band in range(0, job.filters.n_bands, 4):
        extents = extents_of(job, band)
        for member in range(4):
            offset = (band + member) * LANES
            for j in range(extents[0]):
                row, weight = extents[1 + member] + j, packed[4 * j + member]
                if weight == 0:
                    continue
                if pairs[2 * row] == 0:
                    first_bands[row], pairs[2 * row] = offset, weight
                elif first_bands[row] + LANES == offset:
                    pairs[2 * row + 1] = weight
                else:
                    other = by_bin.others + WEIGHT_BYTES * by_bin.n_others
                    ints(other)[0], ints(other)[1], floats(other)[2] = row * LANES, offset, weight
                    by_bin.n_others += 1
        packed = at(packed, 4 * extents[0])
    for index in range(by_bin.n_routes):
        row, route = ints(by_bin.route_rows)[index], by_bin.routes + WEIGHT_BYTES * index
        ints(route)[0], floats(route)[1], floats(route)[2] = first_bands[row], pairs[2 * row], pairs[2 * row + 1]


def pack_areas(address: Address) -> None:
    """Fill in `Filters.inverse_areas`, from the packed weights."""
    keep_loops_rolled()
    job = job_at(address)
    filters, packed = job.filters, floats(job.filters.packed)
    for band in range(0, filters.n_bands, 4):
        width = extents_of(job, band)[0]
        for member in range(min(4, filters.n_bands - band)):
            area = 1e-30
            for j in range(width):
                area += packed[4 * j + member]
            floats(filters.inverse_areas)[band + member] = 1 / area
        packed = at(packed, 4 * width)
