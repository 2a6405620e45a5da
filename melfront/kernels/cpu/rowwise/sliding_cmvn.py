"""CMVN over a sliding window, in float64 like its definition.

A running sum would carry the rounding of a large value long after the window had left it. So each window's sums run
outwards from a pivot, a frame inside it, over distances from the pivot's value, and nothing is ever subtracted. When
the window's start passes the pivot, the window's last frame becomes the next one. Each frame is thus added twice.
"""

import math
from ctypes import Structure
from typing import Any

from torch import Tensor

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Count, Flag, reader, record
from melfront.kernels.cpu.rowwise import cmvn, launch, wide
from melfront.kernels.cpu.rowwise.rows import Job, clear_padding, each_row, row_of
from melfront.kernels.ops.sliding_cmvn import SlidingCMVNInputs, SlidingCMVNPlan

# The work area's rows of float64, with a value for each frame.
_SUMS, _SQUARES, _CENTRED, _VARIANCES, _PIVOTS = range(5)
_WORK_ROWS = 5


@record
class Options(Structure):
    window: Count
    min_window: Count
    center: Flag
    scaling: cmvn.Options


_options_at = reader(Options)


@helper
def _work_row(job: Job, work: Any, index: int) -> Any:
    return wide.doubles_at(work, index * job.n_frames)


@helper
def _edges(t: int, count: int, rule: tuple[int, int, bool]) -> tuple[int, int]:
    """Where frame t's window starts and stops. Neither ever moves back as t rises."""
    window, min_window, center = rule
    start = max(t - (window >> 1 if center else window), 0)
    stop = start + window if center else max(t + 1, min_window)
    return max(start - max(stop - count, 0), 0), min(stop, count)


@helper
def _statistics(job: Job, values: Any, count: int, work: Any) -> None:
    """For each frame: its distance from its window's mean, that window's variance, and its pivot."""
    options = _options_at(job.options)
    rule, unbiased = (options.window, options.min_window, options.center), options.scaling.unbiased
    sums_before, squares_before = _work_row(job, work, _SUMS), _work_row(job, work, _SQUARES)  # up to the pivot
    centred, variances = _work_row(job, work, _CENTRED), _work_row(job, work, _VARIANCES)
    pivots = _work_row(job, work, _PIVOTS)
    pivot, reached, size = -1, 0, 0
    origin = sum_after = squares_after = per_frame = per_degree = 0.0
    for t in range(count):
        start, stop = _edges(t, count, rule)
        if start > pivot:
            pivot, reached = stop - 1, stop
            origin = wide.widened(values[pivot])
            sum_after = squares_after = total = squares = 0.0
            for frame in range(pivot, start - 1, -1):
                distance = values[frame] - origin
                total, squares = total + distance, squares + distance * distance
                sums_before[frame], squares_before[frame] = total, squares
        while reached < stop:
            distance, reached = values[reached] - origin, reached + 1
            sum_after, squares_after = sum_after + distance, squares_after + distance * distance
        if stop - start != size:
            size = stop - start
            per_frame, per_degree = 1 / size, 1 / max(size - unbiased, 1)
        total = sums_before[start] + sum_after
        shift = total * per_frame
        centred[t], pivots[t] = values[t] - origin - shift, pivot
        variances[t] = (squares_before[start] + squares_after - total * shift) * per_degree


@helper
def _forward(job: Job, row: int, count: int, work: Any) -> None:
    output, scaling = row_of(job, job.output, row), _options_at(job.options).scaling
    centred, variances = _work_row(job, work, _CENTRED), _work_row(job, work, _VARIANCES)
    floor, inside, outside = scaling.floor, scaling.inside, scaling.outside
    _statistics(job, row_of(job, job.features, row), count, work)
    if scaling.variance:  # in a loop of its own, which LLVM turns into vector code
        for t in range(count):
            output[t] = centred[t] / (math.sqrt((floor if variances[t] < floor else variances[t]) + inside) + outside)
    else:
        for t in range(count):
            output[t] = centred[t]
    clear_padding(job, output, count)


