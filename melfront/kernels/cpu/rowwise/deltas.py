"""Deltas. The work area holds two copies of a row with margins, and each order is computed from one into the other."""

from ctypes import Structure
from typing import Any

from torch import Tensor

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Count, Flag, reader, record
from melfront.kernels.cpu.rowwise import launch
from melfront.kernels.cpu.rowwise.rows import Job, clear_padding, copy, each_row, read, row_of, write
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.ops.deltas import DeltasInputs, DeltasPlan


@record
class Options(Structure):
    order: Count
    window: Count
    repeat_once: Flag
    margin: Count  # floats on each side of a copy


_options_at = reader(Options)


def _options_and_work(plan: DeltasPlan, n_frames: int) -> tuple[Options, int]:
    margin = (plan.order + 1) * plan.window + LANES
    return Options(plan.order, plan.window, plan.repeat_once, margin), 2 * (n_frames + 2 * margin)


@helper
def _copies(job: Job, work: Any) -> tuple[Any, Any]:
    margin = _options_at(job.options).margin
    return v.at(work, margin), v.at(work, job.n_frames + 3 * margin)


@helper
def _output_row(job: Job, row: int, order: int) -> Any:
    """An item's output is its rows of order 0, then those of order 1 ..."""
    added_before = row // job.rows_per_item * _options_at(job.options).order
    return row_of(job, job.output, row + (added_before + order) * job.rows_per_item)


@helper
def _slope(values: Any, target: Any, first: int, end: int, window: int, sign: float) -> None:
    """sign * sum_q q (v[t + q] - v[t - q]) / (2 sum_q q^2), for the frames from `first` to `end` and up to a vector
    more."""
    divisor, one = v.splat(sign * window * (window + 1) * (2 * window + 1) / 3), v.splat(1.0)
    for t in range(first, end, LANES):
        total, weight, q = v.load(values, t + 1) - v.load(values, t - 1), one, 1
        while q < window:
            q, weight = q + 1, weight + one
            total = v.fma(weight, v.load(values, t + q) - v.load(values, t - q), total)
        v.store(target, t, total / divisor)


@helper
def _forward(job: Job, row: int, count: int, work: Any) -> None:
    options, (values, spare) = _options_at(job.options), _copies(job, work)
    copy(row_of(job, job.features, row), values, count)
    for order in range(options.order + 1):
        output = _output_row(job, row, order)
        copy(values, output, count)
        clear_padding(job, output, count)
        if order < options.order:
            reach = (options.order - order) * options.window  # how far past the ends the later orders look
            if order == 0 or not options.repeat_once:
                for step in range(reach):
                    values[-1 - step], values[count + step] = values[0], values[count - 1]
            _slope(values, spare, options.window - reach, count + reach - options.window, options.window, 1.0)
            values, spare = spare, values


@helper
def _backward(job: Job, row: int, count: int, work: Any) -> None:
    """The slope's adjoint is minus the slope; that of repeating an end frame adds the margin to it."""
    options, (grad, spare) = _options_at(job.options), _copies(job, work)
    reach = options.order * options.window
    v.clear(work, job.work_size)
    for order in range(options.order, -1, -1):
        given = _output_row(job, row, order)
        if order == 0 or not options.repeat_once:
            for step in range(reach):
                grad[0] += grad[-1 - step]
                grad[count - 1] += grad[count + step]
                grad[-1 - step], grad[count + step] = 0.0, 0.0
        for t in range(0, count, LANES):
            write(grad, t, count, v.load(grad, t) + read(given, t, count, 0.0))
        if order > 0:
            _slope(grad, spare, -reach, count + reach, options.window, -1.0)
            grad, spare = spare, grad
    result = row_of(job, job.features_grad, row)
    copy(grad, result, count)
    clear_padding(job, result, count)


def deltas_forward(address: int) -> None:
    each_row(address, _forward)


def deltas_backward(address: int) -> None:
    each_row(address, _backward)


def forward(inputs: DeltasInputs, plan: DeltasPlan) -> Tensor:
    features, counts = inputs
    output, setup = launch.fresh(features, inputs.output_shape(plan)), _options_and_work(plan, features.shape[-1])
    launch.run(deltas_forward, *setup, features, counts=counts, output=output)
    return output


def backward(grad: Tensor, inputs: DeltasInputs, plan: DeltasPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    features, counts = inputs
    result, setup = launch.fresh(features, features.shape), _options_and_work(plan, features.shape[-1])
    launch.run(deltas_backward, *setup, features, counts=counts, output=grad, features_grad=result)
    return {"features": result}
