"""PCEN with a bias and a power above 0. In the names of portable/pcen.py, a row is

    M[t] = (1 - b) M[t - 1] + b E[t],   A = (eps + M)^-gain,   r = E A,   y = (r + bias)^power - bias^power.

Each logarithm and exponential has a loop of its own: a CPU overlaps the turns of a short loop, but would wait on each
step of one long chain.
"""

from collections.abc import Callable
from ctypes import Structure
from typing import Any

import numpy as np
from torch import Tensor

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Float, reader, record
from melfront.kernels.cpu.rowwise import launch, wide
from melfront.kernels.cpu.rowwise.elementary import exp, expm1, log, log1p, sqrt
from melfront.kernels.cpu.rowwise.rows import Job, clear_padding, each_row, read, row_of, write
from melfront.kernels.cpu.rowwise.wide import multiply_add
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.ops.pcen import PCENInputs, PCENPlan

_GAIN, _POWER, _B, _BIAS = range(4)  # a row's settings
_WORK_ROWS = 4


@record
class Options(Structure):
    input_gain: Float
    eps: Float


_options_at = reader(Options)


def _run(entry: Callable[[int], None], inputs: PCENInputs, plan: PCENPlan, **tensors: Tensor | None) -> None:
    features, counts, settings = inputs
    by_row, work_size = settings[..., 0].t().expand(features.shape[-2], 4), _WORK_ROWS * (features.shape[-1] + LANES)
    launch.run(
        entry, Options(plan.input_gain, plan.eps), work_size, features, counts=counts, settings=by_row, **tensors
    )


@helper
def _work_row(job: Job, work: Any, index: int) -> Any:
    """It has room for a whole last vector, whose lanes past the count may hold anything."""
    return v.at(work, index * (job.n_frames + LANES))


@helper
def _settings(job: Job, row: int) -> Any:
    return v.at(v.floats(job.settings), 4 * (row % job.rows_per_item))


@helper
def _smooth(values: Any, count: int, b: float, input_gain: float, levels: Any) -> None:
    """M, from 1. In float64, as rounding adds up over the smoother's memory; by pairs, which halves the chain."""
    level, decay, weight = 1.0, 1 - np.float64(b), np.float64(b) * input_gain
    for t in range(0, count - 1, 2):
        first, second = weight * values[t], weight * values[t + 1]
        levels[t] = multiply_add(decay, level, first)
        level = multiply_add(decay * decay, level, multiply_add(decay, first, second))
        levels[t + 1] = level
    if count % 2:
        levels[count - 1] = multiply_add(decay, level, weight * values[count - 1])


@helper
def _forward(job: Job, row: int, count: int, work: Any) -> None:
    values, output = row_of(job, job.features, row), row_of(job, job.output, row)
    options, settings = _options_at(job.options), _settings(job, row)
    eps, input_gain = v.splat(options.eps), v.splat(options.input_gain)
    minus_gain, power, bias = v.splat(-settings[_GAIN]), v.splat(settings[_POWER]), v.splat(settings[_BIAS])
    _smooth(values, count, settings[_B], options.input_gain, work)
    for t in range(0, count, LANES):
        v.store(work, t, minus_gain * log(eps + v.load(work, t)))
    for t in range(0, count, LANES):
        v.store(work, t, read(values, t, count, 0.0) * input_gain * exp(v.load(work, t)))
    if settings[_POWER] == 0.5:  # sqrt(r + bias) - sqrt(bias), without the cancellation
        for t in range(0, count, LANES):
            ratio = v.load(work, t)
            write(output, t, count, ratio / (sqrt(ratio + bias) + sqrt(bias)))
    else:
        bias_power, per_bias = exp(power * log(bias)), v.splat(1.0) / bias
        for t in range(0, count, LANES):
            v.store(work, t, power * log1p(v.load(work, t) * per_bias))
        for t in range(0, count, LANES):
            write(output, t, count, bias_power * expm1(v.load(work, t)))
    clear_padding(job, output, count)


@helper
def _add_terms(sums: Any, terms: Any, n_terms: int) -> Any:
    return wide.add(sums, wide.minus(v.first_lanes(terms, min(n_terms, LANES), v.splat(0.0)), 0.0))


