"""Rows of one vector each: their way to and from the output."""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.vector import LANES, at, floats, load, load_first, prefetch, store, store_first


@helper
def _rows_in_memory(job: Any, tile: Any, step: Any, first_row: int) -> Any:
    """This tile's place in the output or, with `stride`, in the log bands that wait for their peak."""
    address, n_rows = (job.logs, job.n_mels) if step.stride else (job.out, job.n_rows)
    return at(floats(address), (tile.item * n_rows + first_row) * job.frames + tile.frame)


def write_rows(job: Any, tile: Any, step: Any, work: Any) -> None:
    """`count` rows from `source` in the work area."""
    source, out, pitch, count = at(work, step.source), _rows_in_memory(job, tile, step, 0), job.frames, tile.count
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
