"""Rows of one vector each: their matrix product, and their way to and from the output."""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.vector import LANES, at, fma, load, splat, store

BLOCK = 7  # independent sums in the product; 13 and 20 coefficients then waste only one row


@helper
def multiply(
    matrix: Any, n_out: int, out_step: int, n_in: int, in_step: int, shift: float, source: Any, target: Any
) -> None:
    """target[i] = shift + sum_j matrix[i out_step + j in_step] source[j]. Up to BLOCK - 1 more rows are written."""
    last = n_out - 1
    for i in range(0, n_out, BLOCK):
        m0, m1 = at(matrix, i * out_step), at(matrix, min(i + 1, last) * out_step)
        m2, m3 = at(matrix, min(i + 2, last) * out_step), at(matrix, min(i + 3, last) * out_step)
        m4, m5 = at(matrix, min(i + 4, last) * out_step), at(matrix, min(i + 5, last) * out_step)
        m6 = at(matrix, min(i + 6, last) * out_step)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = splat(shift)
        for j in range(n_in):
            x, k = load(source, j * LANES), j * in_step
            s0, s1, s2 = fma(splat(m0[k]), x, s0), fma(splat(m1[k]), x, s1), fma(splat(m2[k]), x, s2)
            s3, s4, s5 = fma(splat(m3[k]), x, s3), fma(splat(m4[k]), x, s4), fma(splat(m5[k]), x, s5)
            s6 = fma(splat(m6[k]), x, s6)
        block = at(target, i * LANES)
        store(block, 0, s0)
        store(block, LANES, s1)
        store(block, 2 * LANES, s2)
        store(block, 3 * LANES, s3)
        store(block, 4 * LANES, s4)
        store(block, 5 * LANES, s5)
        store(block, 6 * LANES, s6)


@helper
def copy_rows(source: Any, source_pitch: int, target: Any, target_pitch: int, rows: int, count: int) -> None:
    """Copy the first `count` lanes of each row, and touch nothing past them."""
    if count == LANES:
        for row in range(rows):
            store(target, row * target_pitch, load(source, row * source_pitch))
    else:
        for lane in range(count):
            for row in range(rows):
                target[row * target_pitch + lane] = source[row * source_pitch + lane]
