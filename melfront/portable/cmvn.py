"""Mean and variance normalisation, over an item or a sliding window."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.portable.export import is_capturing, is_empty, plus
from melfront.portable.framing import keep_frames

LEAST_VARIANCE = 1e-36  # under a bare root, which has no finite gradient at 0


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


def _window_sums(values: Tensor, start: Tensor, stop: Tensor) -> Tensor:
    sums = pad(values, [1, 0]).cumsum(-1)
    return sums.gather(-1, stop.expand_as(values)) - sums.gather(-1, start.expand_as(values))


def _by_running_sums(values: Tensor, start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame less its window's mean, and the window's squared distances from it. Subtracting two running sums
    is exact enough in float64 alone."""
    broken = ~values.isfinite()  # left in a running sum, a NaN would spoil every later window
    clean = torch.where(broken, 0.0, values)
    total = _window_sums(clean, start, stop)
    mean = total / (stop - start).clamp(min=1)
    centred = torch.where(_window_sums(broken.to(values.dtype), start, stop) > 0, float("nan"), values - mean)
    return centred, _window_sums(clean.square(), start, stop) - total * mean


def _outward_sums(terms: Tensor, pivot: int, first: Tensor, last: Tensor) -> Tensor:
    """Sum (..., pivots, terms) from column `pivot` to either side, and add the two sums at these flat positions."""
    before = terms[..., :pivot].flip(-1).cumsum(-1).flip(-1)
    sums = torch.cat([before, pad(terms[..., pivot:], [1, 0]).cumsum(-1)], -1).flatten(-2)
    return sums.gather(-1, first) + sums.gather(-1, last)


def _by_pivots(values: Tensor, start: Tensor, stop: Tensor, window: int, min_window: int) -> tuple[Tensor, Tensor]:
    """The same for float32. Every `window`-th frame is a pivot, so each window holds one. Its sums run outwards from
    that pivot, over distances from the pivot's value: nothing outside the window enters, and silence gives 0."""
    frames, back, ahead = values.shape[-1], window, max(window + 1, min_window)
    if not is_capturing():
        back, ahead = min(back, frames), min(ahead, frames)
    pivots = torch.arange(0, frames, window, device=values.device)
    around = (pivots.unsqueeze(1) + torch.arange(-back, ahead, device=values.device)).clamp(0, frames - 1)
    near = values.index_select(-1, around.flatten()).unflatten(-1, around.shape)
    distances = near - near.narrow(-1, back, 1)

    which = torch.div(start + window - 1, window, rounding_mode="floor").expand_as(values)
    offset = which * (back + ahead + 1) + back - which * window  # from a frame's number to its flat position
    total = _outward_sums(distances, back, offset + start, offset + stop)
    squares = _outward_sums(distances.square(), back, offset + start, offset + stop)
    mean = total / (stop - start).clamp(min=1)
    return values - values.gather(-1, which * window) - mean, squares - total * mean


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
        if values.dtype == torch.float64:
            centred, squares = _by_running_sums(values, start, stop)
        else:
            centred, squares = _by_pivots(values, start, stop, window, min_window)
        n = stop - start
    result = centred / deviation(squares, n, unbiased, eps, eps_mode) if variance else centred
    return keep_frames(result.to(features.dtype), counts)


def standardise_by(features: Tensor, counts: Tensor | None, mean: Tensor, std: Tensor) -> Tensor:
    """With fixed statistics, (rows, 1) or (1, 1)."""
    return keep_frames((features - mean) / std, counts)
