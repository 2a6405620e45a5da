"""How a layer works on a signal that arrives in chunks. Each layer's `streaming_step` returns one of these.

A layer with context keeps a short stretch of its input, runs its ordinary `forward` on that, and passes on the frames
that the stretch's cut ends cannot have touched. The signal's true start and end are thus the layer's own, and no rule
about framing or edges is written a second time.
"""

from typing import NamedTuple, NoReturn

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from melfront.config.plan import FramePlan
from melfront.layers.inputs import as_waveform
from melfront.portable.framing import frame_count


class State(NamedTuple):
    kept: Tensor  # the input that is still needed
    origin: int  # the output frame at which `kept` starts, or -1 before any input
    done: int  # how many output frames have been passed on


def joined(state: State, chunk: Tensor) -> Tensor:
    """The input that was kept, and then the chunk."""
    if state.origin < 0:
        return chunk.clone()  # the caller may fill its buffer anew
    if state.kept.shape[:-1] != chunk.shape[:-1]:
        began = list(state.kept.shape[:-1])
        raise ValueError(f"this chunk is {list(chunk.shape)}, but the stream began as {began} + time")
    return torch.cat([state.kept, chunk], -1)


def refuse_to_stream(setting: str, way_out: str) -> NoReturn:
    raise ValueError(f"{setting} needs the whole clip, so it cannot stream: {way_out}")


class Step(nn.Module):
    """`forward(chunk, state, final)` returns the new output and the new state. `final` marks the last chunk.

    Output frame u is complete with input frame u * stride + lag, once there have been `warm_up` input frames.
    """

    def __init__(self, lag: int = 0, warm_up: int = 0, stride: int = 1) -> None:
        super().__init__()
        self.lag, self.warm_up, self.stride = lag, warm_up, stride

    def span(self, outputs: int) -> int:
        """The most input that so many outputs wait for, in the middle of a signal."""
        return (outputs - 1) * self.stride + 1 + self.lag

    def inputs_for_first(self, outputs: int) -> int:
        """How much input must arrive before the first so many outputs are complete."""
        return max((outputs - 1) * self.stride + 1 + self.lag, self.warm_up, 1)


class ContextStep(Step):
    """For a layer whose output frame needs the input of `history` output frames before it, and `lag` frames after."""

    def __init__(self, layer: nn.Module, history: int = 0, lag: int = 0, warm_up: int = 0, stride: int = 1) -> None:
        super().__init__(lag, warm_up, stride)
        self.layer, self.history = layer, history

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        kept, origin, done, stride = joined(state, chunk), max(state.origin, 0), state.done, self.stride
        if final:
            frames = self.layer(kept)[..., done - origin :]
            return frames, State(kept, origin, done + frames.shape[-1])
        seen = origin * stride + kept.shape[-1]
        ready = (seen - self.lag - 1) // stride + 1 if seen >= self.warm_up else 0
        if ready <= done:
            return self.layer(kept[..., :0]), State(kept, origin, done)
        frames = self.layer(kept).narrow(-1, done - origin, ready - done)
        cut = max(min(ready - self.history, seen // stride) - origin, 0)
        return frames, State(kept.narrow(-1, cut * stride, kept.shape[-1] - cut * stride), origin + cut, ready)


class FramingStep(Step):
    """For a layer that makes frames of samples.

    Dither and `duration` belong to the whole signal, so `stft` applies the one as the samples arrive, and this step the
    other. `layer` has neither.
    """

    plan: FramePlan

    def __init__(self, layer: nn.Module, stft: nn.Module, plan: FramePlan, rows: int, is_complex: bool = False) -> None:
        is_mirrored = plan.pad_mode != "constant"
        super().__init__(
            lag=max(plan.win - plan.lead, plan.hop - plan.slack) - 1,
            warm_up=plan.lead - 2 * plan.pad + (plan.pad_mode == "reflect") if is_mirrored else 0,
            stride=plan.hop,
        )
        self.layer, self.stft, self.rows, self.is_complex = layer, stft, rows, is_complex
        self.plan, self.duration = plan._replace(duration=0), plan.duration
        # Frames' worth of samples to keep: the lead, one for pre-emphasis, and what the end may mirror.
        overhang = plan.win + max(plan.slack - plan.hop - plan.lead, 0)
        self.history = (max(plan.lead, 0) + 1 + is_mirrored * overhang) // plan.hop + 1

    def span(self, outputs: int) -> int:
        return super().span(outputs) + self.plan.lead

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        origin, done, hop = max(state.origin, 0), state.done, self.stride
        position = origin * hop + state.kept.shape[-1]
        chunk = as_waveform(self.stft.prepare(chunk, None, position))  # type: ignore[operator]
        if self.duration > 0:  # the signal ends there: it is cut, or silence follows its last chunk
            missing = self.duration - position - chunk.shape[-1]
            final = final or missing <= 0
            chunk = pad(chunk, [0, missing]) if final else chunk
        kept = joined(state, chunk)
        seen = origin * hop + kept.shape[-1]
        ready = frame_count(seen, self.plan)
        if not final:
            ready = min(ready, (seen - self.lag - 1) // hop + 1) if seen >= self.warm_up else 0
        if ready <= done:
            nothing = kept.new_empty(list(kept.shape[:-1]) + [self.rows, 0])
            return torch.complex(nothing, nothing) if self.is_complex else nothing, State(kept, origin, done)
        frames = self.layer.forward(kept).narrow(-1, done - origin, ready - done)
        cut = max(min(ready, seen // hop) - self.history - origin, 0)
        return frames, State(kept.narrow(-1, cut * hop, kept.shape[-1] - cut * hop), origin + cut, ready)
