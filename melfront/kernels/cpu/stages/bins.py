"""The complex spectrum's way between the work area and memory, and the two ends of the inverse's signal.

The FFT leaves each bin somewhere among its complex values, turned by some angle, and perhaps as its mirror image.
`places` says where, and `matrices` holds the 2 x 2 matrix that makes the bin of it; see schedule.complex_bins.
The adjoint applies the same matrices, transposed.

In memory a frame's bins usually lie side by side, so they pass through a transposition, LANES / 2 at a time.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Address, Count
from melfront.kernels.cpu.records import Job, Tile
from melfront.kernels.cpu.transposition import deinterleave, transpose
from melfront.kernels.cpu.vector import (
    LANES,
    at,
    clear,
    floats,
    fma,
    ints,
    keep_loops_rolled,
    load,
    load_first,
    prefetch,
    splat,
    store,
)

_BLOCK = LANES // 2  # bins
_LINE = 16  # floats in a cache line


@helper
def _frame_offset(job: Job, tile: Tile, frame: int) -> int:
    return tile.item.index * job.bins.item_pitch + frame * job.bins.frame_pitch


@helper
def _frame_in_memory(job: Job, tile: Tile, frame: int) -> Any:
    return at(floats(job.bins.values), _frame_offset(job, tile, frame))


def write_bins(job: Job, tile: Tile, work: Any, places: Address, matrices: Address) -> None:
    out, staging = _frame_in_memory(job, tile, tile.first), at(work, job.areas.staging)
    n_bins, pitch, n_frames = job.spectrum.n_bins, job.bins.frame_pitch, tile.n_frames
    for start in range(0, n_bins, _BLOCK):
        first = min(start, n_bins - _BLOCK)  # the last block repeats a few bins
        for line in range(LANES * LANES // _LINE):  # as much of the next tile as this block is of this one
            prefetch(out, LANES * pitch + 2 * LANES * start + _LINE * line)
        for k in range(_BLOCK):
            z, matrix = at(work, ints(places)[first + k]), at(floats(matrices), 4 * (first + k))
            real, imag = load(z, 0), load(z, LANES)
            store(staging, 2 * k * LANES, fma(splat(matrix[0]), real, splat(matrix[1]) * imag))
            # Adding 0 turns a real bin's -0 into 0, so that a negative one has the angle pi, as in torch.stft.
            store(staging, (2 * k + 1) * LANES, fma(splat(matrix[2]), real, fma(splat(matrix[3]), imag, splat(0))))
        if n_frames == LANES:
            transpose(staging, LANES, at(out, 2 * first), pitch)
        else:
            transpose(staging, LANES, staging, LANES)
            for lane in range(n_frames):
                store(out, lane * pitch + 2 * first, load(staging, lane * LANES))


def clear_padded_bins(job: Job, tile: Tile, work: Any) -> None:
    """An item's last chunk zeroes the frames past its end."""
    n_frames = tile.item.n_frames
    if tile.chunk.end == n_frames:
        clear(_frame_in_memory(job, tile, n_frames), (job.batch.n_frames - n_frames) * job.bins.frame_pitch)


@helper
def _put_bin(z: Any, matrix: Any, real: Any, imag: Any) -> None:
    a, b, c, d = splat(matrix[0]), splat(matrix[1]), splat(matrix[2]), splat(matrix[3])
    store(z, 0, fma(a, real, c * imag))
    store(z, LANES, fma(b, real, d * imag))


def read_bins(job: Job, tile: Tile, work: Any, places: Address, matrices: Address) -> None:
    """The adjoint of `write_bins`. Lanes past the tile's last frame get any values: no later stage uses them."""
    source, staging = _frame_in_memory(job, tile, tile.first), at(work, job.areas.staging)
    n_bins, pitch, n_frames = job.spectrum.n_bins, job.bins.frame_pitch, tile.n_frames
    for start in range(0, n_bins, _BLOCK):
        first = min(start, n_bins - _BLOCK)
        if n_frames == LANES:
            transpose(at(source, 2 * first), pitch, staging, LANES)
        else:
            for lane in range(n_frames):
                store(staging, lane * LANES, load(source, lane * pitch + 2 * first))
            transpose(staging, LANES, staging, LANES)
        for k in range(_BLOCK):
            z, matrix = at(work, ints(places)[first + k]), at(floats(matrices), 4 * (first + k))
            _put_bin(z, matrix, load(staging, 2 * k * LANES), load(staging, (2 * k + 1) * LANES))
    tile.prefetch = job.bins.values + 4 * _frame_offset(job, tile, tile.first + LANES)


def read_bin_rows(job: Job, tile: Tile, work: Any, places: Address, matrices: Address) -> None:
    """The same where a bin's frames lie side by side, as in a spectrum that a network has made."""
    row, pitch, n_floats = _frame_in_memory(job, tile, tile.first), job.bins.bin_pitch, 2 * tile.n_frames
    for k in range(job.spectrum.n_bins):
        real, imag = deinterleave(load_first(row, 0, n_floats), load_first(row, LANES, n_floats - LANES))
        _put_bin(at(work, ints(places)[k]), at(floats(matrices), 4 * k), real, imag)
        for line in range(0, 2 * LANES, _LINE):
            prefetch(row, 4 * LANES + line)
        row = at(row, pitch)


def clear_mirror_images(job: Job, tile: Tile, work: Any, places: Address, count: Count) -> None:
    """Some of the FFT's values only repeat a bin, and so get no gradient."""
    keep_loops_rolled()
    for index in range(count):
        z = at(work, ints(places)[index])
        store(z, 0, splat(0))
        store(z, LANES, splat(0))


def rescale_ends(job: Job, tile: Tile, work: Any) -> None:
    """The inverse's window is already divided by the summed squared windows of an endless signal. Near an item's ends
    some of those windows are missing, so its samples there are scaled up, in place. Its first chunk does this."""
    keep_loops_rolled()
    item, framing, window = tile.item, job.framing, floats(job.constants.window)
    win, hop, lead, n_frames = framing.win, framing.hop, framing.lead, item.n_frames
    if tile.chunk.first > 0 or n_frames == 0:
        return
    wave, last_end = floats(item.wave), (n_frames - 1) * hop + win
    # Positions count from the start of window 0.
    for begin, end in ((0, min(win - hop, n_frames * hop)), (n_frames * hop, last_end)):
        for position in range(max(begin, lead), min(end, item.n_stored + lead)):
            every = present = 0.0
            frame = position // hop
            for tap in range(position % hop, win, hop):
                square = float(window[tap]) ** 2
                every += square
                present += square if 0 <= frame < n_frames else 0.0
                frame -= 1
            # Before that division, the present windows' squares summed to present / every^2.
            is_covered = present > job.bins.least_overlap * every * every
            wave[position - lead] *= every / present if is_covered else 0.0
