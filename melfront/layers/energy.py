"""The row of a front-end that holds each frame's log energy."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from melfront.config.cepstrum import EnergyConfig
from melfront.config.plan import Plan
from melfront.layers.base import FramewiseStage
from melfront.layers.inputs import as_rows, row_lengths, with_leading
from melfront.portable import chain
from melfront.portable.energy import adjust_energy, without_c0


class EnergyRow(nn.Module):
    """(..., samples) -> (..., 1, frames). It is computed from the waveform, so the other stages do not change it."""

    __jit_ignored_attributes__ = ["config"]
    plan: Plan
    silence: float | None

    def __init__(self, config: EnergyConfig, plan: Plan) -> None:
        super().__init__()
        self.config, self.plan = config, plan
        self.replaces_c0 = config.energy_position == "c0"
        self.span = -1.0 if config.energy_top_db is None else config.energy_top_db * math.log(10) / 10
        self.scale, self.silence = config.energy_scale, config.energy_silence

    def forward(self, wave: Tensor, lengths: Tensor | None, window: Tensor) -> Tensor:
        sizes = row_lengths(lengths, wave)
        rows = chain.features(as_rows(wave), sizes, window, None, None, self.plan)
        return with_leading(self.adjust(rows[:, :1] if self.plan.energy_first else rows[:, -1:], sizes), wave)

    def adjust(self, features: Tensor, lengths: Tensor | None) -> Tensor:
        """HTK's rules for silence and for the clip's loudest frame, on (batch, rows, frames) that hold the row."""
        value = self.silence
        if value is None and self.span < 0:
            return features
        silence = None if value is None else features.new_full([], value)  # a trace would save it as an int
        return adjust_energy(features, lengths, silence, self.span, self.scale, self.plan)

    def make_room(self, cepstrum: Tensor) -> Tensor:
        """The DCT's basis, or its result, less the row that the energy replaces."""
        return without_c0(cepstrum, self.plan.energy_first) if self.replaces_c0 else cepstrum

    def join(self, energy: Tensor, others: Tensor) -> Tensor:
        others = self.make_room(others)
        return torch.cat([energy, others] if self.plan.energy_first else [others, energy], -2)

    def extra_repr(self) -> str:
        return f"energy={self.config.energy!r}, position={self.config.energy_position!r}"


class EnergyBelowPeak(FramewiseStage):
    """What `energy_top_db` does to the energy row of one clip, whose features without it come in `pieces`."""

    def __init__(self, row: EnergyRow, pieces: Iterable[Tensor]) -> None:
        super().__init__(row.config)
        self.index, self.span, self.scale = 0 if row.plan.energy_first else -1, row.span, row.scale
        self.peak = max((float(piece[self.index].max()) for piece in pieces if piece.numel()), default=0.0)

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        result = features.clone()
        result[self.index] = 1 - self.scale * (self.peak - features[self.index]).clamp(max=self.span)
        return result
