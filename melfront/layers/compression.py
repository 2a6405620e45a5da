"""Logarithmic compression."""

from typing import Any

import torch
from torch import Tensor

from melfront.config.cepstrum import LogConfig
from melfront.config.plan import LogFields, LogPlan, log_plan
from melfront.layers.base import Layer
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.capture import is_empty
from melfront.portable.compression import limited, logarithm
from melfront.portable.framing import keep_frames


@torch.jit.script_if_tracing
def _compress(values: Tensor, counts: Tensor | None, fields: LogFields) -> Tensor:
    plan = LogPlan(*fields)
    logs = logarithm(keep_frames(values, counts), plan)
    return logs if is_empty(logs.numel()) else keep_frames(limited(logs, counts, plan), counts)


class LogCompression(Layer):
    """(..., bands, frames) -> the same shape, in dB by default. `top_db` is measured from each item's own peak."""

    config: LogConfig
    plan: LogPlan

    def __init__(self, **options: Any) -> None:
        super().__init__(LogConfig.build(options))
        self.plan = log_plan(self.config)

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        return _compress(features, as_lengths(frame_lengths, features, 2), self.plan)

    def extra_repr(self) -> str:
        return f"log={self.config.log!r}, log_floor={self.config.log_floor:g}, top_db={self.config.top_db}"
