"""Rows of one vector each: their way to and from the output."""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Count, Index, Offset
from melfront.kernels.cpu.records import Job, Tile
from melfront.kernels.cpu.vector import LANES, at, floats, ints, load, load_first, prefetch, splat, store, store_first

_AHEAD = 48  # floats along a row: three cache lines


@helper
def _tile_in_memory(job: Job, tile: Tile, in_logs: bool) -> Any:
    """This tile's place in row 0 of the output, or of the log bands that wait for their peak."""
    batch = job.batch
    address, n_rows = (batch.logs, job.filters.n_bands) if in_logs else (batch.out, batch.n_rows)
    return at(floats(address), tile.item.index * n_rows * batch.n_frames + tile.first)


def write_rows(job: Job, tile: Tile, work: Any, source: Offset, n_rows: Count, to_logs: bool) -> None:
    rows, out = at(work, source), _tile_in_memory(job, tile, to_logs)
    pitch, n_frames = job.batch.n_frames, tile.n_frames
    if n_frames == LANES:
        for row in range(n_rows):
            store(out, row * pitch, load(rows, row * LANES))
            prefetch(out, row * pitch + _AHEAD)
    else:
        for row in range(n_rows):
            store_first(out, row * pitch, load(rows, row * LANES), n_frames)


def read_rows(
    job: Job, tile: Tile, work: Any, first_row: Index, n_rows: Count, from_logs: bool, target: Offset
) -> None:
    pitch, n_frames = job.batch.n_frames, tile.n_frames
    source, rows = at(_tile_in_memory(job, tile, from_logs), first_row * pitch), at(work, target)
    for row in range(n_rows):
        store(rows, row * LANES, load_first(source, row * pitch, n_frames))
        prefetch(source, row * pitch + _AHEAD)


def write_spectrum(job: Job, tile: Tile, work: Any) -> None:
    power, out, bin_rows = at(work, job.areas.power), _tile_in_memory(job, tile, False), ints(job.spectrum.bin_rows)
    pitch, n_frames = job.batch.n_frames, tile.n_frames
    if n_frames == LANES:
        for k in range(job.spectrum.n_bins):
            store(out, k * pitch, load(power, bin_rows[k] * LANES))
            prefetch(out, k * pitch + _AHEAD)
    else:
        for k in range(job.spectrum.n_bins):
            store_first(out, k * pitch, load(power, bin_rows[k] * LANES), n_frames)


def read_spectrum_grad(job: Job, tile: Tile, work: Any) -> None:
    """Times the exponent p of |X|^p, as the FFT's adjoint expects it. The rows of no bin stay zero."""
    grad, source = at(work, job.areas.power_grad), _tile_in_memory(job, tile, False)
    bin_rows, exponent = ints(job.spectrum.bin_rows), splat(job.spectrum.exponent)
    pitch, n_frames = job.batch.n_frames, tile.n_frames
    for k in range(job.spectrum.n_bins):
        store(grad, bin_rows[k] * LANES, load_first(source, k * pitch, n_frames) * exponent)
        prefetch(source, k * pitch + _AHEAD)


def clear_padding(job: Job, tile: Tile, work: Any) -> None:
    """An item's last chunk zeroes the frames past its end."""
    batch, item = job.batch, tile.item
    if tile.chunk.end == item.n_frames:
        for row in range(batch.n_rows):
            out = at(floats(batch.out), (item.index * batch.n_rows + row) * batch.n_frames)
            for frame in range(item.n_frames, batch.n_frames):
                out[frame] = 0
