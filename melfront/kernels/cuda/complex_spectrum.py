"""The complex STFT's CUDA kernels, as its op calls them, and the steps that it shares with its inverse."""

import numpy as np
from torch import Tensor

from melfront.kernels.cuda.grids import SpectrumGrids, spectrum_grids_for
from melfront.kernels.cuda.launch import device_of
from melfront.kernels.ops.complex_spectrum import SpectrumInputs, SpectrumPlan
from melfront.portable.framing import frame_count


def laid_out(lengths: Tensor | None, window: Tensor) -> tuple[Tensor | None, Tensor]:
    return None if lengths is None else lengths.contiguous(), window.contiguous()


def analyse(grids: SpectrumGrids, wave: Tensor, lengths: Tensor | None, window: Tensor) -> Tensor:
    """(batch, samples) -> (batch, frames, bins, 2)."""
    spectrum = window.new_empty(grids.batch, grids.frames, grids.bins, 2)
    if spectrum.numel() > 0:
        if wave.stride(1) != 1 or wave.is_neg():
            wave = wave.resolve_neg().contiguous()
        grid, pitch = grids.analysis, np.int64(wave.stride(0))
        grid.launch(grids.device, "melfront_analysis", wave, pitch, lengths, *grid.sizes, window, spectrum)
    return spectrum


def _holds_aligned_pairs(spectrum: Tensor) -> bool:
    """Whether the kernel can read it where it lies, as it can any view of a complex tensor."""
    item, frame, bin_, part = spectrum.stride()
    is_aligned = spectrum.data_ptr() % 8 == 0 and item % 2 == frame % 2 == bin_ % 2 == 0
    return is_aligned and part == 1 and bin_ < 2**32 and not spectrum.is_neg()


def with_pitches(spectrum: Tensor) -> tuple[Tensor, np.int64, np.int64, np.uint32]:
    """(batch, frames, bins, 2) as a kernel's arguments: complex numbers, and their strides."""
    if not _holds_aligned_pairs(spectrum):
        spectrum = spectrum.new_empty(spectrum.shape).copy_(spectrum)
    item, frame, bin_, _ = spectrum.stride()
    return spectrum, np.int64(item // 2), np.int64(frame // 2), np.uint32(bin_ // 2)


def _grids(wave: Tensor, plan: SpectrumPlan) -> SpectrumGrids:
    frames = frame_count(wave.shape[1], plan.frames)
    return spectrum_grids_for(plan, False, device_of(wave), wave.dtype, wave.shape, frames)


def forward(inputs: SpectrumInputs, plan: SpectrumPlan) -> Tensor:
    return analyse(_grids(inputs.wave, plan), inputs.wave, *laid_out(inputs.lengths, inputs.window))


def backward(grad: Tensor, inputs: SpectrumInputs, plan: SpectrumPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    grids, (lengths, window) = _grids(inputs.wave, plan), laid_out(inputs.lengths, inputs.window)
    wave_grad = inputs.wave.new_empty(inputs.wave.shape)
    if wave_grad.numel() > 0:  # under `duration`, even no samples make frames
        tiles, gather, spans_shape = grids.synthesis
        spans = window.new_empty(spans_shape)
        tiles.launch(grids.device, "melfront_synthesis", *with_pitches(grad), lengths, *tiles.sizes, window, spans)
        gather.launch(grids.device, "melfront_gather", spans, lengths, *gather.sizes, wave_grad)
    return {"wave": wave_grad}
