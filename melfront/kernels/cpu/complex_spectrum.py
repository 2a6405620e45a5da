"""The complex spectrum's Numba kernel, as its op calls it. A spectrum is (items, frames, bins, 2).

Two lists of steps serve this kernel and the inverse's. The analysis makes the spectrum, and the inverse's gradient. Its
adjoint, the synthesis, makes the spectrum's gradient, and the inverse.
"""

import functools

import torch
from torch import Tensor

from melfront.config.plan import FramePlan, LogPlan, Plan, encode
from melfront.kernels.adjoints import through_emphasis
from melfront.kernels.cpu.backend import own_samples, readable
from melfront.kernels.cpu.launch import Call
from melfront.kernels.cpu.pages import on_huge_pages
from melfront.kernels.cpu.program import Program
from melfront.kernels.ops.complex_spectrum import SpectrumInputs, SpectrumPlan


@functools.lru_cache(maxsize=64)
def program_key(frames: FramePlan) -> str:
    """The encoded plan of a program that stops at the FFT."""
    no_log = LogPlan(floor=0.0, offset=0.0, multiplier=1.0, shift=0.0, span=-1.0)
    plan = Plan(frames, no_log, "none", "none", energy_first=False, energy_gain=1.0, energy_floor=0.0, dct_shift=0.0)
    return encode(plan)


def _point_at(call: Call, spectrum: Tensor) -> None:
    bins = call.program.job.bins
    bins.values = spectrum.data_ptr()
    bins.item_pitch, bins.frame_pitch, bins.bin_pitch, _ = spectrum.stride()


def analyse(call: Call, inset: int, as_inverse: bool) -> Tensor:
    n_items, n_bins, n_frames = call.shape
    spectrum = on_huge_pages(torch.empty(n_items, n_frames, n_bins, 2, dtype=torch.float32, device="cpu"))
    if spectrum.numel():
        _point_at(call, spectrum)
        call.run(call.program.lists(Program.analysis, inset, as_inverse))
    return spectrum


def synthesise(call: Call, spectrum: Tensor, wave: Tensor, inset: int, as_inverse: bool) -> None:
    """Overwrite `wave`. The spectrum is read where it lies if either its bins or its frames are side by side."""
    spectrum = spectrum.resolve_neg()
    if spectrum.stride(3) != 1 or 2 not in spectrum.stride()[1:3]:
        spectrum = spectrum.contiguous()
    _point_at(call, spectrum)
    grads, in_rows = call.program.job.grads, spectrum.stride(2) != 2
    grads.wave, grads.n_columns = wave.data_ptr(), wave.shape[1]
    call.run_in_turns(call.program.lists(Program.synthesis, inset, as_inverse, in_rows))


def forward(inputs: SpectrumInputs, plan: SpectrumPlan) -> Tensor:
    call = Call(readable(inputs.operands()), program_key(plan.frames))
    spectrum = analyse(call, plan.inset, as_inverse=False)
    call.finish()
    return spectrum


def backward(grad: Tensor, inputs: SpectrumInputs, plan: SpectrumPlan, wanted: tuple[str, ...]) -> dict[str, Tensor]:
    operands = readable(inputs.operands())
    call = Call(operands, program_key(plan.frames))
    wave_grad = on_huge_pages(grad.new_empty(call.batch.n_items, call.n_grad_columns))
    synthesise(call, grad, wave_grad, plan.inset, as_inverse=False)
    call.finish()
    return {"wave": own_samples(through_emphasis(wave_grad, plan.frames), operands)}
