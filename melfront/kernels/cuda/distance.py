"""Launchers for a spectral loss's distance. All the scales share each launch, up to eight at a time."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from melfront.kernels.cuda import small
from melfront.kernels.cuda.device import Argument
from melfront.kernels.cuda.geometry import ceil_div
from melfront.kernels.cuda.launch import device_of
from melfront.kernels.cuda.rows import TILE
from melfront.kernels.cuda.small import dense
from melfront.portable.distance import Weights

_SCALES_AT_ONCE, _TALLY_FLOATS = 8, 4  # as in distance.cu
_BLOCKS_PER_MULTIPROCESSOR = 16
_NO_SCALE = (None,) * 5 + (0,) * 5

Grads = tuple[Tensor | None, Tensor | None]  # of an estimate and of its target


class Scale(NamedTuple):
    """An item of length n > 0 has max((n + slack) // step, fewest) frames, so by default `lengths` counts frames."""

    estimate: Tensor  # float32, (items, rows, frames)
    target: Tensor
    lengths: Tensor | None  # int64, (items)
    slack: int = 0
    step: int = 1
    fewest: int = 0


def _parts(scales: Sequence[Scale]) -> int:
    """The blocks of each scale: together as many as the GPU holds at once, unless there is less work."""
    items = scales[0].estimate.shape[0]
    tiles = items * max(ceil_div(scale.estimate.shape[1:].numel(), TILE) for scale in scales)
    blocks = _BLOCKS_PER_MULTIPROCESSOR * device_of(scales[0].estimate).multiprocessors
    return max(min(tiles, blocks // min(len(scales), _SCALES_AT_ONCE)), 1)


def _over_scales(
    name: str,
    scales: Sequence[Scale],
    grads: Sequence[Grads],
    parts: int,
    weights: Weights,
    sums: Tensor,
    *more: Argument | float,
) -> None:
    """`sums` has an entry for each scale, and `more` is what the kernel takes after it."""
    terms = weights.l1, weights.l2, weights.log_l1, weights.log_l2, weights.floor, weights.offset
    for first in range(0, len(scales), _SCALES_AT_ONCE):
        group = range(first, min(first + _SCALES_AT_ONCE, len(scales)))
        arguments = [sums[first:] if first else sums, *more, scales[0].estimate.shape[0], parts, *map(float, terms)]
        for index in group:
            estimate, target, lengths, *rule = scales[index]
            arguments += dense(estimate), dense(target), *grads[index], None if lengths is None else dense(lengths)
            arguments += *estimate.shape[1:], *rule
        small.launch("distance.cu", name, len(group) * parts, *arguments, *_NO_SCALE * (_SCALES_AT_ONCE - len(group)))


def distance(scales: Sequence[Scale], weights: Weights) -> tuple[Tensor, Tensor]:
    """The loss, and the totals of each scale, which the adjoint needs."""
    floats, parts = scales[0].estimate.new_empty, _parts(scales)
    tallies, totals, loss = floats(len(scales), parts, _TALLY_FLOATS), floats(len(scales), _TALLY_FLOATS), floats(())
    _over_scales("melfront_distance_tallies", scales, [(None, None)] * len(scales), parts, weights, tallies)
    convergence = float(weights.convergence)
    small.launch("distance.cu", "melfront_distance", 1, tallies, len(scales), parts, convergence, totals, loss)
    return loss, totals


def distance_adjoint(
    grad: Tensor, totals: Tensor, scales: Sequence[Scale], weights: Weights, need_estimates: bool, need_targets: bool
) -> list[Grads]:
    def new_grad(features: Tensor, is_needed: bool) -> Tensor | None:
        return features.new_empty(features.shape) if is_needed else None

    grads = [(new_grad(scale.estimate, need_estimates), new_grad(scale.target, need_targets)) for scale in scales]
    more = dense(grad), float(weights.convergence)
    _over_scales("melfront_distance_adjoint", scales, grads, _parts(scales), weights, dense(totals), *more)
    return grads
