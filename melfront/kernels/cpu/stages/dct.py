"""The product with the DCT, or with its transpose.

A block of rows advances together, as independent sums over weights packed side by side. A row that is even or odd
about its middle, as every row of a DCT is, needs only the sums or the differences of mirrored bands: half the work.
A block's head is its first input, its number of inputs, then each sum's row.
"""

from collections.abc import Callable
from typing import Any

from melfront.kernels.cpu.records import job_at
from melfront.kernels.cpu.vector import LANES, at, floats, fma, ints, keep_loops_rolled, load, splat, store

_EVEN, _ODD, _NEITHER = range(3)


def block_rows(n_dct: int) -> int:
    """13 coefficients waste one row this way, and 20 or 40 none."""
    return 7 if n_dct <= 14 else 10


def pack_dct(address: int) -> None:
    """Lay out the blocks of the DCT or, going backward, of its transpose. A negative count ends the list."""
    keep_loops_rolled()
    job = job_at(address)
    matrix, symmetries, heads, packed = floats(job.dct), ints(job.symmetries), ints(job.block_heads), floats(job.blocks)
    n_out, out_step, n_in, in_step = job.n_dct, job.n_mels, job.n_mels, 1
    if job.is_backward:
        n_out, out_step, n_in, in_step = job.n_mels, 1, job.n_dct, job.n_mels
    block, half, end = job.block_rows, (n_in + 1) // 2, 0
    head = -2 - block
    for row in range(n_out):
        is_even = is_odd = job.is_backward == 0
        for j in range(half if is_even else 0):
            low, high = matrix[row * n_in + j], matrix[row * n_in + n_in - 1 - j]
            is_even, is_odd = is_even and low == high, is_odd and low == -high
        symmetries[row] = _EVEN if is_even else _ODD if is_odd else _NEITHER
    for symmetry in range(3):
        member, count = block, n_in if symmetry == _NEITHER else half
        for row in range(n_out):
            if symmetries[row] != symmetry:
                continue
            if member == block:
                member, head, end = 0, head + 2 + block, end + count * block
                heads[head], heads[head + 1] = 0 if symmetry == _NEITHER else n_in + symmetry * half, count
                for spare in range(block):
                    heads[head + 2 + spare] = n_out
            heads[head + 2 + member] = row
            for j in range(count):
                packed[end + (j - count) * block + member] = matrix[row * out_step + j * in_step]
            member += 1
    heads[head + block + 3] = -1


def product(block: int) -> Callable[..., None]:
    """The stage for the packed matrix times `source`. With `count` bands there, it first puts their sums and
    differences after them, and adds the DCT's shift. It may write one row past the results."""

    def stage(job: Any, tile: Any, step: Any, work: Any) -> None:
        keep_loops_rolled()
        source, target, n_in = at(work, step.source), at(work, step.target), step.count
        half, shift = (n_in + 1) // 2, splat(job.dct_shift) if n_in else splat(0)
        for j in range(n_in // 2):
            low, high = load(source, j * LANES), load(source, (n_in - 1 - j) * LANES)
            store(source, (n_in + j) * LANES, low + high)
            store(source, (n_in + half + j) * LANES, low - high)
        if n_in % 2:  # the middle band has no mirror image
            store(source, (n_in + half - 1) * LANES, load(source, (half - 1) * LANES))
            store(source, 2 * n_in * LANES, splat(0))
        heads, weights, head = ints(job.block_heads), floats(job.blocks), 0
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
