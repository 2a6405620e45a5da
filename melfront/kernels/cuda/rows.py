"""Launchers for the stages after a front-end: CMVN, deltas, PCEN, stacking, padding, and their frame counts.

Features are float32, (..., rows, frames), and `counts` is int64, (...), or None. The kernels clamp the counts, but
check no shape, so the caller must. Each function takes the arguments of its portable definition, and each
`_adjoint` takes the output's gradient before them.
"""

import torch
from torch import Tensor

from melfront.kernels.cuda import small
from melfront.kernels.cuda.device import Argument
from melfront.kernels.cuda.geometry import WARP, ceil_div
from melfront.kernels.cuda.small import dense
from melfront.portable.cmvn import divisor_terms

TILE = 1024  # as in rows.cuh
MOST_FRAMES = 10**9  # in a row, and also the most rows in a batch, so that twice an index fits in 32 bits
_MOST_SHARES = 4096  # of sliding_cmvn.cu, in the shared memory that every GPU gives a block
_FLOAT_BYTES = 4


class _Rows:
    """The launches over some features. Every kernel's first arguments are the counts, the rows and the frames."""

    def __init__(self, features: Tensor, counts: Tensor | None) -> None:
        self.rows, self.frames = features.shape[-2:]
        self.all_rows = features.shape[:-1].numel()
        if max(self.frames, self.all_rows) > MOST_FRAMES:
            raise ValueError(f"the CUDA kernels take at most {MOST_FRAMES:,} rows or frames: use backend='portable'")
        self.counts = None if counts is None else counts.contiguous()

    def tiles(self, width: int, size: int = TILE) -> int:
        return self.all_rows * ceil_div(width, size)

    def launch(self, source: str, name: str, blocks: int, *more: Argument | float, shared_bytes: int = 0) -> None:
        small.launch(source, name, blocks, self.counts, self.rows, self.frames, *more, shared_bytes=shared_bytes)


def _scaling(variance: bool, unbiased: bool, eps: float, eps_mode: str) -> tuple[float, ...]:
    """The fields of `Scaling` in moments.cuh."""
    return variance, unbiased, *divisor_terms(eps, eps_mode)


def cmvn(
    features: Tensor,
    counts: Tensor | None,
    variance: bool,
    unbiased: bool,
    eps: float,
    eps_mode: str,
    window: int = 0,
    min_window: int = 0,
    center: bool = False,
    top: int = 0,
) -> Tensor:
    """If `top` is above 0, only so many rows are normalised."""
    over, output = _Rows(features, counts), features.new_empty(features.shape)
    options, tensors = (top or over.rows, *_scaling(variance, unbiased, eps, eps_mode)), (dense(features), output)
    if window == 0:
        over.launch("cmvn.cu", "melfront_cmvn", over.tiles(over.frames, MOST_FRAMES), *options, *tensors)
    else:
        blocks = over.tiles(over.frames)
        over.launch("sliding_cmvn.cu", "melfront_sliding_cmvn", blocks, *options, window, min_window, center, *tensors)
    return output


def cmvn_adjoint(
    grad: Tensor,
    features: Tensor,
    counts: Tensor | None,
    variance: bool,
    unbiased: bool,
    eps: float,
    eps_mode: str,
    window: int = 0,
    min_window: int = 0,
    center: bool = False,
    top: int = 0,
) -> Tensor:
    over, result = _Rows(features, counts), features.new_empty(features.shape)
    options, inputs = (top or over.rows, *_scaling(variance, unbiased, eps, eps_mode)), (dense(features), dense(grad))
    if window == 0:
        over.launch("cmvn.cu", "melfront_cmvn_adjoint", over.tiles(over.frames, MOST_FRAMES), *options, *inputs, result)
        return result
    # A block keeps three floats for each window that touches its tile. That is up to `spare` more than it has frames.
    spare = window + (window if center else min_window)
    tile, shares, scratch = MOST_FRAMES, over.frames, None
    if shares > _MOST_SHARES and spare <= 3 * _MOST_SHARES // 4:
        tile, shares = _MOST_SHARES - spare, _MOST_SHARES
    elif shares > _MOST_SHARES:
        shares, scratch = 0, features.new_empty(*features.shape, 3)
    arguments = *options, window, min_window, center, tile, *inputs, scratch, result
    blocks, shared_bytes = over.tiles(over.frames, tile), 3 * _FLOAT_BYTES * shares
    over.launch("sliding_cmvn.cu", "melfront_sliding_cmvn_adjoint", blocks, *arguments, shared_bytes=shared_bytes)
    return result


def fixed_cmvn(features: Tensor, counts: Tensor | None, mean: Tensor | None, std: Tensor, top: int = 0) -> Tensor:
    over, output = _Rows(features, counts), features.new_empty(features.shape)
    statistics = std.numel() > 1, None if mean is None else dense(mean), dense(std)
    arguments = top or over.rows, *statistics, dense(features), output
    over.launch("cmvn.cu", "melfront_fixed_cmvn", over.tiles(over.frames), *arguments)
    return output


def fixed_cmvn_adjoint(
    grad: Tensor, features: Tensor, counts: Tensor | None, mean: Tensor, std: Tensor, top: int = 0
) -> Tensor:
    return fixed_cmvn(grad, counts, None, std, top)


def _deltas(name: str, over: _Rows, order: int, window: int, repeat_once: bool, given: Tensor, made: Tensor) -> Tensor:
    held = min(over.frames, TILE) + 2 * order * window  # frames of each of two orders
    arguments = order, window, repeat_once, dense(given), made
    over.launch("deltas.cu", name, over.tiles(over.frames), *arguments, shared_bytes=2 * _FLOAT_BYTES * held)
    return made


