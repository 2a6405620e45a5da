"""Rows of one vector each: the DCT's product, and their way to and from the output."""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.vector import LANES, at, floats, fma, load, load_first, prefetch, splat, store, store_first

BLOCK = 7  # independent sums in the product; 13 and 20 coefficients then waste only one row


def multiply(job: Any, tile: Any, step: Any, work: Any) -> None:
    """The DCT's `count` rows times `source`, or with `stride` its transpose. Writes up to BLOCK - 1 rows more."""
    matrix, source, target = floats(job.dct), at(work, step.source), at(work, step.target)
    n_out, out_step, n_in, in_step, shift = step.count, job.n_mels, job.n_mels, 1, splat(job.dct_shift)
    if step.stride:
        n_out, out_step, n_in, in_step, shift = job.n_mels, 1, step.count, job.n_mels, splat(0)
    last = n_out - 1
    for i in range(0, n_out, BLOCK):
        m0, m1 = at(matrix, i * out_step), at(matrix, min(i + 1, last) * out_step)
        m2, m3 = at(matrix, min(i + 2, last) * out_step), at(matrix, min(i + 3, last) * out_step)
        m4, m5 = at(matrix, min(i + 4, last) * out_step), at(matrix, min(i + 5, last) * out_step)
        m6 = at(matrix, min(i + 6, last) * out_step)
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = shift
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
def _rows_in_memory(job: Any, tile: Any, step: Any, first_row: int) -> Any:
    """This tile's place in the output or, with `stride`, in the log bands that wait for their peak."""
    address, n_rows = (job.logs, job.n_mels) if step.stride else (job.out, job.n_rows)
    return at(floats(address), (tile.item * n_rows + first_row) * job.frames + tile.frame)


def write_rows(job: Any, tile: Any, step: Any, work: Any) -> None:
    """`count` rows from `source` in the work area to row `target` on."""
    source, out, pitch, count = (
        at(work, step.source),
        _rows_in_memory(job, tile, step, step.target),
        job.frames,
        tile.count,
    )
    if count == LANES:
        for row in range(step.count):
            store(out, row * pitch, load(source, row * LANES))
            prefetch(out, row * pitch + 48)
    else:
        for row in range(step.count):
            store_first(out, row * pitch, load(source, row * LANES), count)


def read_rows(job: Any, tile: Any, step: Any, work: Any) -> None:
    """`count` rows from row `source` on to `target` in the work area."""
    rows, target, pitch, count = (
        _rows_in_memory(job, tile, step, step.source),
        at(work, step.target),
        job.frames,
        tile.count,
    )
    for row in range(step.count):
        store(target, row * LANES, load_first(rows, row * pitch, count))
        prefetch(rows, row * pitch + 48)


def clear_padding(job: Any, tile: Any, step: Any, work: Any) -> None:
    """An item's last chunk zeroes the frames past its end."""
    if tile.end == tile.frames:
        for row in range(job.n_rows):
            out = at(floats(job.out), (tile.item * job.n_rows + row) * job.frames)
            for frame in range(tile.frames, job.frames):
                out[frame] = 0
