"""Float64 for the frames that need it.

A float32 FFT spreads rounding noise of about 1e-7 of a frame's level over all its bins. In a band some
90 dB below the frame's total, as above a codec's cutoff or in upsampled speech, that noise shows in the third
decimal of the coefficients. Such frames go through the FFT again in float64, half a tile at a time.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.driver import run_steps
from melfront.kernels.cpu.fields import Address, Count
from melfront.kernels.cpu.logarithm import LOG2_E, PER_EXPONENT, add_mantissa_log, exp2, exponent, fraction
from melfront.kernels.cpu.records import Job, Tile
from melfront.kernels.cpu.stages.packing import extents_of
from melfront.kernels.cpu.vector import (
    LANES,
    all_zero,
    at,
    at_least,
    at_most,
    first_lanes,
    floats,
    load,
    splat,
    store,
    where_below,
)

# The ratio of a frame's mean bin to its weakest band at which errors reached 1.5e-3 on speech and music.
_SAFE_RATIO = 3e6
_HALF = LANES // 2


@helper
def _redo(job: Job, tile: Tile, work: Any, float64_steps: Address, unsafe: Any) -> None:
    """Replace the bands in the lanes where `unsafe` is 1. The float64 steps leave theirs in the scratch area."""
    bands, refined, n_bands = at(work, job.areas.bands), at(work, job.areas.scratch), job.filters.n_bands
    if all_zero(unsafe):
        return
    for lane in (0, _HALF):
        chosen = first_lanes(splat(0), lane, first_lanes(unsafe, lane + _HALF, splat(0)))
        if not all_zero(chosen):
            tile.first_lane = lane
            run_steps(job, tile, work, float64_steps)
            # Only the unsafe lanes change, so a frame's value never depends on its neighbours in the tile.
            for row in range(0, n_bands * LANES, LANES):
                store(bands, row, where_below(splat(0), chosen, load(refined, row), load(bands, row)))


def refine_quiet_bands(
    job: Job, tile: Tile, work: Any, float64_steps: Address, last_radix: Count, has_spectrum: Count
) -> None:
    """For the power and the magnitude."""
    bands, n_bands = at(work, job.areas.bands), job.filters.n_bands
    inverse_heights, is_squared = floats(job.filters.inverse_heights), job.spectrum.exponent == 2
    offset, floor, none = splat(job.log.offset), splat(0.9 * job.log.floor), splat(1e30)
    dc = other_half = splat(0)
    for index in range(last_radix):  # bin 0 may be in no band: it is the sum of what the last pass read first
        dc = dc + load(work, 2 * index * LANES)
    level, weakest = dc * dc if is_squared else at_least(dc, splat(0) - dc), none
    if has_spectrum:  # a bass note below the first filter is in no band either; routed bins leave no trace of it
        for row in range(1, extents_of(job, 0)[1]):
            level = level + load(at(work, job.areas.power), row * LANES)
    for band in range(n_bands):
        value = load(bands, band * LANES) + offset
        scaled = value * splat(inverse_heights[band])
        level, other_half = other_half, level + scaled
        weakest = at_most(weakest, where_below(value, floor, none, scaled))
    ratio = job.spectrum.n_bins * _SAFE_RATIO
    limit = weakest * splat(ratio if is_squared else ratio**0.5)
    unsafe = first_lanes(where_below(limit, level + other_half, splat(1), splat(0)), tile.n_frames, splat(0))
    _redo(job, tile, work, float64_steps, unsafe)


def refine_at_any_power(job: Job, tile: Tile, work: Any, float64_steps: Address) -> None:
    """Sums of |X|^p say little of a frame's level when p is far from 2. So the level comes from the spectrum, and the
    weakest band's mean bin is brought back to |X|^2. A bin's error counts p / 2 times in its logarithm."""
    bands, inverse_areas, to_squared = (
        at(work, job.areas.bands),
        floats(job.filters.inverse_areas),
        2 / job.spectrum.exponent,
    )
    offset, floor, none = splat(job.log.offset), splat(0.9 * job.log.floor), splat(1e30)
    weakest = none
    for band in range(job.filters.n_bands):
        value = load(bands, band * LANES) + offset
        weakest = at_most(weakest, where_below(value, floor, none, value * splat(abs(inverse_areas[band]))))
    log = add_mantissa_log(exponent(weakest) * splat(PER_EXPONENT), fraction(weakest), splat(1))
    limit = exp2(log * splat(to_squared * LOG2_E)) * splat(job.spectrum.n_bins * _SAFE_RATIO * to_squared * to_squared)
    unsafe = first_lanes(where_below(limit, load(work, job.areas.level), splat(1), splat(0)), tile.n_frames, splat(0))
    _redo(job, tile, work, float64_steps, unsafe)
