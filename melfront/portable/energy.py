"""The row that holds the logarithm of each frame's energy."""

import math

import torch
from torch import Tensor

from melfront.config.plan import Plan, PlanFields, named
from melfront.portable.cepstrum import peak
from melfront.portable.export import is_empty
from melfront.portable.framing import frame_counts, keep_frames
from melfront.portable.spectrum import apply_window, remove_dc


def frame_energy(frames: Tensor, window: Tensor, plan: Plan) -> Tensor:
    """(..., win) -> (..., 1), before or after the window."""
    samples = remove_dc(frames, plan.frames) if plan.energy == "raw" else apply_window(frames, window, plan.frames)
    return samples.square().sum(-1, keepdim=True)


def with_energy_row(rows: Tensor, energy: Tensor, plan: Plan) -> Tensor:
    logs = (plan.energy_gain * energy).clamp(min=plan.energy_floor).log()
    return torch.cat([logs, rows] if plan.energy_first else [rows, logs], 1)


def without_c0(rows: Tensor, is_first: bool) -> Tensor:
    """A DCT's basis, or its result, less the row that the energy replaces."""
    return rows.narrow(-2, int(is_first), rows.shape[-2] - 1)


@torch.jit.script_if_tracing
def adjust_energy(
    features: Tensor, lengths: Tensor | None, silence: Tensor | None, span: float, scale: float, fields: PlanFields
) -> Tensor:
    """HTK's rules. A frame at the floor takes the value `silence`, if given. Then, unless `span` is negative, the
    clip's loudest frame becomes 1, and the others fall from it by at most `span`."""
    plan = named(fields)
    if is_empty(features.numel()):
        return features
    counts = None if lengths is None else frame_counts(lengths, plan.frames)
    energy = features[:, :1] if plan.energy_first else features[:, -1:]
    if silence is not None:
        energy = torch.where(energy < math.log(plan.energy_floor) + 1e-4, silence, energy)
    if span >= 0:
        energy = 1 - scale * (peak(energy, counts) - energy).clamp(max=span)
    energy = keep_frames(energy, counts)
    return torch.cat([energy, features[:, 1:]] if plan.energy_first else [features[:, :-1], energy], 1)
