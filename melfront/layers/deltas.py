"""Time derivatives by regression."""

import torch
from torch import Tensor

from melfront.config.options import Backend, BackendOption, documented
from melfront.config.postprocessing import DeltasConfig, DeltasOptions, DeltaStyle
from melfront.kernels.ops.deltas import DELTAS, DeltasInputs, DeltasPlan
from melfront.layers.base import OpUse, Stage, Traits
from melfront.layers.inputs import as_features, op_counts
from melfront.layers.steps import ContextStep, Step
from melfront.portable.deltas import append_deltas


@documented(DeltasOptions, BackendOption)
class Deltas(Stage):
    """Appends time derivatives to the features: (..., rows, frames) -> (..., rows * (order + 1), frames).

    The input comes first, then its deltas, and then the deltas of those.

    >>> melfront.Deltas(order=1, window=1)(torch.tensor([[0.0, 2.0, 4.0, 6.0]])).tolist()
    [[0.0, 2.0, 4.0, 6.0], [1.0, 2.0, 2.0, 1.0]]
    """

    config: DeltasConfig
    plan: DeltasPlan

    def __init__(
        self, order: int = 2, window: int = 2, style: DeltaStyle = "htk", *, backend: Backend = "auto"
    ) -> None:
        super().__init__(DeltasConfig(order=order, window=window, style=style))
        self.order, self.window, self.style = self.config.order, self.config.window, self.config.style
        self.plan = DeltasPlan(self.order, self.window, repeat_once=self.style == "kaldi")
        self.backend = backend

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = op_counts(frame_lengths, features)
        if self._op_key is not None:
            return torch.ops.melfront.deltas(features, counts, self._op_key, "auto")
        if not torch.jit.is_scripting():
            return DELTAS(self.backend, DeltasInputs(features, counts), self.plan)
        return append_deltas(features, counts, *self.plan)

    def op_use(self) -> OpUse:
        return OpUse(DELTAS, self.plan)

    def output_rows(self, rows: int) -> int:
        return rows * (self.order + 1)

    def traits(self) -> Traits:
        return Traits(derivatives=self.order, gives_negative=True)

    def streaming_step(self) -> Step:
        reach = self.order * self.window
        return ContextStep(self, history=reach, lag=reach)

    def extra_repr(self) -> str:
        return f"order={self.order}, window={self.window}, style={self.style!r}"
