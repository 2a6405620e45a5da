"""The window and the filters, in the order that the stages read them.

Filters go in quartets, which gives four independent sums and a quarter of the loop exits. A quartet's `extents` are
its common width, then each filter's first row of the spectrum. Its weights are `packed` side by side, row after row.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.records import job_at
from melfront.kernels.cpu.vector import (
    LANES,
    all_zero,
    at,
    at_least,
    floats,
    ints,
    keep_loops_rolled,
    largest,
    load,
    splat,
    update,
)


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


def note_changes(address: int) -> None:
    """Compare the layer's tensors with those last packed. It goes by value, so no way of editing one is missed."""
    job = job_at(address)
    seen, win, bank = floats(job.seen), job.win, job.n_mels * job.n_bins
    job.changed |= (
        update(seen, floats(job.window), win)
        | update(at(seen, win), floats(job.residual), win)
        | update(at(seen, 2 * win), floats(job.weights), bank)
        | update(at(seen, 2 * win + bank), floats(job.dct), job.n_dct * job.n_mels)
    )


def prepare(address: int) -> None:
    keep_loops_rolled()
    job = job_at(address)
    taps, window, ordered = ints(job.taps), floats(job.window), floats(job.ordered_window)
    for index in range(job.n_taps):
        ordered[index] = window[taps[index]] if taps[index] >= 0 else 0
    n_mels, n_bins, job.n_weights = job.n_mels, job.n_bins, 0
    bin_rows, row_bins = ints(job.bin_rows), ints(job.row_bins)
    for quartet in range(0, n_mels, 4):
        extents, packed, width = ints(job.extents + 5 * quartet), at(floats(job.packed), job.n_weights), 0
        for member in range(4):
            weights = at(floats(job.weights), min(quartet + member, n_mels - 1) * n_bins)
            first, end = _support(weights, n_bins)
            height = splat(1e-30)
            for k in range(first, end, LANES):
                height = at_least(height, load(weights, min(k, n_bins - LANES)))
            floats(job.heights)[quartet + member] = 1 / largest(height)
            extents[1 + member], width = bin_rows[first], max(width, bin_rows[end - 1] + 1 - bin_rows[first])
        extents[0] = width
        job.n_weights += 4 * width
        for member in range(4):
            weights = at(floats(job.weights), (quartet + member) * n_bins)
            extents[1 + member] = first = min(extents[1 + member], job.spectrum_rows - width)
            for j in range(width):
                k = row_bins[first + j]
                packed[4 * j + member] = weights[k] if k >= 0 and quartet + member < n_mels else 0


def pack_by_rows(address: int) -> None:
    """The filters as each bin sees them. A row's `owner` is its first band, as a place among the
    bands, and its `pair` the weights of that band and the next. In a bank of triangles that is all; any other weight
    is one of the `extras`: a row's place, a band's place and the weight. A route is a copy of an owner and a pair."""
    keep_loops_rolled()
    job = job_at(address)
    owners, pairs, packed, job.n_extras = ints(job.owners), floats(job.pairs), floats(job.packed), 0
    for row in range(job.spectrum_rows):
        owners[row], pairs[2 * row], pairs[2 * row + 1] = 0, 0, 0
    for quartet in range(0, job.n_mels, 4):
        extents = ints(job.extents + 5 * quartet)
        for member in range(4):
            band = (quartet + member) * LANES
            for j in range(extents[0]):
                row, weight = extents[1 + member] + j, packed[4 * j + member]
                if weight == 0:
                    continue
                if pairs[2 * row] == 0:
                    owners[row], pairs[2 * row] = band, weight
                elif owners[row] + LANES == band:
                    pairs[2 * row + 1] = weight
                else:
                    extra = job.extras + 12 * job.n_extras
                    ints(extra)[0], ints(extra)[1], floats(extra)[2] = row * LANES, band, weight
                    job.n_extras += 1
        packed = at(packed, 4 * extents[0])
    for index in range(job.n_routes):
        row, route = ints(job.route_rows)[index], job.routes + 12 * index
        ints(route)[0], floats(route)[1], floats(route)[2] = owners[row], pairs[2 * row], pairs[2 * row + 1]