@helper
def _backward(job: Job, row: int, count: int, work: Any) -> None:
    """With u = ln(1 + r / bias) and S = power bias^(power - 1):

    dy/dr = S e^((power - 1) u),   dy/dbias = dy/dr - S,   dy/dpower = y ln(bias) + (y + bias^power) u.
    """
    values, grad = row_of(job, job.features, row), row_of(job, job.output, row)
    result, settings_grad = row_of(job, job.features_grad, row), v.at(v.floats(job.settings_grad), 4 * row)
    options, settings = _options_at(job.options), _settings(job, row)
    eps, input_gain = v.splat(options.eps), v.splat(options.input_gain)
    minus_gain, power, bias = v.splat(-settings[_GAIN]), v.splat(settings[_POWER]), v.splat(settings[_BIAS])
    levels, log_levels, attenuations = work, _work_row(job, work, 1), _work_row(job, work, 2)
    log_ratios = level_grads = _work_row(job, work, 3)  # the second overwrite the first
    _smooth(values, count, settings[_B], options.input_gain, levels)
    for t in range(0, count, LANES):
        v.store(log_levels, t, log(eps + v.load(levels, t)))
    for t in range(0, count, LANES):
        v.store(attenuations, t, exp(minus_gain * v.load(log_levels, t)))
    for t in range(0, count, LANES):
        v.store(log_ratios, t, log1p(read(values, t, count, 0.0) * input_gain * v.load(attenuations, t) / bias))

    log_bias, lower_power = log(bias), power - v.splat(1.0)
    bias_power, first_slope = exp(power * log_bias), power * exp(lower_power * log_bias)
    by_gain, by_power, by_bias = wide.zeros(), wide.zeros(), wide.zeros()
    for t in range(0, count, LANES):
        g, u, attenuation = read(grad, t, count, 0.0), v.load(log_ratios, t), v.load(attenuations, t)
        energy_grad = g * first_slope * exp(lower_power * u) * attenuation  # with M held still
        log_attenuation_grad = energy_grad * (read(values, t, count, 0.0) * input_gain)
        write(result, t, count, energy_grad)
        v.store(level_grads, t, minus_gain * log_attenuation_grad / (eps + v.load(levels, t)))
        if job.settings_grad:
            y = bias_power * expm1(power * u)
            by_gain = _add_terms(by_gain, log_attenuation_grad * v.load(log_levels, t), count - t)
            by_power = _add_terms(by_power, g * (y * log_bias + (y + bias_power) * u), count - t)
            by_bias = _add_terms(by_bias, g * first_slope * expm1(lower_power * u), count - t)

    # The smoother's adjoint is the same filter, backwards in time.
    b, gain_in, level_grad, by_b = np.float64(settings[_B]), np.float64(options.input_gain), 0.0, 0.0
    for t in range(count - 1, -1, -1):
        level_grad = multiply_add(1 - b, level_grad, level_grads[t])
        result[t] = gain_in * (result[t] + b * level_grad)
        by_b += level_grad * (gain_in * values[t] - (levels[t - 1] if t > 0 else 1.0))
    clear_padding(job, result, count)
    if job.settings_grad:
        settings_grad[_GAIN], settings_grad[_POWER] = -wide.total(by_gain), wide.total(by_power)
        settings_grad[_B], settings_grad[_BIAS] = by_b, wide.total(by_bias)


def pcen_forward(address: int) -> None:
    each_row(address, _forward)


def pcen_backward(address: int) -> None:
    each_row(address, _backward)


def forward(inputs: PCENInputs, plan: PCENPlan) -> Tensor:
    output = launch.fresh(inputs.features, inputs.features.shape)
    _run(pcen_forward, inputs, plan, output=output)
    return output


def backward(grad: Tensor, inputs: PCENInputs, plan: PCENPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    result = launch.fresh(grad, grad.shape)
    # Summing each item's gradient of the settings afterwards makes the result repeat.
    by_item = grad.new_empty(grad.shape[:-2].numel(), grad.shape[-2], 4) if "settings" in wanted else None
    _run(pcen_backward, inputs, plan, output=grad, features_grad=result, settings_grad=by_item)
    if by_item is None:
        return {"features": result}
    return {"features": result, "settings": by_item.sum(0).t().unsqueeze(-1).sum_to_size(inputs.settings.shape)}
