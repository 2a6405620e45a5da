"""How the work is cut up, and the part of a tile's work that forward and backward share.

A tile is LANES frames. A chunk is a run of one item's tiles. A share is a run of chunks, and is what a thread
claims; shares do not depend on the number of threads, so neither do the results.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.filters import apply_filters
from melfront.kernels.cpu.passes import run_pass
from melfront.kernels.cpu.records import SPECTRUM, STEP_BYTES, step_at
from melfront.kernels.cpu.samples import load_columns
from melfront.kernels.cpu.shaping import frame_mean, shape_frames
from melfront.kernels.cpu.vector import LANES, at, at_least, floats, inverse_root, load, longs, splat, store

TINY = 1e-36


@helper
def chunk_bounds(job: Any, layout: Any, chunk: int) -> tuple[int, int, int, int, int]:
    """(item, its samples, its frames, first frame, end frame). An item's last chunk takes the remainder too."""
    item, part = chunk // job.chunks, chunk % job.chunks
    length = min(max(longs(job.lengths)[item], 0), job.samples) if job.lengths else job.samples
    frames = max((length + layout.slack) // layout.hop, layout.min_frames) if length > 0 else 0
    size = layout.chunk_tiles * LANES
    parts = max(frames // size, 1)
    if part >= parts:
        return item, length, frames, -1, -1
    return item, length, frames, part * size, frames if part == parts - 1 else (part + 1) * size


@helper
def advance_table(layout: Any, work: Any, wave: Any, length: int, frames: int, first: int, frame: int) -> Any:
    """Bring the sample table up to the tile at `frame`, in the chunk that starts at `first`; return its origin."""
    priming = (layout.overlap + LANES - 1) // LANES * LANES
    table = at(work, layout.table + priming + frame - first)
    reach = (frames - 1) * layout.hop - layout.lead + layout.win
    for column in range(layout.overlap - (priming if frame == first else 0), layout.overlap + 1, LANES):
        load_columns(layout, wave, length, reach, frame + column, at(table, column), at(work, layout.staging))
    return table


@helper
def run_steps(layout: Any, work: Any, steps: int, origin: Any, ahead: Any, lines: int) -> None:
    for index in range(layout.n_steps):
        step = step_at(steps + index * STEP_BYTES)
        run_pass(step.function, work, origin, step.offsets, floats(step.factors), step.count, step.stride, ahead, lines)
        ahead = at(ahead, 16 * lines * step.count)


@helper
def analyse(job: Any, layout: Any, work: Any, table: Any, steps: int, ahead: Any) -> tuple[Any, Any]:
    """Fill the spectrum and the bands of one tile, while prefetching from `ahead`. Returns (mean, energy)."""
    source, mean, energy = table, splat(0), splat(0)
    if layout.shaped:
        source, mean = at(work, layout.frame), frame_mean(layout, table)
        energy = shape_frames(layout, table, mean, floats(job.window), source)
    first, power, lines = step_at(layout.first), at(work, layout.power), layout.lines
    run_pass(first.function, work, source, first.offsets, floats(job.shared), first.count, first.stride, ahead, lines)
    run_steps(layout, work, steps, power, at(ahead, 16 * lines * first.count), lines)
    if layout.magnitude:
        for k in range(layout.n_bins):
            squared = load(power, k * LANES)
            store(power, k * LANES, squared * inverse_root(at_least(squared, splat(TINY))))
    if layout.energy == SPECTRUM:
        a = b = c = d = splat(0)
        for k in range(layout.n_bins):
            a, b, c, d = b, c, d, a + load(power, k * LANES)
        energy = (a + b) + (c + d)
    apply_filters(job, layout, power, at(work, layout.bands))
    return mean, energy * splat(layout.energy_gain)


@helper
def next_tile(layout: Any, wave: Any, frame: int) -> Any:
    """Where the samples start that the tile after this one will load."""
    return at(wave, (frame + LANES + layout.overlap) * layout.hop - layout.lead)
