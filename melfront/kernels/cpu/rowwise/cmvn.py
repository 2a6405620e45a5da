"""CMVN over a whole item, in float64 like its definition: one pass for the statistics, and one for the result."""

import math
from ctypes import Structure, c_double
from typing import Annotated, Any

from torch import Tensor

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.fields import Flag, reader, record
from melfront.kernels.cpu.rowwise import launch, wide
from melfront.kernels.cpu.rowwise.rows import Job, clear_padding, each_row, read, row_of, write
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.ops.cmvn import CMVNInputs, CMVNPlan
from melfront.kernels.ops.sliding_cmvn import SlidingCMVNPlan
from melfront.portable.cmvn import divisor_terms

Double = Annotated[float, c_double]


@record
class Options(Structure):
    """For a variance v, the divisor is sqrt(max(v, floor) + inside) + outside."""

    variance: Flag
    unbiased: Flag
    floor: Double
    inside: Double
    outside: Double


_options_at = reader(Options)


def options_of(plan: CMVNPlan | SlidingCMVNPlan) -> Options:
    return Options(plan.variance, plan.unbiased, *divisor_terms(plan.eps, plan.eps_mode))


@helper
def _statistics(job: Job, values: Any, count: int) -> tuple[float, float, float]:
    """The mean, 1 / divisor, and the divisor's derivative by the sum of squared deviations."""
    # Distances from the first frame keep the subtraction below well conditioned, and are 0 for a constant row.
    options, first = _options_at(job.options), values[0]
    sums, squares = wide.zeros(), wide.zeros()
    for t in range(0, count, LANES):
        distances = wide.minus(read(values, t, count, first), first)
        sums, squares = wide.add(sums, distances), wide.add_product(squares, distances, distances)
    shift, degrees = wide.total(sums) / count, max(count - options.unbiased, 1)
    if not options.variance:
        return first + shift, 1.0, 0.0
    variance = (wide.total(squares) - count * shift * shift) / degrees
    is_floored = variance < options.floor
    root = math.sqrt((options.floor if is_floored else variance) + options.inside)
    return first + shift, 1 / (root + options.outside), 0.0 if is_floored else 0.5 / (root * degrees)


@helper
def _forward(job: Job, row: int, count: int, work: Any) -> None:
    values, output = row_of(job, job.features, row), row_of(job, job.output, row)
    mean, scale, _ = _statistics(job, values, max(count, 1))
    for t in range(0, count, LANES):
        write(output, t, count, wide.rounded(wide.times(wide.minus(read(values, t, count, 0.0), mean), scale)))
    clear_padding(job, output, count)


@helper
def _backward(job: Job, row: int, count: int, work: Any) -> None:
    """With c = x - mean and y = c / D: dx = (g - mean(g)) / D - 2 c D' sum(g c) / D^2."""
    values, grad = row_of(job, job.features, row), row_of(job, job.output, row)
    result = row_of(job, job.features_grad, row)
    mean, scale, slope = _statistics(job, values, max(count, 1))
    sums, products = wide.zeros(), wide.zeros()
    for t in range(0, count, LANES):
        g, centred = wide.minus(read(grad, t, count, 0.0), 0.0), wide.minus(read(values, t, count, 0.0), mean)
        sums, products = wide.add(sums, g), wide.add_product(products, g, centred)
    mean_grad, pull = wide.total(sums) / count, -2 * slope * scale * scale * wide.total(products)
    for t in range(0, count, LANES):
        direct = wide.times(wide.minus(read(grad, t, count, 0.0), mean_grad), scale)
        through_divisor = wide.times(wide.minus(read(values, t, count, 0.0), mean), pull)
        write(result, t, count, wide.rounded(wide.add(direct, through_divisor)))
    clear_padding(job, result, count)


def cmvn_forward(address: int) -> None:
    each_row(address, _forward)


def cmvn_backward(address: int) -> None:
    each_row(address, _backward)


def forward(inputs: CMVNInputs, plan: CMVNPlan) -> Tensor:
    features, counts = inputs
    output = launch.fresh(features, features.shape)
    launch.run(cmvn_forward, options_of(plan), 0, features, counts=counts, output=output)
    return output


def backward(grad: Tensor, inputs: CMVNInputs, plan: CMVNPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    features, counts = inputs
    result = launch.fresh(features, features.shape)
    launch.run(cmvn_backward, options_of(plan), 0, features, counts=counts, output=grad, features_grad=result)
    return {"features": result}
