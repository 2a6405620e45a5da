"""From a complex spectrum back to samples: the windowed frames, added where they overlap, over the summed squares of
their windows. Of all signals, this one has the spectrum nearest to the given one (Griffin and Lim, 1984)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from melfront.config.plan import FrameFields, FramePlan
from melfront.portable.export import at_least, irfft, irfft_by_products, is_empty, is_onnx, narrow_samples
from melfront.portable.framing import frame_counts, within


def sample_count(frames: int, plan: FramePlan) -> int:
    """The fewest samples that make so many frames, which is the length that torch.istft returns."""
    return 0 if is_empty(frames) else at_least(frames * plan.hop - plan.slack, 0)


def least_overlap(window: Tensor) -> Tensor:
    """A sample whose squared windows sum to no more than this is lost in float32's rounding, and comes back as 0."""
    return 1e-14 * window.square().max()


def overlap_add(frames: Tensor, hop: int) -> Tensor:
    """(batch, frames, win) -> (batch, samples), with frame t from sample t * hop. The end is padded to a whole hop."""
    n_parts = (frames.shape[2] + hop - 1) // hop
    parts = pad(frames, [0, n_parts * hop - frames.shape[2]]).split(hop, 2)
    total = pad(parts[0], [0, 0, 0, n_parts - 1])
    for index in range(1, n_parts):
        total = total + pad(parts[index], [0, 0, index, n_parts - 1 - index])
    return total.flatten(1)


def _frames_from(spectrum: Tensor, n_fft: int) -> Tensor:
    """(batch, frames, bins, 2) -> (batch, frames, n_fft). The lowest bin, and the highest of an even size, are real.
    Each FFT library treats an imaginary part there in its own way, so it is dropped first."""
    real, imag = spectrum.unbind(-1)
    is_complex = 2 * torch.arange(spectrum.shape[2], device=spectrum.device) % n_fft != 0
    imag = torch.where(is_complex, imag, 0.0)
    if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
        if is_onnx():
            return irfft_by_products(torch.stack([real, imag], -1), n_fft)
    return irfft(torch.complex(real, imag), n_fft)


@torch.jit.script_if_tracing
def inverse_spectrum(
    spectrum: Tensor, lengths: Tensor | None, window: Tensor, inset: int, length: int, fields: FrameFields
) -> Tensor:
    """(batch, frames, bins, 2) -> (batch, length). The window starts `inset` samples into the FFT's frame.

    An item of `lengths[i]` samples uses only the frames that so many samples make, and is 0 from there on. A sample
    that no window covers is 0 too. Only the plan's framing is undone: not its pre-emphasis, nor its `remove_dc`.
    """
    plan = FramePlan(*fields)
    batch, n_frames = spectrum.shape[0], spectrum.shape[1]
    if is_empty(batch) or is_empty(n_frames):
        return spectrum.select(3, 0).sum([1, 2]).unsqueeze(1).repeat(1, length)  # zeros that have a gradient
    squares = window.square().expand(1, n_frames, plan.win)
    if lengths is not None:
        present = within(frame_counts(lengths, plan), n_frames).unsqueeze(2)
        spectrum, squares = torch.where(present.unsqueeze(3), spectrum, 0.0), squares * present
    frames = _frames_from(spectrum, plan.n_fft).narrow(2, inset, plan.win) * window
    overlap = overlap_add(squares, plan.hop)
    covered = overlap > least_overlap(window)
    signal = torch.where(covered, overlap_add(frames, plan.hop) / torch.where(covered, overlap, 1.0), 0.0)
    # Window 0 starts at sample -lead.
    signal = pad(signal, [max(-plan.lead, 0), at_least(length + plan.lead - signal.shape[1], 0)])
    wave = narrow_samples(signal, max(plan.lead, 0), length)
    return wave.contiguous() if lengths is None else torch.where(within(lengths, length), wave, 0.0)
