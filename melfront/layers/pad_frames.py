"""A fixed number of frames, or a multiple of one."""

import torch
from torch import Tensor
from torch.nn.functional import pad
from typing_extensions import Unpack

from melfront.config.options import Backend, BackendOption, documented
from melfront.config.postprocessing import FrameCountOption, PadFramesConfig, PadFramesOptions
from melfront.kernels.ops.frame_counts import FRAME_COUNTS, CountInputs, CountPlan
from melfront.kernels.ops.frames import is_for_cuda
from melfront.kernels.ops.pad_frames import PAD_FRAMES, PadInputs, PadPlan
from melfront.layers.base import OpUse, Stage, Traits
from melfront.layers.inputs import as_features, op_counts
from melfront.layers.steps import State, Step, joined
from melfront.portable.pad_frames import pad_frames, padded_count, padded_counts


@documented(FrameCountOption, PadFramesOptions, BackendOption)
class PadFrames(Stage):
    """Cuts or pads each item to a number of frames, or to a multiple: (..., rows, frames) -> (..., rows, new frames).

    Later stages count the added frames as the item's own, unless `keep_lengths` is set.

    >>> melfront.PadFrames(multiple=4, fill=-1)(torch.tensor([[1.0, 2.0, 3.0]])).tolist()
    [[1.0, 2.0, 3.0, -1.0]]
    """

    config: PadFramesConfig
    plan: PadPlan

    def __init__(
        self, frames: int | None = None, *, backend: Backend = "auto", **options: Unpack[PadFramesOptions]
    ) -> None:
        super().__init__(config := PadFramesConfig.build({"frames": frames, **options}))
        self.frames, self.multiple, self.fill = config.frames or 0, config.multiple, config.fill
        self.keep_lengths = config.keep_lengths
        self.plan = PadPlan(self.frames, self.multiple, config.slack, self.fill, fill_batch=self.keep_lengths)
        self.backend = backend

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = op_counts(frame_lengths, features)
        if self._op_key is not None:
            return torch.ops.melfront.pad_frames(features, counts, self._op_key, "auto")
        if not torch.jit.is_scripting():
            return PAD_FRAMES(self.backend, PadInputs(features, counts), self.plan)
        return pad_frames(features, counts, *self.plan)

    def op_use(self) -> OpUse:
        return OpUse(PAD_FRAMES, self.plan)

    def output_frames(self, counts: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if is_for_cuda(self.backend, counts):
                rule = CountPlan(self.plan.slack, self.multiple, 0, self.multiple, self.frames or -1, self.keep_lengths)
                return FRAME_COUNTS(self.backend, CountInputs(counts), rule)
        padded = padded_counts(counts, self.frames, self.multiple, self.plan.slack)
        return torch.minimum(counts, padded) if self.keep_lengths else padded

    def traits(self) -> Traits:
        return Traits(
            pads_to=max(self.frames, self.multiple - 1),
            cuts_to=self.frames or None,
            hides_padding=self.keep_lengths,
            gives_negative=self.fill < 0,
        )

    def streaming_step(self) -> Step:
        return PaddingStep(self.config)

    def extra_repr(self) -> str:
        size = f"frames={self.frames}" if self.frames else f"multiple={self.multiple}"
        return f"{size}, fill={self.fill:g}"


class PaddingStep(Step):
    """Frames pass as soon as they are sure not to be cut, and the fill follows the last."""

    def __init__(self, config: PadFramesConfig) -> None:
        super().__init__(lag=config.multiple - 1 if config.round_down else 0)
        self.fixed, self.multiple, self.slack, self.fill = (
            config.frames or 0,
            config.multiple,
            config.slack,
            config.fill,
        )

    def inputs_for_first(self, outputs: int) -> int:
        group = self.lag + 1
        return -(-outputs // group) * group

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        kept, done = joined(state, chunk), state.done
        seen = done + kept.shape[-1]
        ready = padded_count(seen, self.fixed, self.multiple, self.slack)
        if not final:
            ready = min(ready, seen)
        frames = pad(kept[..., : ready - done], [0, max(ready - seen, 0)], value=self.fill)
        return frames, State(kept[..., :0] if self.fixed > 0 else kept[..., ready - done :], ready, ready)
