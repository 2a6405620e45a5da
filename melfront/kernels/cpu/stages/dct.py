"""The product with the DCT, or with its transpose.

A block of rows advances together, as independent sums over weights packed side by side. A row that is even or odd
about its middle, as every row of a DCT is, needs only the sums or the differences of mirrored bands: half the work.
"""

from collections.abc import Callable
from typing import Any

from melfront.kernels.cpu.fields import Address, Offset
from melfront.kernels.cpu.records import Job, Tile, job_at
from melfront.kernels.cpu.vector import LANES, at, clear, floats, fma, ints, keep_loops_rolled, load, splat, store

_EVEN, _ODD, _NEITHER = range(3)


def block_rows(n_dct: int) -> int:
    """13 coefficients waste one row this way, and 20 or 40 none."""
    return 7 if n_dct <= 14 else 10


def pack_dct(address: Address) -> None:
    """Lay out the blocks. A negative count ends the list. A block's spare members take the row past the last."""
    keep_loops_rolled()
    job = job_at(address)
    matrix, dct = floats(job.constants.dct), job.dct
    symmetries, heads, packed = ints(dct.symmetries), ints(dct.heads), floats(dct.blocks)
    n_dct, n_bands, block = dct.n_coefficients, job.filters.n_bands, dct.block_rows
    half, head, end = (n_bands + 1) // 2, -2 - block, 0
    for row in range(n_dct):
        is_even = is_odd = True
        for j in range(half):
            low, high = matrix[row * n_bands + j], matrix[row * n_bands + n_bands - 1 - j]
            is_even, is_odd = is_even and low == high, is_odd and low == -high
        symmetries[row] = _EVEN if is_even else _ODD if is_odd else _NEITHER
    for symmetry in range(3):
        member, count = block, n_bands if symmetry == _NEITHER else half
        for row in range(n_dct):
            if symmetries[row] != symmetry:
                continue
            if member == block:
                clear(at(packed, end), count * block)
                member, head, end = 0, head + 2 + block, end + count * block
                heads[head], heads[head + 1] = 0 if symmetry == _NEITHER else n_bands + symmetry * half, count
                for spare in range(block):
                    heads[head + 2 + spare] = n_dct
            heads[head + 2 + member] = row
            for j in range(count):
                packed[end + (j - count) * block + member] = matrix[row * n_bands + j]
            member += 1
    heads[head + block + 3] = -1


def product(block: int) -> Callable[..., None]:
    """The stage from the bands, after which it puts their sums and differences, to the coefficients. It may write one
    row past those."""

    def stage(job: Job, tile: Tile, work: Any, coefficients: Offset) -> None:
        if block == 7:  # few coefficients come with few bands
            keep_loops_rolled()
        source, target, n_bands = at(work, job.areas.bands), at(work, coefficients), job.filters.n_bands
        half, shift = (n_bands + 1) // 2, splat(job.dct.shift)
        for j in range(n_bands // 2):
            low, high = load(source, j * LANES), load(source, (n_bands - 1 - j) * LANES)
            store(source, (n_bands + j) * LANES, low + high)
            store(source, (n_bands + half + j) * LANES, low - high)
        if n_bands % 2:  # the middle band has no mirror image
            store(source, (n_bands + half - 1) * LANES, load(source, (half - 1) * LANES))
            store(source, 2 * n_bands * LANES, splat(0))
        heads, weights, head = ints(job.dct.heads), floats(job.dct.blocks), 0
        while heads[head + 1] >= 0:
            inputs, count = at(source, heads[head] * LANES), heads[head + 1]
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = shift
            for j in range(count):
                x, w = load(inputs, j * LANES), at(weights, j * block)
                s0, s1, s2 = fma(splat(w[0]), x, s0), fma(splat(w[1]), x, s1), fma(splat(w[2]), x, s2)
                s3, s4, s5 = fma(splat(w[3]), x, s3), fma(splat(w[4]), x, s4), fma(splat(w[5]), x, s5)
                s6 = fma(splat(w[6]), x, s6)
                if block == 10:
                    s7, s8, s9 = fma(splat(w[7]), x, s7), fma(splat(w[8]), x, s8), fma(splat(w[9]), x, s9)
            store(target, heads[head + 2] * LANES, s0)
            store(target, heads[head + 3] * LANES, s1)
            store(target, heads[head + 4] * LANES, s2)
            store(target, heads[head + 5] * LANES, s3)
            store(target, heads[head + 6] * LANES, s4)
            store(target, heads[head + 7] * LANES, s5)
            store(target, heads[head + 8] * LANES, s6)
            if block == 10:
                store(target, heads[head + 9] * LANES, s7)
                store(target, heads[head + 10] * LANES, s8)
                store(target, heads[head + 11] * LANES, s9)
            head += 2 + block
            weights = at(weights, count * block)

    stage.__name__ = f"dct_{block}"
    return stage


def product_adjoint(block: int) -> Callable[..., None]:
    """The steps of `product`, transposed: from the coefficients' gradient to the log bands'."""

    def stage(job: Any, tile: Any, work: Any, coefficient_grad: Offset, log_grad: Offset) -> None:
        keep_loops_rolled()
        source, target, n_bands = at(work, coefficient_grad), at(work, log_grad), job.filters.n_bands
        half = (n_bands + 1) // 2
        clear(target, (n_bands + 2 * half) * LANES)
        store(source, job.dct.n_coefficients * LANES, splat(0))
        heads, weights, head = ints(job.dct.heads), floats(job.dct.blocks), 0
        while heads[head + 1] >= 0:
            sums, count = at(target, heads[head] * LANES), heads[head + 1]
            g0, g1 = load(source, heads[head + 2] * LANES), load(source, heads[head + 3] * LANES)
            g2, g3 = load(source, heads[head + 4] * LANES), load(source, heads[head + 5] * LANES)
            g4, g5 = load(source, heads[head + 6] * LANES), load(source, heads[head + 7] * LANES)
            g6 = g7 = g8 = g9 = load(source, heads[head + 8] * LANES)
            if block == 10:
                g7, g8 = load(source, heads[head + 9] * LANES), load(source, heads[head + 10] * LANES)
                g9 = load(source, heads[head + 11] * LANES)
            for j in range(count):
                w = at(weights, j * block)
                a = load(sums, j * LANES) + splat(w[0]) * g0 + splat(w[1]) * g1 + splat(w[2]) * g2
                b = splat(w[3]) * g3 + splat(w[4]) * g4 + splat(w[5]) * g5 + splat(w[6]) * g6
                if block == 10:
                    a, b = a + splat(w[7]) * g7 + splat(w[8]) * g8, b + splat(w[9]) * g9
                store(sums, j * LANES, a + b)
            head += 2 + block
            weights = at(weights, count * block)
        for j in range(half):  # the middle band is its own mirror image, and its difference has no gradient
            low, high = j * LANES, (n_bands - 1 - j) * LANES
            even, odd = load(target, (n_bands + j) * LANES), load(target, (n_bands + half + j) * LANES)
            mirrored = load(target, high) + (even - odd)
            store(target, low, load(target, low) + (even + odd))
            store(target, high, mirrored)

    stage.__name__ = f"dct_adjoint_{block}"
    return stage
