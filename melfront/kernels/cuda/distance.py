"""Launchers for a spectral loss's distance. All the scales share each launch."""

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

MOST_SCALES, _TALLY_FLOATS = 8, 4  # as in distance.cu
_BLOCKS_PER_MULTIPROCESSOR = 16
_NO_SCALE = (None,) * 4 + (0,) * 5


class Scale(NamedTuple):
    """An item of length n > 0 has max((n + slack) // step, fewest) frames."""

    estimate: Tensor  # float32, (items, rows, frames)
    target: Tensor
    slack: int
    step: int
    fewest: int


def _parts(scales: Sequence[Scale]) -> int:
    """The blocks of each scale: together as many as the GPU holds at once, unless there is less work."""
    items = scales[0].estimate.shape[0]
    tiles = items * max(ceil_div(scale.estimate.shape[1:].numel(), TILE) for scale in scales)
    blocks = _BLOCKS_PER_MULTIPROCESSOR * device_of(scales[0].estimate).multiprocessors
    return max(min(tiles, blocks // len(scales)), 1)


def _over_scales(
    name: str,
    first_arguments: Sequence[Argument | float],
    scales: Sequence[Scale],
    lengths: Tensor | None,
    weights: Weights,
    grads: Sequence[Tensor | None],
) -> None:
    items, parts = scales[0].estimate.shape[0], _parts(scales)
    terms = weights.l1, weights.l2, weights.log_l1, weights.log_l2, weights.floor, weights.offset
    arguments = [*first_arguments, None if lengths is None else dense(lengths), items, parts, *map(float, terms)]
    for index, (estimate, target, *rule) in enumerate(scales):
        arguments += dense(estimate), dense(target), *grads[2 * index : 2 * index + 2], *estimate.shape[1:], *rule
    small.launch("distance.cu", name, len(scales) * parts, *arguments, *_NO_SCALE * (MOST_SCALES - len(scales)))


def _loss_and_totals(scales: Sequence[Scale], lengths: Tensor | None, weights: Weights) -> tuple[Tensor, Tensor]:
    floats, parts = scales[0].estimate.new_empty, _parts(scales)
    tallies, totals, loss = floats(len(scales), parts, _TALLY_FLOATS), floats(len(scales), _TALLY_FLOATS), floats(())
    _over_scales("melfront_distance_tallies", [tallies], scales, lengths, weights, [None] * 2 * len(scales))
    convergence = float(weights.convergence)
    small.launch("distance.cu", "melfront_distance", 1, tallies, len(scales), parts, convergence, totals, loss)
    return loss, totals


def distance(scales: Sequence[Scale], lengths: Tensor | None, weights: Weights) -> Tensor:
    """The sum of the scales' distances. `lengths` is int64, (items)."""
    return _loss_and_totals(scales, lengths, weights)[0]


def distance_adjoint(
    grad: Tensor, scales: Sequence[Scale], lengths: Tensor | None, weights: Weights, needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients that are needed, among those of the first estimate, the first target, the second estimate ..."""
    features = [one for scale in scales for one in (scale.estimate, scale.target)]
    grads = [one.new_empty(one.shape) if is_needed else None for one, is_needed in zip(features, needed)]
    # Only the convergence needs sums over the features, and finds them again.
    totals = _loss_and_totals(scales, lengths, weights)[1] if weights.convergence > 0 else None
    first_arguments = totals, dense(grad), float(weights.convergence)
    _over_scales("melfront_distance_adjoint", first_arguments, scales, lengths, weights, grads)
    return grads
