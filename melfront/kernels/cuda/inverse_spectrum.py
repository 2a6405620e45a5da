"""The inverse STFT's CUDA kernels, as its op calls them. source/complex.cuh says how they relate to the STFT's."""

import torch
from torch import Tensor

from melfront.kernels.cuda.complex_spectrum import analyse, laid_out, with_pitches
from melfront.kernels.cuda.grids import SpectrumGrids, spectrum_grids_for
from melfront.kernels.cuda.launch import device_of
from melfront.kernels.ops.complex_spectrum import SpectrumPlan
from melfront.kernels.ops.inverse_spectrum import InverseInputs


def _grids(spectrum: Tensor, wave: Tensor, plan: SpectrumPlan) -> SpectrumGrids:
    return spectrum_grids_for(plan, True, device_of(spectrum), torch.float32, wave.shape, spectrum.shape[1])


def forward(inputs: InverseInputs, plan: SpectrumPlan) -> Tensor:
    spectrum, wave = inputs.spectrum, inputs.spectrum.new_empty(inputs.output_shape(plan))
    if spectrum.numel() == 0 or wave.numel() == 0:
        return wave.zero_()
    grids, (lengths, window) = _grids(spectrum, wave, plan), laid_out(inputs.lengths, inputs.window)
    grid, scratch = grids.inverse, window.new_empty(grids.inverse.blocks, len(window))
    grid.launch(grids.device, "melfront_inverse", *with_pitches(spectrum), lengths, *grid.sizes, window, scratch, wave)
    return wave


def backward(grad: Tensor, inputs: InverseInputs, plan: SpectrumPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    grids, (lengths, window) = _grids(inputs.spectrum, grad, plan), laid_out(inputs.lengths, inputs.window)
    return {"spectrum": analyse(grids, grad, lengths, window)}
