"""A stream's step as one graph, with no branch, and with no size that depends on a value before the last slice.

Each stage hands on its new outputs at the front of a tensor whose width follows from the chunk's. It keeps a fixed
number of its latest inputs, and calls its layer on those and the new ones, with a length. The edges of the signal are
thus the layer's own, as in `Stream`. Every count follows from the number of inputs so far, so one counter serves all.

Time is the last axis throughout. Between stages, a complex spectrum is (batch, bins, 2, frames).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from melfront.layers.compat.adapter import Adapter
from melfront.layers.istft import SynthesisStep
from melfront.layers.pad_frames import PaddingStep, PadFrames
from melfront.layers.pcen import SmoothingStep
from melfront.layers.resample import ResamplingStep
from melfront.layers.steps import ContextStep, FramingStep, Step
from melfront.portable.framing import frame_counts, within
from melfront.portable.pad_frames import padded_counts
from melfront.streaming import StreamStep


class Piece(NamedTuple):
    """The part of a signal from `start` to `stop`, which are int64 (1,). What follows it in `values` is padding."""

    values: Tensor
    start: Tensor
    stop: Tensor


def _columns(values: Tensor, first: Tensor, width: int) -> Tensor:
    """So many columns from `first` on. One that does not exist is padding, for which the nearest will do."""
    index = first + torch.arange(width, device=values.device)
    return values.index_select(-1, index.clamp(0, values.shape[-1] - 1))


class _Framewise(nn.Module):
    """A stage that needs no other frame. Every stage has this `forward`, and keeps `capacity` columns of state."""

    capacity = 0

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer: Any = layer

    def forward(self, piece: Piece, kept: Tensor, final: Tensor) -> tuple[Piece, Tensor]:
        return piece._replace(values=self.layer(piece.values)), kept


class _Dither(_Framewise):
    def forward(self, piece: Piece, kept: Tensor, final: Tensor) -> tuple[Piece, Tensor]:
        return piece._replace(values=self.layer.prepare(piece.values, None, 0)), kept


class _Smoothing(_Framewise):
    capacity = 1

    def forward(self, piece: Piece, kept: Tensor, final: Tensor) -> tuple[Piece, Tensor]:
        level = torch.where(piece.start > 0, kept, 1.0)  # the smoother starts at 1, and a state at 0
        values, levels = self.layer.with_levels(piece.values, level)
        return piece._replace(values=values), _columns(levels, piece.stop - piece.start, 1)


class _Stretch(nn.Module):
    """A stage that runs its layer on a stretch of the signal. As it stands, it serves a `ContextStep`.

    A period of `inputs` inputs makes `outputs` outputs, and the stretch starts at a whole period. The first n inputs
    complete (n * outputs - delay) // inputs outputs. An output needs the input of `history` outputs before it.
    """

    def __init__(self, step: Step, inputs: int, outputs: int, delay: int, history: int) -> None:
        super().__init__()
        self.step: Any = step
        self.inputs, self.outputs, self.delay, self.history = inputs, outputs, delay, history

        # Once the stretch has left the signal's start, the counts repeat, so a few periods show the worst case.
        periods = history // outputs + 3
        seen = torch.arange(step.inputs_for_first(periods * outputs) + periods * inputs, device="cpu")
        ready = self._ready(seen)
        longest = int((seen - self._first_period(seen, ready) * inputs).max())
        self.capacity = max(longest, step.inputs_for_first(2))  # the layer always has some output to choose from
        ahead, behind = self._total(seen) * inputs - seen * outputs, seen * outputs - ready * inputs
        self.spare = int(ahead.max() + behind.max()) // inputs + 2  # outputs that a piece may have beyond its share

    def _total(self, seen: Tensor) -> Tensor:
        """The outputs of a signal that ends here."""
        return self.step.layer.frame_lengths(seen)

    def _ready(self, seen: Tensor) -> Tensor:
        """The outputs that are complete, in a signal that goes on."""
        complete = (seen * self.outputs - self.delay).clamp(min=0) // self.inputs
        return torch.where(seen >= self.step.warm_up, torch.minimum(complete, self._total(seen)), 0)

    def _first_period(self, seen: Tensor, done: Tensor) -> Tensor:
        return (torch.minimum(done, seen * self.outputs // self.inputs) - self.history).clamp(min=0) // self.outputs

    def _compute(self, stretch: Tensor, lengths: Tensor) -> Tensor:
        return self.step.layer(stretch, lengths)

    def forward(self, piece: Piece, kept: Tensor, final: Tensor) -> tuple[Piece, Tensor]:
        values, start, stop = piece
        done, ready = self._ready(start), torch.where(final, self._total(stop), self._ready(stop))
        period = self._first_period(start, done)
        first, joined = period * self.inputs, torch.cat([kept, values], -1)
        stretch = _columns(joined, first - start + self.capacity, joined.shape[-1])
        result = self._compute(stretch, (stop - first).expand(values.shape[0]))
        width = values.shape[-1] * self.outputs // self.inputs + self.spare
        new = _columns(result, done - period * self.outputs, width)
        return Piece(new, done, ready), _columns(joined, stop - start, self.capacity)


class _Framing(_Stretch):
    def __init__(self, step: FramingStep) -> None:
        super().__init__(step, step.stride, 1, step.lag + 1 - step.stride, step.history)

    def _total(self, seen: Tensor) -> Tensor:
        return frame_counts(seen, self.step.plan)

    def _ready(self, seen: Tensor) -> Tensor:
        ready = super()._ready(seen)
        return torch.where(seen >= self.step.duration, self._total(seen), ready) if self.step.duration else ready

    def _compute(self, stretch: Tensor, lengths: Tensor) -> Tensor:
        frames = self.step.layer(stretch, lengths)
        return torch.view_as_real(frames).transpose(2, 3) if self.step.is_complex else frames


class _Synthesis(_Stretch):
    def __init__(self, step: SynthesisStep) -> None:
        plan = step.plan
        super().__init__(step, 1, plan.hop, step.held_back, max(plan.win - plan.lead - plan.hop, 0))

    def _total(self, seen: Tensor) -> Tensor:
        return torch.where(seen > 0, (seen * self.outputs - self.step.plan.slack).clamp(min=0), 0)

    def _compute(self, stretch: Tensor, lengths: Tensor) -> Tensor:
        return self.step.layer(stretch.transpose(2, 3), self._total(lengths))


class _Padding(_Stretch):
    def __init__(self, step: Step) -> None:
        super().__init__(step, 1, 1, 0, 0)

    def _total(self, seen: Tensor) -> Tensor:
        return padded_counts(seen, self.step.fixed, self.step.multiple, self.step.slack)

    def _ready(self, seen: Tensor) -> Tensor:
        return torch.minimum(seen, self._total(seen))

    def _compute(self, stretch: Tensor, lengths: Tensor) -> Tensor:
        filled = torch.where(within(lengths[:1], stretch.shape[-1]), stretch, self.step.fill)
        return pad(filled, [0, 1], value=self.step.fill)  # the last column stands in for all later ones


def _context_stages(step: ContextStep) -> list[nn.Module]:
    if (step.history, step.lag, step.warm_up, step.stride) == (0, 0, 0, 1):
        return [_Framewise(step.layer)]
    if not (hasattr(step.layer, "frame_lengths") and Adapter(step.layer).takes_lengths):
        raise TypeError(
            f"{type(step.layer).__name__} cannot stream in ONNX: it reads neighbouring frames, so it must be a Stage "
            "whose forward takes frame_lengths"
        )
    return [_Stretch(step, step.stride, 1, step.lag + 1 - step.stride, step.history)]


def _framing_stages(step: FramingStep) -> list[nn.Module]:
    to_duration = [_Padding(PadFrames(step.duration).streaming_step())] if step.duration else []
    return [_Dither(step.stft), *to_duration, _Framing(step)]


def _resampling_stages(step: ResamplingStep) -> list[nn.Module]:
    inputs, outputs, taps, lead, bias, _ = step.filter
    delay = (taps - lead - 1) * outputs + bias + 1 - inputs
    return [_Stretch(step, inputs, outputs, delay, -(-lead * outputs // inputs))]


# By the exact class, since a subclass may have another `forward`.
_STAGES: dict[type, Callable[[Any], list[nn.Module]]] = {
    ContextStep: _context_stages,
    FramingStep: _framing_stages,
    ResamplingStep: _resampling_stages,
    SynthesisStep: lambda step: [_Synthesis(step)],
    PaddingStep: lambda step: [_Padding(step)],
    SmoothingStep: lambda step: [_Smoothing(step.layer)],
}


def _stages_of(step: nn.Module) -> list[nn.Module]:
    if type(step) not in _STAGES:
        raise TypeError(
            f"{type(step).__name__} is not one of melfront's streaming steps, and has no ONNX form: script the "
            "StreamStep, or export the stages before this one"
        )
    return _STAGES[type(step)](step)


class TensorStep(nn.Module):
    """(chunk, state, position, final) -> (output, next state, next position), for a `StreamStep` on the CPU.

    `state` is float32 (batch, state_size), `position` int64 (1,) and `final` bool (1,). A signal starts from zeros,
    and a final call returns them. A complex chunk or output is real, with a last axis of two.
    """

    def __init__(self, step: StreamStep) -> None:
        super().__init__()
        self.stages = nn.ModuleList(stage for part in step.stages for stage in _stages_of(part))
        first: Any = step.stages[0]
        self.takes_spectrum = isinstance(first, SynthesisStep)
        self.chunk_rows = (first.plan.n_fft // 2 + 1, 2) if self.takes_spectrum else ()

        self.state_shapes: list[tuple[int, ...]] = []  # of one item, for each stage
        zero = torch.zeros(1, dtype=torch.long, device="cpu")
        piece = Piece(torch.zeros(1, *self.chunk_rows, 1, device="cpu"), zero, zero)
        for stage in self.stages:
            self.state_shapes.append((*piece.values.shape[1:-1], stage.capacity))  # type: ignore[arg-type]
            piece, _ = stage(piece, piece.values.new_zeros(1, *self.state_shapes[-1]), zero.bool())
        self.state_size = sum(map(math.prod, self.state_shapes))

    def zeros(self, batch: int, width: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The inputs of a first call, with a silent chunk."""
        chunk = torch.zeros(batch, *self.chunk_rows[:1], width, *self.chunk_rows[1:], device="cpu")
        position, final = chunk.new_zeros(1, dtype=torch.long), chunk.new_zeros(1, dtype=torch.bool)
        return chunk, chunk.new_zeros(batch, self.state_size), position, final

    def forward(self, chunk: Tensor, state: Tensor, position: Tensor, final: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = chunk.transpose(2, 3) if self.takes_spectrum else chunk
        stop = position + values.shape[-1]
        piece, parts, offset = Piece(values, position, stop), [], 0
        for stage, shape in zip(self.stages, self.state_shapes):
            if size := math.prod(shape):
                piece, kept = stage(piece, state[:, offset : offset + size].reshape(-1, *shape), final)
                parts.append(kept.flatten(1))
                offset += size
            else:
                piece, _ = stage(piece, state, final)
        count: Any = (piece.stop - piece.start).item()
        torch._check(count >= 0)
        output = piece.values.index_select(-1, torch.arange(count, device=chunk.device))
        next_state = torch.where(final, 0.0, torch.cat(parts, 1) if parts else state)
        return output.transpose(2, 3) if output.dim() == 4 else output, next_state, torch.where(final, 0, stop)
