"""The definition of a front-end: spectrum, filters, logarithm, DCT."""

import torch
from torch import Tensor

from melfront.config.plan import Plan, PlanFields, named
from melfront.portable.cepstrum import apply_dct, compress
from melfront.portable.energy import frame_energy, with_energy_row
from melfront.portable.export import frames_times
from melfront.portable.framing import frame_blocks, frame_counts, has_no_frames, join_blocks, keep_frames, no_frames
from melfront.portable.products import matmul
from melfront.portable.spectrum import power_spectrum


def row_count(weights: Tensor | None, dct: Tensor | None, plan: Plan) -> int:
    last = weights if dct is None else dct
    return (plan.frames.n_fft // 2 + 1 if last is None else last.shape[0]) + int(plan.energy != "none")


@torch.jit.script_if_tracing
def features(
    wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor | None, dct: Tensor | None, fields: PlanFields
) -> Tensor:
    """(batch, samples) -> (batch, rows, frames). A stage that has no matrix, or no place in the plan, is left out."""
    plan = named(fields)
    if has_no_frames(wave, plan.frames):
        return no_frames(wave, weights, row_count(weights, dct, plan), plan.frames)
    counts = None if lengths is None else frame_counts(lengths, plan.frames)

    blocks: list[Tensor] = []
    energies: list[Tensor] = []
    for frames in frame_blocks(wave, lengths, plan.frames, max(1, 131072 // plan.frames.n_fft)):
        values = power_spectrum(frames, window, plan.frames)  # 1. spectrum
        if plan.energy != "none":
            energies.append(values.sum(-1, True) if plan.energy == "spectrum" else frame_energy(frames, window, plan))
        if weights is not None and plan.log_place != "bins":
            values = frames_times(values, weights.t())  # 2. filters
        blocks.append(values)
    values = join_blocks(blocks, wave.shape[0])
    if plan.log_place != "none":
        values = compress(values, counts, plan.log)  # 3. logarithm
    if weights is not None and plan.log_place == "bins":
        values = matmul(weights, values)  # with log_first, the filters come here
    if dct is not None:
        values = apply_dct(values, dct, plan.dct_shift)  # 4. DCT

    if plan.energy != "none":
        values = with_energy_row(values, join_blocks(energies, wave.shape[0]), plan)
    return keep_frames(values, counts).contiguous()