def deltas(features: Tensor, counts: Tensor | None, order: int, window: int, repeat_once: bool) -> Tensor:
    over = _Rows(features, counts)
    output = features.new_empty(*features.shape[:-2], (order + 1) * over.rows, over.frames)
    return _deltas("melfront_deltas", over, order, window, repeat_once, features, output)


def deltas_adjoint(
    grad: Tensor, features: Tensor, counts: Tensor | None, order: int, window: int, repeat_once: bool
) -> Tensor:
    result = features.new_empty(features.shape)
    return _deltas("melfront_deltas_adjoint", _Rows(features, counts), order, window, repeat_once, grad, result)


def _pcen_settings(settings: Tensor, offsets: Tensor | None, reach: float) -> tuple[Tensor, Tensor | None, int, float]:
    if offsets is None:
        return dense(settings), None, settings.shape[1], 1.0
    return dense(settings), dense(offsets), offsets.shape[1], float(reach)


def pcen(
    features: Tensor,
    counts: Tensor | None,
    settings: Tensor,
    offsets: Tensor | None,
    reach: float,
    input_gain: float,
    eps: float,
) -> Tensor:
    """`settings` is (4, 1 or rows, 1). With learned `offsets`, (4, 1 or rows), it holds the four that they move."""
    over, output = _Rows(features, counts), features.new_empty(features.shape)
    options = over.all_rows, *_pcen_settings(settings, offsets, reach), float(input_gain), float(eps)
    blocks = ceil_div(over.all_rows, small.THREADS // WARP) if over.frames else 0
    over.launch("pcen.cu", "melfront_pcen", blocks, *options, dense(features), output)
    return output


def pcen_adjoint(
    grad: Tensor,
    features: Tensor,
    counts: Tensor | None,
    settings: Tensor,
    offsets: Tensor | None,
    reach: float,
    input_gain: float,
    eps: float,
    need_learned: bool,
) -> tuple[Tensor, Tensor | None]:
    """The features' gradient; and if it is needed, that of the offsets, or of the settings where there are none."""
    over, result = _Rows(features, counts), features.new_empty(features.shape)
    chosen = _pcen_settings(settings, offsets, reach)
    row_grads = features.new_empty(over.all_rows, 4) if need_learned else None
    arguments = over.all_rows, *chosen, float(input_gain), float(eps), dense(features), dense(grad), result, row_grads
    over.launch("pcen.cu", "melfront_pcen_adjoint", ceil_div(over.all_rows, small.THREADS // WARP), *arguments)
    if not need_learned:
        return result, None
    learned_grad, columns = features.new_empty((settings if offsets is None else offsets).shape), chosen[2]
    small.launch("pcen.cu", "melfront_pcen_settings_adjoint", columns, over.all_rows, *chosen, row_grads, learned_grad)
    return result, learned_grad


def stack_frames(
    features: Tensor,
    counts: Tensor | None,
    size: int,
    stride: int,
    left: int,
    slack: int,
    replicate: bool,
    by_row: bool,
) -> Tensor:
    over = _Rows(features, counts)
    stacks = max((over.frames + slack) // stride, 0)
    output = features.new_empty(*features.shape[:-2], size * over.rows, stacks)
    arguments = stacks, size, stride, left, slack, replicate, by_row, dense(features), output
    over.launch("frames.cu", "melfront_stack_frames", over.tiles(stacks), *arguments)
    return output


def stack_frames_adjoint(
    grad: Tensor,
    features: Tensor,
    counts: Tensor | None,
    size: int,
    stride: int,
    left: int,
    slack: int,
    replicate: bool,
    by_row: bool,
) -> Tensor:
    over, result = _Rows(features, counts), features.new_empty(features.shape)
    sizes, blocks = (grad.shape[-1], size, stride, left, slack), over.tiles(over.frames)
    over.launch("frames.cu", "melfront_stack_frames_adjoint", blocks, *sizes, replicate, by_row, dense(grad), result)
    return result


def _to_width(over: _Rows, given: Tensor, width: int, *options: float) -> Tensor:
    made = given.new_empty(*given.shape[:-1], width)
    widths = given.shape[-1], width
    over.launch("frames.cu", "melfront_pad_frames", over.tiles(width), *widths, *options, dense(given), made)
    return made


def pad_frames(
    features: Tensor, counts: Tensor | None, fixed: int, multiple: int, slack: int, fill: float, fill_batch: bool
) -> Tensor:
    over = _Rows(features, counts)
    width = fixed or (over.frames + slack) // multiple * multiple
    return _to_width(over, features, width, fixed, multiple, slack, float(fill), fill_batch)


def pad_frames_adjoint(
    grad: Tensor,
    features: Tensor,
    counts: Tensor | None,
    fixed: int,
    multiple: int,
    slack: int,
    fill: float,
    fill_batch: bool,
) -> Tensor:
    return _to_width(_Rows(features, counts), grad, features.shape[-1], fixed, multiple, slack, 0.0, False)


def frame_counts(
    lengths: Tensor, slack: int, step: int, fewest: int, multiple: int, fixed: int, never_more: bool
) -> Tensor:
    counts, items = torch.empty_like(lengths, memory_format=torch.contiguous_format), lengths.numel()
    arguments = items, slack, step, fewest, multiple, fixed, never_more, counts
    small.launch("frames.cu", "melfront_frame_counts", ceil_div(items, small.THREADS), dense(lengths), *arguments)
    return counts
