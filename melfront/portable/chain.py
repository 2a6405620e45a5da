"""The whole front-end, from a waveform to its features."""

import torch
from torch import Tensor

from melfront.config.plan import Plan, PlanFields, named
from melfront.portable.capture import is_capturing, is_empty
from melfront.portable.compression import limited, logarithm
from melfront.portable.framing import frame_count, frame_counts, frames_of, item_groups, keep_frames
from melfront.portable.products import matmul
from melfront.portable.spectrum import centred, raised, squared_magnitude, tapered


def row_count(weights: Tensor | None, dct: Tensor | None, plan: Plan) -> int:
    last = weights if dct is None else dct
    return (plan.frames.n_fft // 2 + 1 if last is None else last.shape[0]) + int(plan.energy != "none")


def _analyse(frames: Tensor, window: Tensor, weights: Tensor | None, plan: Plan) -> Tensor:
    """(batch, frames, win) -> (batch, bands, frames), and below them the energy if there is one."""
    raw = centred(frames, plan.frames)
    windowed = tapered(raw, window, plan.frames)
    spectrum = raised(squared_magnitude(windowed, plan.frames.n_fft), plan.frames.power, plan.frames.power_offset)
    bands = spectrum if weights is None or plan.log_place == "bins" else matmul(spectrum, weights.t())
    if plan.energy != "none":
        terms = spectrum if plan.energy == "spectrum" else (raw if plan.energy == "raw" else windowed).square()
        bands = torch.cat([bands, terms.sum(-1, keepdim=True)], -1)
    return bands.transpose(1, 2)


def _finish(bands: Tensor, counts: Tensor | None, weights: Tensor | None, dct: Tensor | None, plan: Plan) -> Tensor:
    if plan.log_place != "none":
        bands = limited(logarithm(bands, plan.log), counts, plan.log)
    if weights is not None and plan.log_place == "bins":
        bands = matmul(weights, bands)
    return bands if dct is None else matmul(dct, bands) + plan.dct_shift


@torch.jit.script_if_tracing
def features(
    wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor | None, dct: Tensor | None, fields: PlanFields
) -> Tensor:
    """(batch, samples) -> (batch, rows, frames). With no weights, the rows are the spectrum's bins."""
    plan = named(fields)
    count = frame_count(wave.shape[1], plan.frames)
    if is_empty(wave.shape[0]) or is_empty(count):
        nothing = wave[:0].sum()  # keeps the result in the autograd graph
        if weights is not None:
            nothing = nothing + weights[:0].sum()
        return nothing.expand(wave.shape[0], row_count(weights, dct, plan), count)
    if wave.is_cpu and not is_capturing():  # an accelerator wants the whole batch
        block = max(1, 131072 // plan.frames.n_fft)
        rows: list[Tensor] = []
        for group, sizes in item_groups(wave, lengths, max(1, block // count)):
            pieces = frames_of(group, sizes, plan.frames).split(block, 1)
            rows.append(torch.cat([_analyse(piece, window, weights, plan) for piece in pieces], 2))
        bands = torch.cat(rows)
    else:
        bands = _analyse(frames_of(wave, lengths, plan.frames), window, weights, plan)
    counts = None if lengths is None else frame_counts(lengths, plan.frames)
    if plan.energy == "none":
        result = _finish(bands, counts, weights, dct, plan)
    else:
        energy = (plan.energy_gain * bands[:, -1:]).clamp(min=plan.energy_floor).log()
        result = _finish(bands[:, :-1], counts, weights, dct, plan)
        result = torch.cat([energy, result] if plan.energy_first else [result, energy], 1)
    return keep_frames(result, counts).contiguous()
