"""The inverse STFT's Numba kernel, as its op calls it.

Away from an item's ends the summed squared windows repeat with the hop, so the window is divided by them beforehand.
The inverse is then the complex spectrum's adjoint, and only the samples at the ends need a correction.
"""

import torch
from torch import Tensor

from melfront.config.plan import FramePlan
from melfront.kernels.cpu.complex_spectrum import analyse, program_key, synthesise
from melfront.kernels.cpu.launch import Call
from melfront.kernels.cpu.pages import on_huge_pages
from melfront.kernels.cpu.program import Program
from melfront.kernels.ops.complex_spectrum import SpectrumPlan
from melfront.kernels.ops.features import Operands
from melfront.kernels.ops.inverse_spectrum import InverseInputs
from melfront.portable.framing import frame_counts
from melfront.portable.synthesis import least_overlap


def _divided_window(window: Tensor, hop: int, least: float) -> Tensor:
    taps = torch.nn.functional.pad(window.double(), [0, -len(window) % hop]).view(-1, hop)
    overlap = taps.square().sum(0)
    return torch.where(overlap > least, taps / overlap, 0.0).flatten()[: len(window)].float()


def _call(wave: Tensor, inputs: InverseInputs, frames: FramePlan) -> Call:
    """`wave` is a new tensor for the result, or a copy of its gradient."""
    (n_items, n_frames), least = inputs.spectrum.shape[:2], float(least_overlap(inputs.window))
    if inputs.lengths is None:
        counts = torch.full([n_items], n_frames, device="cpu")
    else:
        counts = frame_counts(inputs.lengths, frames).clamp(max=n_frames).contiguous()
    window = _divided_window(inputs.window, frames.hop, least)
    operands = Operands(wave, inputs.lengths, window, torch.zeros_like(window), None, None)
    # What lies outside the signal is dropped, whatever the transform put there.
    call = Call(operands, program_key(frames._replace(pad_mode="constant")), n_frames, counts)
    call.program.job.bins.least_overlap = least
    return call


def forward(inputs: InverseInputs, plan: SpectrumPlan) -> Tensor:
    wave = on_huge_pages(inputs.spectrum.new_empty(inputs.output_shape(plan)))
    call = _call(wave, inputs, plan.frames)
    synthesise(call, inputs.spectrum, wave, plan.inset, as_inverse=True)
    call.run(call.program.lists(Program.rescale_ends))
    call.finish()
    return wave


def backward(grad: Tensor, inputs: InverseInputs, plan: SpectrumPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    call = _call(on_huge_pages(grad.new_empty(grad.shape)).copy_(grad), inputs, plan.frames)
    call.run(call.program.lists(Program.rescale_ends))
    spectrum_grad = analyse(call, plan.inset, as_inverse=True)
    call.finish()
    return {"spectrum": spectrum_grad}
