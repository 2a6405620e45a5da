"""Features of a signal that arrives in chunks.

A stage with context keeps a short stretch of its input, runs its ordinary layer on that, and passes on the
frames that the stretch's cut ends cannot have touched. The signal's true start and end are thus the layer's
own, and no rule about framing or edges is written a second time.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from melfront.config.plan import FramePlan, without_duration
from melfront.layers.cmvn import CMVN
from melfront.layers.compression import LogCompression
from melfront.layers.dct import DCT
from melfront.layers.deltas import Deltas
from melfront.layers.front_end import FrontEnd
from melfront.layers.inputs import as_waveform
from melfront.layers.pad_frames import PadFrames
from melfront.layers.pcen import PCEN
from melfront.layers.pipeline import split_stages
from melfront.layers.stack_frames import StackFrames
from melfront.portable.framing import frame_count
from melfront.portable.pad_frames import padded_count

# What a stage keeps: a tensor, the frame at which that starts (-1 before any input), and the frames passed on.
State = tuple[Tensor, int, int]


def _joined(state: State, chunk: Tensor) -> Tensor:
    if state[1] < 0:
        return chunk.clone()  # the caller may fill its buffer anew
    if state[0].shape[:-1] != chunk.shape[:-1]:
        raise ValueError(
            f"this chunk is {list(chunk.shape)}, but the stream began as {list(state[0].shape[:-1])} + time"
        )
    return torch.cat([state[0], chunk], -1)


class _Stage(nn.Module):
    """Its output frame u is complete with input frame u * stride + lag, once there have been `warm_up` of those."""

    def __init__(self, lag: int = 0, warm_up: int = 0, stride: int = 1) -> None:
        super().__init__()
        self.lag, self.warm_up, self.stride = lag, warm_up, stride


class _Framing(_Stage):
    plan: FramePlan

    def __init__(self, front_end: FrontEnd) -> None:
        super().__init__()
        self.front_end, self.n_features = front_end, front_end.n_features
        self.plan, self.duration = without_duration(front_end.plan).frames, front_end.plan.frames.duration
        plan, mirrored = self.plan, self.plan.pad_mode != "constant"
        self.need = max(plan.win - plan.lead, plan.hop - plan.slack)  # samples until frame 0 is complete
        self.first_need = plan.lead - 2 * plan.pad + (plan.pad_mode == "reflect") if mirrored else 0
        # Frames' worth of samples to keep: the lead, one for pre-emphasis, and what the end may mirror.
        overhang = plan.win + max(plan.slack - plan.hop - plan.lead, 0)
        self.history = (max(plan.lead, 0) + 1 + mirrored * overhang) // plan.hop + 1

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        origin, done, hop = max(state[1], 0), state[2], self.plan.hop
        position = origin * hop + state[0].shape[-1]
        chunk = as_waveform(self.front_end.stft.prepare(chunk, None, position))
        if self.duration > 0:  # the signal ends there: it is cut, or silence follows its last chunk
            missing = self.duration - position - chunk.shape[-1]
            final = final or missing <= 0
            chunk = pad(chunk, [0, missing]) if final else chunk
        kept = _joined(state, chunk)
        seen = origin * hop + kept.shape[-1]
        ready = frame_count(seen, self.plan)
        if not final:
            ready = min(ready, (seen - self.need) // hop + 1) if seen >= self.first_need else 0
        if ready <= done:
            return kept.new_empty(list(kept.shape[:-1]) + [self.n_features, 0]), (kept, origin, done)
        frames = self.front_end.excerpt(kept).narrow(-1, done - origin, ready - done)
        cut = max(min(ready, seen // hop) - self.history - origin, 0)
        return frames, (kept.narrow(-1, cut * hop, kept.shape[-1] - cut * hop), origin + cut, ready)


class _WithContext(_Stage):
    """A layer whose input reaches `history` of its output frames back."""

    def __init__(self, layer: nn.Module, history: int = 0, lag: int = 0, warm_up: int = 0, stride: int = 1) -> None:
        super().__init__(lag, warm_up, stride)
        self.layer, self.history = layer, history

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        kept, origin, done, stride = _joined(state, chunk), max(state[1], 0), state[2], self.stride
        if final:
            frames = self.layer(kept)[..., done - origin :]
            return frames, (kept, origin, done + frames.shape[-1])
        seen = origin * stride + kept.shape[-1]
        ready = (seen - self.lag - 1) // stride + 1 if seen >= self.warm_up else 0
        if ready <= done:
            return self.layer(kept[..., :0]), (kept, origin, done)
        cut = max(min(ready - self.history, seen // stride) - origin, 0)
        return self.layer(kept)[..., done - origin : ready - origin], (kept[..., cut * stride :], origin + cut, ready)


class _Padding(_Stage):
    """Frames pass as soon as they are sure not to be cut, and the fill follows the last."""

    def __init__(self, layer: PadFrames) -> None:
        super().__init__(lag=layer.multiple - 1 if layer.config.round_down else 0)
        self.fixed, self.multiple, self.slack, self.fill = layer.frames, layer.multiple, layer.config.slack, layer.fill

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        kept, done = _joined(state, chunk), state[2]
        seen = done + kept.shape[-1]
        ready = padded_count(seen, self.fixed, self.multiple, self.slack)
        if not final:
            ready = min(ready, seen)
        frames = pad(kept[..., : ready - done], [0, max(ready - seen, 0)], value=self.fill)
        return frames, (kept[..., :0] if self.fixed > 0 else kept[..., ready - done :], ready, ready)


class _Smoothing(_Stage):
    def __init__(self, layer: PCEN) -> None:
        super().__init__()
        self.layer = layer

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        result, level = self.layer.resume(chunk, state[0] if state[1] >= 0 else None)
        return result, (level, 0, 0)


def _refuse(setting: str, way_out: str) -> None:
    raise ValueError(f"{setting} needs the whole clip, so it cannot stream: {way_out}")


def _streamed(layer: nn.Module) -> _Stage:
    if isinstance(layer, FrontEnd | LogCompression):
        if (layer.plan.log if isinstance(layer, FrontEnd) else layer.plan).has_top_db:
            _refuse("top_db", "build the layer with top_db=None")
        if isinstance(layer, FrontEnd) and layer.config.energy.energy and layer.config.energy.energy_top_db is not None:
            _refuse("energy_top_db (HTK's ENORMALISE)", "build the layer with energy_top_db=None")
        return _Framing(layer) if isinstance(layer, FrontEnd) else _WithContext(layer)
    if isinstance(layer, Deltas):
        return _WithContext(layer, layer.order * layer.window, layer.order * layer.window)
    if isinstance(layer, StackFrames):
        history = -(-layer.left // layer.stride)
        return _WithContext(layer, history, lag=layer.size - 1 - layer.left, stride=layer.stride)
    if isinstance(layer, PadFrames):
        return _Padding(layer)
    if isinstance(layer, CMVN) and layer.config.mean is None:
        if not layer.window:
            _refuse("CMVN over the utterance", "give it a sliding window, or a corpus's mean and std")
        if layer.center:
            return _WithContext(layer, layer.window, (layer.window - 1) // 2, layer.window)
        return _WithContext(layer, max(layer.window, layer.min_window), 0, layer.min_window)
    if isinstance(layer, PCEN):
        return _Smoothing(layer)
    if isinstance(layer, DCT | CMVN | nn.Dropout | nn.Identity):
        return _WithContext(layer)
    raise TypeError(f"{type(layer).__name__} cannot stream: apply it to the frames that the stream returns")


class StreamStep(nn.Module):
    """One step of a stream, with its state in the open, for torch.jit.script.

    >>> state = step.initial_state()
    >>> frames, state = step(chunk, state)          # for each chunk
    >>> frames, state = step(chunk, state, True)    # for the last, which may be empty

    `latency` is the number of samples, from a window's first, that must arrive before its frame comes out.
    `first_frame_at` is the number of samples before any does.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        front_end, later = split_stages(module)
        framing = _streamed(front_end)
        assert isinstance(framing, _Framing)
        stages = [framing, *map(_streamed, later)]
        self.stages = nn.ModuleList(stages)
        hop, frames, lag = framing.plan.hop, 1, 0  # the last two in the front-end's frames, once the loop is done
        for stage in reversed(stages):
            frames = max((frames - 1) * stage.stride + 1 + stage.lag, stage.warm_up)
            lag = lag * stage.stride + stage.lag
        self.latency = framing.need + framing.plan.lead + hop * lag
        self.first_frame_at = max(framing.need + (frames - 1) * hop, framing.first_need, 1)

    @torch.jit.export
    def initial_state(self) -> list[State]:
        return [(torch.empty(0), -1, 0) for _ in range(len(self.stages))]

    def forward(self, chunk: Tensor, state: list[State], final: bool = False) -> tuple[Tensor, list[State]]:
        after: list[State] = []
        for index, stage in enumerate(self.stages):
            chunk, kept = stage.forward(chunk, state[index], final)
            after.append((kept[0].detach() if kept[0].requires_grad else kept[0], kept[1], kept[2]))
        return chunk, after


class Stream:
    """Push chunks of (..., samples); get the offline frames, (..., rows, new frames), as each is complete.

    `module` is a front-end or a Pipeline. No gradients are kept, and memory stays constant.
    """

    def __init__(self, module: nn.Module) -> None:
        self.step = StreamStep(module)
        self._front_end = split_stages(module)[0]
        self.reset()

    @property
    def latency(self) -> int:
        """Samples, from a window's first, that must arrive before its frame comes out."""
        return self.step.latency

    def reset(self) -> None:
        """Forget the signal so far."""
        self._state = self.step.initial_state()

    def push(self, chunk: Tensor) -> Tensor:
        """Take the next samples, and return the frames that they complete."""
        with torch.set_grad_enabled(False):
            frames, self._state = self.step.forward(chunk, self._state)
        return frames

    def flush(self) -> Tensor:
        """End the signal, and return its remaining frames. The next push starts a new one."""
        kept, origin, _ = self._state[0]
        with torch.no_grad():
            frames, _ = self.step.forward(
                (kept if origin >= 0 else self._front_end.stft.window)[..., :0], self._state, True
            )
        self.reset()
        return frames
