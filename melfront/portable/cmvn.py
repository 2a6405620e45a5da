"""Mean and variance normalisation, over an item or a sliding window."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.portable.export import is_capturing, is_empty, merge_blocks, plus, split_blocks
from melfront.portable.framing import keep_frames

LEAST_VARIANCE = 1e-36  # under a bare root, which has no finite gradient at 0


def divisor_terms(eps: float, eps_mode: str) -> tuple[float, float, float]:
    """(floor, inside, outside), for code that writes every mode as sqrt(max(variance, floor) + inside) + outside."""
    eps = float(eps)
    return {"floor": (eps, 0.0, 0.0), "variance": (0.0, eps, 0.0), "std": (LEAST_VARIANCE, 0.0, eps)}[eps_mode]


def deviation(
    squares: Tensor, n: Tensor, unbiased: bool, eps: float, eps_mode: str, least: float = LEAST_VARIANCE
) -> Tensor:
    """What to divide by, for `n` frames whose squared distances from their mean sum to `squares`."""
    variance = squares / (n - int(unbiased)).clamp(min=1)
    if eps_mode == "floor":
        return variance.clamp(min=eps).sqrt()
    if eps_mode == "variance":
        return plus(variance.clamp(min=0), eps).sqrt()
    return plus(variance.clamp(min=least).sqrt(), eps)


def _window_edges(frames: int, ends: Tensor, window: int, min_window: int, center: bool) -> tuple[Tensor, Tensor]:
    """Where each frame's window starts and stops, by Kaldi's rule: at an item's ends it shifts, not shrinks."""
    t = torch.arange(frames, device=ends.device)
    start = (t - (window // 2 if center else window)).clamp(min=0)
    stop = start + window if center else (t + 1).clamp(min=min_window)
    return (start - (stop - ends).clamp(min=0)).clamp(min=0), torch.minimum(stop, ends)


def _sums_to_pivots(before: Tensor, after: Tensor, start: Tensor, stop: Tensor, size: int) -> Tensor:
    """Of blocks (..., blocks, size): `before` summed from each start to its block's end, unless the start is itself a
    pivot, plus `after` summed from the pivot to each stop."""
    frames = start.shape[-1]
    left, right = merge_blocks(before.flip(-1).cumsum(-1).flip(-1), frames), merge_blocks(after.cumsum(-1), frames)
    left = torch.where(start % size == 0, 0.0, left.gather(-1, start.expand_as(left)))
    return left + right.gather(-1, (stop - 1).clamp(min=0).expand_as(right))


def _by_pivots(values: Tensor, start: Tensor, stop: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Each frame less its window's mean, and the window's squared distances from that mean. A window has `size` frames,
    or fewer if it starts at 0.

    The difference of two running sums would keep the rounding of a large value long after the window had left it. So
    every `size`-th frame is a pivot, and each window holds one. Its sums run outwards from that pivot, over distances
    from the pivot's value: nothing outside the window enters, and silence gives 0.
    """
    if not is_capturing():
        size = min(size, values.shape[-1])
    blocks = split_blocks(values, size)
    pivots = blocks[..., :1]
    before, after = blocks - pad(pivots, [0, 0, -1, 1]), blocks - pivots  # from the next pivot, and from the last
    total = _sums_to_pivots(before, after, start, stop, size)
    squares = _sums_to_pivots(before.square(), after.square(), start, stop, size)
    mean = total / (stop - start).clamp(min=1)
    pivot = (start + size - 1) // size * size
    return values - values.gather(-1, pivot.expand_as(values)) - mean, squares - total * mean


def _back_from(values: Tensor, start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor]:
    """The same for windows of any length that share one `stop` in each item. Their last frame is the pivot."""
    last = (stop - 1).clamp(min=0).expand(list(values.shape[:-1]) + [1])
    distances = values - values.gather(-1, last)
    inside = torch.where(torch.arange(values.shape[-1], device=values.device) < stop, distances, 0.0)
    total = inside.flip(-1).cumsum(-1).flip(-1).gather(-1, start.expand_as(values))
    squares = inside.square().flip(-1).cumsum(-1).flip(-1).gather(-1, start.expand_as(values))
    mean = total / (stop - start).clamp(min=1)
    return distances - mean, squares - total * mean


@torch.jit.script_if_tracing
def standardise(
    features: Tensor,
    counts: Tensor | None,
    variance: bool,
    unbiased: bool,
    eps: float,
    eps_mode: str,
    window: int,
    min_window: int,
    center: bool,
) -> Tensor:
    """(..., rows, frames) -> the same shape. A `window` of 0 is the whole item."""
    frames = features.shape[-1]
    if is_empty(frames):
        return features.clone()
    values = keep_frames(features if features.is_mps else features.double(), counts)
    if counts is None:
        n = torch.full([1], frames, dtype=torch.long, device=features.device)
    else:
        n = counts.unsqueeze(-1).unsqueeze(-1)
    if window == 0:
        if values.dtype != torch.float64:  # a constant row must give exactly 0, as its rounding would be divided by eps
            values = keep_frames(values - values[..., :1], counts)
        centred = keep_frames(values - values.sum(-1, keepdim=True) / n.clamp(min=1), counts)
        squares = centred.square().sum(-1, keepdim=True)
    else:
        start, stop = _window_edges(frames, n, window, min_window, center)
        size = window if center else window + 1
        centred, squares = _by_pivots(values, start, torch.minimum(stop, start + size), size)
        if not center and min_window > size:  # the first windows are longer, and all stop at `min_window`
            is_long = stop - start > size
            long_centred, long_squares = _back_from(values, start, n.clamp(max=min_window))
            centred, squares = torch.where(is_long, long_centred, centred), torch.where(is_long, long_squares, squares)
        n = stop - start
    result = centred / deviation(squares, n, unbiased, eps, eps_mode) if variance else centred
    return keep_frames(result.to(features.dtype), counts)


def standardise_by(features: Tensor, counts: Tensor | None, mean: Tensor, std: Tensor) -> Tensor:
    """With fixed statistics, (rows, 1) or (1, 1)."""
    return keep_frames((features - mean) / std, counts)
