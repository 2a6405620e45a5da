"""Which samples each frame holds, how many frames a signal has, and blocks of frames that a CPU's cache can hold."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.config.plan import FramePlan
from melfront.portable.export import at_least, is_capturing, is_empty, split_frames


def frame_count(samples: int, plan: FramePlan) -> int:
    if plan.duration > 0:
        samples = plan.duration
    return 0 if is_empty(samples) else at_least((samples + plan.slack) // plan.hop, plan.min_frames)


def frame_counts(lengths: Tensor, plan: FramePlan) -> Tensor:
    if plan.duration > 0:
        return torch.full_like(lengths, frame_count(plan.duration, plan))
    counts = (lengths + plan.slack) // plan.hop  # torch.div would go through float32 in ONNX
    return counts.clamp(min=plan.min_frames) * (lengths > 0)


def within(counts: Tensor, size: int) -> Tensor:
    """(..., size): True at the positions below each count."""
    return torch.arange(size, device=counts.device) < counts.unsqueeze(-1)


def keep_frames(features: Tensor, counts: Tensor | None, fill: float = 0.0) -> Tensor:
    """Overwrite the frames past each item's end. Selecting, unlike multiplying, also removes NaN."""
    if counts is None:
        return features
    return torch.where(within(counts, features.shape[-1]).unsqueeze(-2), features, fill)


def _mirror(index: Tensor, size: Tensor, mode: str) -> Tensor:
    """The sample that stands in for `index` in a signal of `size` samples."""
    if mode == "replicate":
        return torch.minimum(index, size - 1).clamp(min=0)
    repeat = 1 if mode == "symmetric" else 0
    period = (2 * (size - 1 + repeat)).clamp(min=1)
    phase = torch.remainder(index, period)
    return torch.minimum(phase, period - repeat - phase)


def _to_duration(wave: Tensor, lengths: Tensor | None, duration: int) -> Tensor:
    """Each item cut, or padded with silence, to so many samples."""
    wave = pad(wave, [0, duration - wave.shape[1]])  # a negative amount cuts
    return wave if lengths is None else torch.where(within(lengths, duration), wave, 0.0)


def _padded_signal(wave: Tensor, lengths: Tensor | None, plan: FramePlan) -> Tensor:
    """(batch, (frames - 1) * hop + win or more): pre-emphasised, and padded so that frame 0 starts at 0."""
    batch, samples = wave.shape[0], wave.shape[1]
    if plan.signal_emphasis != 0:
        wave = wave - plan.signal_emphasis * pad(wave, [1, -1])
    if lengths is not None:
        wave = torch.where(within(lengths, samples), wave, 0.0)
    # The last window ends at most this far past the signal; a forced first frame, a window's length past it.
    tail = max(plan.slack - plan.hop + plan.win - plan.lead, plan.min_frames * plan.win, 0)
    left, right = max(plan.lead - plan.pad, 0), max(tail - plan.pad, 0)
    if plan.pad > 0:
        wave = pad(wave, [plan.pad, plan.pad])
    if plan.pad_mode == "constant" or left + right == 0:
        padded = pad(wave, [left, right]) if left + right > 0 else wave
    else:
        if lengths is None:
            size = torch.full([batch, 1], wave.shape[1], dtype=torch.long, device=wave.device)
        else:
            size = lengths.unsqueeze(1) + 2 * plan.pad
        before = torch.arange(-left, 0, device=wave.device).expand(batch, left)
        after = size + torch.arange(right, device=wave.device)
        edge = wave.gather(1, _mirror(after, size, plan.pad_mode))
        padded = torch.cat([wave.gather(1, _mirror(before, size, plan.pad_mode)), wave, edge], 1)
        if lengths is not None:
            padded = padded.scatter(1, left + after, edge)
    return padded[:, plan.pad - plan.lead :] if plan.lead < plan.pad else padded


def frames_of(wave: Tensor, lengths: Tensor | None, plan: FramePlan) -> Tensor:
    """(batch, samples) -> (batch, frames, win)."""
    if plan.duration > 0:
        wave, lengths = _to_duration(wave, lengths, plan.duration), None
    return split_frames(_padded_signal(wave, lengths, plan), frame_count(wave.shape[1], plan), plan.win, plan.hop)


def has_no_frames(wave: Tensor, plan: FramePlan) -> bool:
    return is_empty(wave.shape[0]) or is_empty(frame_count(wave.shape[1], plan))


def no_frames(wave: Tensor, weights: Tensor | None, rows: int, plan: FramePlan) -> Tensor:
    """An empty (batch, rows, frames) that is still in the autograd graph."""
    nothing = wave[:0].sum() if weights is None else wave[:0].sum() + weights[:0].sum()
    return nothing.expand(wave.shape[0], rows, frame_count(wave.shape[1], plan))


def frame_blocks(wave: Tensor, lengths: Tensor | None, plan: FramePlan, size: int) -> list[Tensor]:
    """Views (items, frames, win) of about `size` frames: several whole items, or a stretch of one."""
    if not wave.is_cpu or is_capturing():  # an accelerator wants the whole batch
        return [frames_of(wave, lengths, plan)]
    items = max(1, size // frame_count(wave.shape[1], plan))
    blocks: list[Tensor] = []
    # split, unlike slicing, has a backward pass that is linear in the number of pieces
    for index, group in enumerate(wave.split(items)):
        own = None if lengths is None else lengths.narrow(0, index * items, group.shape[0])
        blocks.extend(frames_of(group, own, plan).split(size, 1))
    return blocks


def join_blocks(blocks: list[Tensor], batch: int) -> Tensor:
    """Each block's (items, frames, rows) -> (batch, rows, frames)."""
    if len(blocks) == 1:
        return blocks[0].transpose(1, 2)
    return torch.cat([block.flatten(0, 1) for block in blocks]).unflatten(0, [batch, -1]).transpose(1, 2)
