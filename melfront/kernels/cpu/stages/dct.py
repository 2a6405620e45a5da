"""The product with the DCT, or with its transpose.

BLOCK rows advance together, as independent sums over weights packed side by side. A row that is even or odd about
its middle, as every row of a DCT is, needs only the sums or the differences of mirrored bands: half the work.
A block's head is its first input, its number of inputs, then each sum's row.
"""

from typing import Any

from melfront.kernels.cpu.records import job_at
from melfront.kernels.cpu.vector import LANES, at, floats, fma, ints, load, splat, store

BLOCK = 7  # 13 and 40 coefficients then waste one row and two
HEAD = 2 + BLOCK
_EVEN, _ODD, _NEITHER = range(3)


def pack_dct(address: int) -> None:
    """Lay out the blocks of the DCT or, going backward, of its transpose. A negative count ends the list."""
    job = job_at(address)
    matrix, symmetries, heads, packed = floats(job.dct), ints(job.symmetries), ints(job.block_heads), floats(job.blocks)
    n_out, out_step, n_in, in_step = job.n_dct, job.n_mels, job.n_mels, 1
    if job.is_backward:
        n_out, out_step, n_in, in_step = job.n_mels, 1, job.n_dct, job.n_mels
    half, head, end = (n_in + 1) // 2, -HEAD, 0
    for row in range(n_out):
        is_even = is_odd = job.is_backward == 0
        for j in range(half if is_even else 0):
            low, high = matrix[row * n_in + j], matrix[row * n_in + n_in - 1 - j]
            is_even, is_odd = is_even and low == high, is_odd and low == -high
        symmetries[row] = _EVEN if is_even else _ODD if is_odd else _NEITHER
    for symmetry in range(3):
        member, count = BLOCK, n_in if symmetry == _NEITHER else half
        for row in range(n_out):
            if symmetries[row] != symmetry:
                continue
            if member == BLOCK:
                member, head, end = 0, head + HEAD, end + count * BLOCK
                heads[head], heads[head + 1] = 0 if symmetry == _NEITHER else n_in + symmetry * half, count
                for spare in range(BLOCK):
                    heads[head + 2 + spare] = n_out
            heads[head + 2 + member] = row
            for j in range(count):
                packed[end + (j - count) * BLOCK + member] = matrix[row * out_step + j * in_step]
            member += 1
    heads[head + HEAD + 1] = -1


def multiply(job: Any, tile: Any, step: Any, work: Any) -> None:
    """The packed matrix times `source`. With `count` bands there, it first puts their sums and differences after
    them, and adds the DCT's shift. It may write one row past the results."""
    source, target, n_in = at(work, step.source), at(work, step.target), step.count
    half, shift = (n_in + 1) // 2, splat(job.dct_shift) if n_in else splat(0)
    for j in range(half):
        low, high = load(source, j * LANES), load(source, (n_in - 1 - j) * LANES)
        store(source, (n_in + j) * LANES, low + high if 2 * j + 1 < n_in else low)
        store(source, (n_in + half + j) * LANES, low - high)
    heads, weights, head = ints(job.block_heads), floats(job.blocks), 0
    while heads[head + 1] >= 0:
        inputs, count = at(source, heads[head] * LANES), heads[head + 1]
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = shift
        for j in range(count):
            x, w = load(inputs, j * LANES), at(weights, j * BLOCK)
            s0, s1, s2 = fma(splat(w[0]), x, s0), fma(splat(w[1]), x, s1), fma(splat(w[2]), x, s2)
            s3, s4, s5 = fma(splat(w[3]), x, s3), fma(splat(w[4]), x, s4), fma(splat(w[5]), x, s5)
            s6 = fma(splat(w[6]), x, s6)
        store(target, heads[head + 2] * LANES, s0)
        store(target, heads[head + 3] * LANES, s1)
        store(target, heads[head + 4] * LANES, s2)
        store(target, heads[head + 5] * LANES, s3)
        store(target, heads[head + 6] * LANES, s4)
        store(target, heads[head + 7] * LANES, s5)
        store(target, heads[head + 8] * LANES, s6)
        head += HEAD
        weights = at(weights, count * BLOCK)
