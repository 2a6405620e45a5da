"""The distance between an estimate's features and a target's, at one scale of a spectral loss."""

from typing import NamedTuple

import torch
from torch import Tensor

from melfront.portable.framing import keep_frames


class Weights(NamedTuple):
    """Of each term; and the floor under the features, and the offset that is added before their logarithms."""

    l1: float
    l2: float
    log_l1: float
    log_l2: float
    convergence: float
    floor: float
    offset: float


def _weighted_sum(difference: Tensor, l1: float, l2: float, dims: list[int]) -> Tensor:
    total = difference.new_zeros([])
    if l1 > 0:
        total = total + l1 * difference.abs().sum(dims)
    if l2 > 0:
        total = total + l2 * difference.square().sum(dims)
    return total


def _norm(values: Tensor, dims: list[int]) -> Tensor:
    """Row by row first: torch adds up a norm in one running float32 sum, which drifts over a whole batch."""
    return torch.linalg.vector_norm(torch.linalg.vector_norm(values, dim=-1), dim=dims[:-1])


def distance(
    estimate: Tensor, target: Tensor, counts: Tensor | None, weights: Weights, by_item: bool = False
) -> Tensor:
    """Both are (items, rows, frames). Past an item's end they must hold the same values, such as zeros.

    The result is a scalar, or with `by_item` the distance of each item alone.
    """
    dims = list(range(1 if by_item else 0, estimate.dim()))
    if weights.floor > 0:
        estimate, target = estimate.clamp(min=weights.floor), target.clamp(min=weights.floor)
    difference = estimate - target
    total = _weighted_sum(difference, weights.l1, weights.l2, dims)
    if weights.log_l1 > 0 or weights.log_l2 > 0:
        logs = (estimate + weights.offset).log() - (target + weights.offset).log()
        total = total + _weighted_sum(logs, weights.log_l1, weights.log_l2, dims)
    if counts is None:
        loss = total / max(difference[:1].numel() if by_item else difference.numel(), 1)
    else:
        loss = total / ((counts if by_item else counts.sum()) * difference.shape[1]).clamp(min=1)
    if weights.convergence > 0:
        scale = _norm(keep_frames(target, counts), dims).clamp(min=1e-10)
        loss = loss + weights.convergence * _norm(difference, dims) / scale
    return loss
