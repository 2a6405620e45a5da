"""Float64 for the frames that need it.

A float32 FFT spreads rounding noise of about 1e-7 of a frame's level over all its bins. In a band some
90 dB below the frame's total, as above a codec's cutoff or in upsampled speech, that noise shows in the third
decimal of the coefficients. Such frames go through the FFT again in float64, half a tile at a time.
"""

from typing import Any

from melfront.kernels.cpu.driver import run_steps
from melfront.kernels.cpu.records import job_at
from melfront.kernels.cpu.vector import (
    LANES,
    all_zero,
    at,
    at_least,
    at_most,
    doubles,
    first_lanes,
    floats,
    ints,
    load,
    splat,
    store,
    where_below,
)

# The ratio of a frame's mean bin to its weakest band at which errors reached 1.5e-3 on speech and music.
_SAFE_RATIO = 3e6
_HALF = LANES // 2


def order_wide_window(address: int) -> None:
    """The window in float64, in the first pass's order."""
    job = job_at(address)
    taps, window, residual = ints(job.taps), floats(job.window), floats(job.residual)
    ordered = doubles(job.wide_window)
    for index in range(job.n_taps):
        ordered[index] = 0
        if taps[index] >= 0:
            ordered[index] = window[taps[index]]
            ordered[index] += residual[taps[index]]


def refine_quiet_bands(job: Any, tile: Any, step: Any, work: Any) -> None:
    """`offsets` lists the float64 steps, which leave their bands in the spare area. Bin 0 may be in no band: it is
    the sum of the `count` values that the last pass read first."""
    bands, spare, heights = at(work, job.bands), at(work, job.spare), floats(job.heights)
    offset, floor, none = splat(job.offset), splat(0.9 * job.floor), splat(1e30)
    dc = other_half = splat(0)
    for index in range(step.count):
        dc = dc + load(work, 2 * index * LANES)
    level, weakest = dc * dc if job.power_exponent == 2 else at_least(dc, splat(0) - dc), none
    for band in range(job.n_mels):
        value = load(bands, band * LANES) + offset
        scaled = value * splat(heights[band])
        level, other_half = other_half, level + scaled
        weakest = at_most(weakest, where_below(value, floor, none, scaled))
    ratio = job.n_bins * _SAFE_RATIO
    limit = weakest * splat(ratio if job.power_exponent == 2 else ratio**0.5)
    unsafe = first_lanes(where_below(limit, level + other_half, splat(1), splat(0)), tile.count, splat(0))
    if all_zero(unsafe):
        return
    for half in (0, _HALF):
        chosen = first_lanes(splat(0), half, first_lanes(unsafe, half + _HALF, splat(0)))
        if not all_zero(chosen):
            tile.half = half
            run_steps(job, tile, step.offsets, work)
            # Only the unsafe lanes change, so a frame's value never depends on its neighbours in the tile.
            for row in range(0, job.n_mels * LANES, LANES):
                store(bands, row, where_below(splat(0), chosen, load(spare, row), load(bands, row)))