@helper
def _backward(job: Job, row: int, count: int, work: Any) -> None:
    """With c = x[t] - mean, y[t] = c / D, and D' the derivative of D by the window's squared distances, frame t sends

    g / D to x[t],   and   -g / (n D) + k (x[j] - mean)   to each x[j] of its window's n,   where k = -2 g c D' / D^2.

    The second is written as level + k (x[j] - x[pivot]). Both terms are summed over the frames that share a pivot.
    """
    values, grad = row_of(job, job.features, row), row_of(job, job.output, row)
    result, options = row_of(job, job.features_grad, row), _options_at(job.options)
    rule, scaling = (options.window, options.min_window, options.center), options.scaling
    _statistics(job, values, count, work)
    centred, variances = _work_row(job, work, _CENTRED), _work_row(job, work, _VARIANCES)
    pivots = _work_row(job, work, _PIVOTS)
    totals, levels, slopes = _work_row(job, work, _SUMS), centred, variances  # each overwrites what is used up
    for t in range(count):
        start, stop = _edges(t, count, rule)
        direct, k = wide.widened(grad[t]), 0.0
        if scaling.variance:
            is_floored = variances[t] < scaling.floor
            root = math.sqrt((scaling.floor if is_floored else variances[t]) + scaling.inside)
            direct /= root + scaling.outside
            if not is_floored:
                k = -direct * centred[t] / ((root + scaling.outside) * root * max(stop - start - scaling.unbiased, 1))
        shift = wide.widened(values[t]) - values[int(pivots[t])] - centred[t]  # the mean less the pivot's value
        totals[t], levels[t], slopes[t] = direct, -direct / (stop - start) - k * shift, k

    first = 0
    while first < count:
        pivot, end = int(pivots[first]), first + 1
        while end < count and pivots[end] == pivot:
            end += 1
        origin = wide.widened(values[pivot])
        level = slope = 0.0
        for t in range(first, end):  # a frame before the pivot lies in every window that has started
            level, slope = level + levels[t], slope + slopes[t]
            frame, limit = _edges(t, count, rule)[0], _edges(t + 1, count, rule)[0] if t + 1 < end else pivot
            while frame < limit:
                totals[frame] += level + slope * (values[frame] - origin)
                frame += 1
        level = slope = 0.0
        for t in range(end - 1, first - 1, -1):  # any other lies in every window that stops after it
            level, slope = level + levels[t], slope + slopes[t]
            frame, limit = _edges(t - 1, count, rule)[1] if t > first else pivot, _edges(t, count, rule)[1]
            while frame < limit:
                totals[frame] += level + slope * (values[frame] - origin)
                frame += 1
        first = end
    for t in range(count):
        result[t] = totals[t]
    clear_padding(job, result, count)


def sliding_cmvn_forward(address: int) -> None:
    each_row(address, _forward)


def sliding_cmvn_backward(address: int) -> None:
    each_row(address, _backward)


def _options_and_work(plan: SlidingCMVNPlan, n_frames: int) -> tuple[Options, int]:
    return Options(plan.window, plan.min_window, plan.center, cmvn.options_of(plan)), 2 * _WORK_ROWS * n_frames


def forward(inputs: SlidingCMVNInputs, plan: SlidingCMVNPlan) -> Tensor:
    features, counts = inputs
    output, setup = launch.fresh(features, features.shape), _options_and_work(plan, features.shape[-1])
    launch.run(sliding_cmvn_forward, *setup, features, counts=counts, output=output)
    return output


def backward(
    grad: Tensor, inputs: SlidingCMVNInputs, plan: SlidingCMVNPlan, wanted: tuple[str, ...]
) -> dict[str, Tensor]:
    features, counts = inputs
    result, setup = launch.fresh(features, features.shape), _options_and_work(plan, features.shape[-1])
    launch.run(sliding_cmvn_backward, *setup, features, counts=counts, output=grad, features_grad=result)
    return {"features": result}
