"""Logarithmic compression."""

from collections.abc import Callable, Iterator

from torch import Tensor
from typing_extensions import Unpack

from melfront.config.cepstrum import LogConfig, LogOptions
from melfront.config.options import Backend, BackendOption, documented
from melfront.config.plan import LogPlan, log_plan
from melfront.layers.base import FramewiseStage, Traits
from melfront.layers.inputs import as_features, as_lengths
from melfront.layers.steps import Step, refuse_to_stream
from melfront.portable.cepstrum import compress
from melfront.portable.framing import keep_frames


@documented(LogOptions, BackendOption)
class LogCompression(FramewiseStage):
    """The logarithm, in dB by default: (..., bands, frames) -> the same shape. `top_db` is from each item's peak.

    >>> melfront.LogCompression(top_db=30)(torch.tensor([[100.0, 1.0, 0.0]])).round().int().tolist()
    [[20, 0, -10]]
    """

    config: LogConfig
    plan: LogPlan

    def __init__(self, *, backend: Backend = "auto", **options: Unpack[LogOptions]) -> None:
        super().__init__(LogConfig.build(options))
        self.plan, self.backend = log_plan(self.config), backend

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        return keep_frames(compress(keep_frames(features, counts), counts, self.plan), counts)

    def traits(self) -> Traits:
        return Traits(gives_negative=True)

    def streaming_step(self) -> Step:
        if self.plan.has_top_db:
            refuse_to_stream("top_db", "build the layer with top_db=None")
        return super().streaming_step()

    def fixed_for_clip(self, read: Callable[[], Iterator[Tensor]]) -> "LogCompression":
        """`top_db` below a known peak is a floor."""
        config = self.config
        if config.top_db is None:
            return self
        peak = max((float(piece.max()) for piece in read() if piece.numel()), default=0.0)
        floor = max(config.log_floor, (peak + config.log_offset) * 10 ** (-config.top_db / 10))
        return LogCompression(**config.replace(top_db=None, log_floor=min(floor, 1e30)).options())

    def extra_repr(self) -> str:
        return f"log={self.config.log!r}, log_floor={self.config.log_floor:g}, top_db={self.config.top_db}"
