"""Logarithmic compression."""

from torch import Tensor
from typing_extensions import Unpack

from melfront.config.cepstrum import LogConfig, LogOptions
from melfront.config.options import documented
from melfront.config.plan import LogPlan, log_plan
from melfront.layers.base import Layer
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.cepstrum import compress
from melfront.portable.framing import keep_frames


@documented(LogOptions)
class LogCompression(Layer):
    """(..., bands, frames) -> the same shape, in dB by default. `top_db` is measured from each item's own peak."""

    config: LogConfig
    plan: LogPlan

    def __init__(self, **options: Unpack[LogOptions]) -> None:
        super().__init__(LogConfig.build(options))
        self.plan = log_plan(self.config)

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        return keep_frames(compress(keep_frames(features, counts), counts, self.plan), counts)

    def extra_repr(self) -> str:
        return f"log={self.config.log!r}, log_floor={self.config.log_floor:g}, top_db={self.config.top_db}"
