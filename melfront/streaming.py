"""Features of a signal that arrives in chunks.

A stage with context keeps a short stretch of its input, runs its ordinary layer on that, and passes on the
frames that the stretch's cut ends cannot have touched. The signal's true start and end are thus the layer's
own, and no rule about framing or edges is written a second time.
"""

import torch
from torch import Tensor, nn

from melfront.config.plan import FramePlan
from melfront.layers.cmvn import CMVN
from melfront.layers.compression import LogCompression
from melfront.layers.dct import DCT
from melfront.layers.deltas import Deltas
from melfront.layers.front_end import FrontEnd
from melfront.layers.inputs import as_waveform
from melfront.layers.pcen import PCEN
from melfront.layers.pipeline import split_stages
from melfront.portable.framing import frame_count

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


class _Framing(nn.Module):
    plan: FramePlan

    def __init__(self, front_end: FrontEnd) -> None:
        super().__init__()
        self.front_end, self.plan, self.n_features = front_end, front_end.plan.frames, front_end.n_features
        plan, mirrored = self.plan, self.plan.pad_mode != "constant"
        self.need = max(plan.win - plan.lead, plan.hop - plan.slack)  # samples until frame 0 is complete
        self.first_need = plan.lead - 2 * plan.pad + (plan.pad_mode == "reflect") if mirrored else 0
        # Frames' worth of samples to keep: the lead, one for pre-emphasis, and what the end may mirror.
        self.history = max(plan.lead + 1 + mirrored * plan.win, 0) // plan.hop + 1
        self.lag, self.warm_up = 0, 0

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        kept, origin, done, hop = _joined(state, as_waveform(chunk)), max(state[1], 0), state[2], self.plan.hop
        seen = origin * hop + kept.shape[-1]
        ready = frame_count(seen, self.plan)
        if not final:
            ready = min(ready, (seen - self.need) // hop + 1) if seen >= self.first_need else 0
        if ready <= done:
            return kept.new_empty(list(kept.shape[:-1]) + [self.n_features, 0]), (kept, origin, done)
        frames = self.front_end._features(kept, None, origin * hop).narrow(-1, done - origin, ready - done)
        cut = max(min(ready, seen // hop) - self.history - origin, 0)
        return frames, (kept.narrow(-1, cut * hop, kept.shape[-1] - cut * hop), origin + cut, ready)


class _WithContext(nn.Module):
    """A layer that looks `history` frames back and `lag` ahead, and needs `warm_up` frames to start."""

    def __init__(self, layer: nn.Module, history: int, lag: int, warm_up: int) -> None:
        super().__init__()
        self.layer, self.history, self.lag, self.warm_up = layer, history, lag, warm_up

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        kept, origin, done = _joined(state, chunk), max(state[1], 0), state[2]
        seen = origin + kept.shape[-1]
        ready = seen if final else (seen - self.lag if seen >= self.warm_up else 0)
        if ready <= done:
            return self.layer(kept[..., :0]), (kept, origin, done)
        cut = max(ready - self.history - origin, 0)
        return self.layer(kept)[..., done - origin : ready - origin], (kept[..., cut:], origin + cut, ready)


class _Smoothing(nn.Module):
    def __init__(self, layer: PCEN) -> None:
        super().__init__()
        self.layer, self.lag, self.warm_up = layer, 0, 0

    def forward(self, chunk: Tensor, state: State, final: bool) -> tuple[Tensor, State]:
        result, level = self.layer._normalise(chunk, state[0] if state[1] >= 0 else None)
        return result, (level, 0, 0)


def _refuse(setting: str, way_out: str) -> None:
    raise ValueError(f"{setting} needs the whole clip, so it cannot stream: {way_out}")


def _streamed(layer: nn.Module) -> nn.Module:
    if isinstance(layer, FrontEnd | LogCompression):
        if (layer.plan.log if isinstance(layer, FrontEnd) else layer.plan).span >= 0:
            _refuse("top_db", "build the layer with top_db=None")
        if isinstance(layer, FrontEnd) and layer._energy_span >= 0:
            _refuse("energy_top_db (HTK's ENORMALISE)", "build the layer with energy_top_db=None")
        return _Framing(layer) if isinstance(layer, FrontEnd) else _WithContext(layer, 0, 0, 0)
    if isinstance(layer, Deltas):
        return _WithContext(layer, layer.order * layer.window, layer.order * layer.window, 0)
    if isinstance(layer, CMVN) and layer.config.mean is None:
        if not layer.window:
            _refuse("CMVN over the utterance", "give it a sliding window, or a corpus's mean and std")
        if layer.center:
            return _WithContext(layer, layer.window, (layer.window - 1) // 2, layer.window)
        return _WithContext(layer, max(layer.window, layer.min_window), 0, layer.min_window)
    if isinstance(layer, PCEN):
        return _Smoothing(layer)
    if isinstance(layer, DCT | CMVN):
        return _WithContext(layer, 0, 0, 0)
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
        stages: list = [framing, *map(_streamed, later)]
        self.stages = nn.ModuleList(stages)
        hop, frames = framing.plan.hop, 1
        for stage in reversed(stages):
            frames = max(frames + stage.lag, stage.warm_up)
        self.latency = framing.need + framing.plan.lead + hop * sum(stage.lag for stage in stages)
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
