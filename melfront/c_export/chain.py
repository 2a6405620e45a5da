"""What the C code runs: resamplers, then the front-end, then stages that each write one frame at a time."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from melfront.c_export.front_end import FrontEndCode


class ResamplerCode(NamedTuple):
    """See `resampler` in source/resampling.c. `weights` is (phases, taps), and `taps` a multiple of 8."""

    step: int
    lead: int
    bias: int
    weights: np.ndarray

    @property
    def ratio(self) -> Fraction:
        """Outputs for each input."""
        return Fraction(len(self.weights), self.step)

    @property
    def taps(self) -> int:
        return self.weights.shape[1]


class StageCode(NamedTuple):
    """A function of source/stages/ with its settings. `stage` in source/stage.c explains the numbers."""

    file: str
    function: str
    settings_type: str
    settings: dict[str, Any]  # in the order of the structure's fields
    rows: int  # of its output
    state_floats: int = 0
    fixed: int = 0
    stride: int = 1
    multiple: int = 1
    slack: int = 0
    lag: int = 0
    warm_up: int = 0
    kept: int = 1
    needs_clip: str = ""  # the setting that keeps it from streaming, if there is one

    def count(self, frames: int) -> int:
        return self.fixed or max(frames + self.slack, 0) // (self.stride * self.multiple) * self.multiple


@dataclass
class ChainCode:
    resamplers: list[ResamplerCode] = field(default_factory=list)
    front_end: FrontEndCode = field(init=False)
    stages: list[StageCode] = field(default_factory=list)

    @property
    def row_counts(self) -> list[int]:
        """The rows after the front-end, and after each stage."""
        return [self.front_end.rows, *(stage.rows for stage in self.stages)]

    @property
    def rows(self) -> int:
        return self.row_counts[-1]

    @property
    def needs_clip(self) -> str:
        return next((stage.needs_clip for stage in self.stages if stage.needs_clip), "")

    def frame_counts(self, samples: int) -> list[int]:
        """The frames after the front-end, and after each stage."""
        for resampler in self.resamplers:
            samples = math.ceil(samples * resampler.ratio)
        counts = [self.front_end.count(samples)]
        for stage in self.stages:
            counts.append(stage.count(counts[-1]))
        return counts

    def push_limit(self) -> tuple[Fraction, int]:
        """(rate, extra): a push of n samples writes at most floor(n * rate) + extra frames.

        A step makes at most ceil(n / stride) outputs of n inputs, and then those that it had held back.
        """
        steps = [(resampler.ratio, 0) for resampler in self.resamplers]
        steps.append((Fraction(1, self.front_end.frames.hop), self.front_end.held_at_start))
        for stage in self.stages:
            held = max(stage.warm_up - 1 - stage.lag, stage.multiple - 1 - max(stage.slack, 0), 0)
            steps.append((Fraction(1, stage.stride), held))
        rate, extra = Fraction(1), Fraction(0)
        for ratio, held in steps:
            rate, extra = rate * ratio, extra * ratio + held + 1 - Fraction(1, ratio.denominator)
        return rate, math.ceil(extra)

    def flush_limit(self) -> int:
        """The most frames that a flush can write."""
        count = 0
        for resampler in self.resamplers:
            count = math.ceil((count + resampler.taps) * resampler.ratio)
        count = self.front_end.flush_limit(count)
        for stage in self.stages:
            waiting = max(stage.lag, stage.warm_up - 1, stage.multiple - 1)
            count = stage.fixed or math.ceil((count + waiting) / stage.stride)
        return count
