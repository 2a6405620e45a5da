"""From the waveform to a tile's windowed frames, and back.

A tile's first sample has a 64-bit address. Positions are 32-bit offsets from it, and a `span` holds the item's
two ends as such offsets, then the number of the tile's frames that lie in the item.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from melfront.config.plan import PAD_MODES
from melfront.kernels.triton.fft import pick

_CONSTANT, _SYMMETRIC, _REPLICATE = (constexpr(PAD_MODES.index(m)) for m in ("constant", "symmetric", "replicate"))
_FAR = constexpr(1 << 28)  # an end this far away is as good as none


@triton.jit
def _near(offset: tensor) -> tensor:
    return tl.minimum(tl.maximum(offset, -_FAR), _FAR).to(tl.int32)


@triton.jit
def locate(
    plan: tl.tuple, lengths: tensor, has_lengths: tensor, item: tensor, first: tensor, samples: tensor
) -> tl.tuple:
    """The sample at which frame `first` starts, and the span."""
    length, hop = samples.to(tl.int64), tl.cast(plan.hop, tl.int32)
    if has_lengths:
        length = tl.minimum(tl.maximum(tl.load(lengths + item), 0), length)
    count = tl.where(
        length > 0, tl.maximum((length + tl.cast(plan.slack, tl.int32)) // hop, tl.cast(plan.min_frames, tl.int32)), 0
    )
    start = first * hop - tl.cast(plan.lead, tl.int32)
    return start, (_near(-start), _near(length - start), _near(count - first))


@triton.jit
def _sources(plan: tl.tuple, span: tl.tuple, taps: tensor, FRAMES: constexpr) -> tl.tuple:
    """For each frame and tap, the offset of its sample, and whether it has one rather than a zero."""
    low, high, count = span
    frame, hop, win = tl.arange(0, FRAMES)[:, None], tl.cast(plan.hop, tl.int32), tl.cast(plan.win, tl.int32)
    index, mode = frame * hop + taps[None, :], tl.cast(plan.pad_mode, tl.int32)
    if (mode != _CONSTANT) & ((low > 0) | (high < hop * FRAMES + win)):
        origin = low - tl.cast(plan.pad, tl.int32)
        size, repeat = high + tl.cast(plan.pad, tl.int32) - origin, (mode == _SYMMETRIC).to(tl.int32)
        index -= origin
        if mode == _REPLICATE:
            index = tl.minimum(tl.maximum(index, 0), size - 1)
        else:
            period = tl.maximum(2 * (size - 1 + repeat), 1)
            index = tl.maximum(index, -index - repeat) % period
            index = tl.minimum(index, period - repeat - index)
        index += origin
    return index, (index >= low) & (index < high) & (frame < count) & (taps < win)[None, :]


@triton.jit
def centred_frames(plan: tl.tuple, wave: tensor, span: tl.tuple, taps: tensor, FRAMES: constexpr) -> tensor:
    index, present = _sources(plan, span, taps, FRAMES)
    frames, emphasis = tl.load(wave + index, present, 0.0), plan.signal_emphasis
    if emphasis != 0:
        frames -= emphasis * tl.load(wave + index - 1, present & (index > span[0]), 0.0)
    return _without_mean(plan, frames, taps)


@triton.jit
def _without_mean(plan: tl.tuple, frames: tensor, taps: tensor) -> tensor:
    if plan.remove_dc != 0:
        win = tl.cast(plan.win, tl.int32)
        frames = tl.where((taps < win)[None, :], frames - tl.div_rn(tl.sum(frames, 1), plan.win)[:, None], 0.0)
    return frames


@triton.jit
def _windowed(plan: tl.tuple, frames: tensor, window: tensor, taps: tensor) -> tensor:
    return frames * tl.load(window + taps, taps < tl.cast(plan.win, tl.int32), 0.0)[None, :]


@triton.jit
def tapered(plan: tl.tuple, frames: tensor, window: tensor, taps: tensor) -> tensor:
    emphasis = plan.frame_emphasis
    if emphasis != 0:
        frames -= emphasis * pick(frames, tl.maximum(taps - 1, 0))
    return _windowed(plan, frames, window, taps)


@triton.jit
def tapered_adjoint(plan: tl.tuple, grad: tensor, window: tensor, taps: tensor) -> tensor:
    grad, emphasis = _windowed(plan, grad, window, taps), plan.frame_emphasis
    if emphasis != 0:
        following = tl.where((taps + 1 < taps.shape[0])[None, :], pick(grad, (taps + 1) % taps.shape[0]), 0.0)
        grad -= emphasis * (following + tl.where((taps == 0)[None, :], grad, 0.0))
    return grad


@triton.jit
def add_frames(plan: tl.tuple, wave_grad: tensor, span: tl.tuple, grad: tensor, taps: tensor) -> None:
    """The adjoint of `centred_frames`, short of the signal's pre-emphasis."""
    index, present = _sources(plan, span, taps, grad.shape[0])
    tl.atomic_add(wave_grad + index, _without_mean(plan, grad, taps), present, sem="relaxed")
