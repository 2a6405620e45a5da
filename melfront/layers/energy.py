"""HTK's rules for the energy row, which apply after the kernel."""

import math

import torch
from torch import Tensor

from melfront.config.plan import PlanFields, named
from melfront.portable.capture import is_empty
from melfront.portable.compression import peak
from melfront.portable.framing import frame_counts, keep_frames


@torch.jit.script_if_tracing
def adjust_energy(
    features: Tensor, lengths: Tensor | None, silence: Tensor | None, span: float, scale: float, fields: PlanFields
) -> Tensor:
    """A frame at the floor takes the value `silence`, if given. Then, unless `span` is negative, the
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
