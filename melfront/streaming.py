"""Features of a signal that arrives in chunks. Each layer brings its own step; this runs them in order."""

from typing import Any

import torch
from torch import Tensor, nn

from melfront.layers.base import Layer, Transform
from melfront.layers.compat import old_pickles
from melfront.layers.istft import ISTFT
from melfront.layers.pad_frames import PadFrames
from melfront.layers.pipeline import chain_of
from melfront.layers.steps import ContextStep, State, Step

# A `State` as a plain tuple, which C++ can pass and torch.load can read.
StateFields = tuple[Tensor, int, int]
globals().update(dict.fromkeys(old_pickles.RETIRED_STEPS, old_pickles.Retired))


def _step_of(layer: nn.Module) -> Step:
    if isinstance(layer, Layer):
        return layer.streaming_step()
    if isinstance(layer, nn.Dropout | nn.Identity):
        return ContextStep(layer)
    raise TypeError(f"{type(layer).__name__} cannot stream: apply it to the frames that the stream returns")


def _layers_of(module: nn.Module) -> list[nn.Module]:
    """Those of a chain, of a way to the spectrum and back, or one layer that takes or gives a waveform."""
    if isinstance(module, nn.Sequential) and any(isinstance(layer, ISTFT) for layer in module):
        return list(module)
    takes_waveform = isinstance(module, Transform) or (isinstance(module, Layer) and module.traits().gives_waveform)
    return [module] if takes_waveform else chain_of(module).layers


class StreamStep(nn.Module):
    """One step of a stream, as a module that `torch.jit.script` accepts: (..., samples) -> (..., rows, new frames).

    It computes what a `Stream` does, but you keep the state and pass it to each call. Pass `True` with the last chunk,
    which may be empty, to get the remaining frames too.

    `latency` is the number of samples, from a window's first, that must arrive before its frame comes out.
    `first_frame_at` is the number of samples before any does.

    >>> step = melfront.StreamStep(melfront.MFCC(16000))
    >>> first, state = step(torch.zeros(2, 8000), step.initial_state())
    >>> rest, state = step(torch.zeros(2, 8000), state, True)
    >>> first.shape, rest.shape
    (torch.Size([2, 13, 49]), torch.Size([2, 13, 52]))
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self._build(_layers_of(module))

    def _build(self, layers: list[nn.Module]) -> None:
        steps = [_step_of(layer) for layer in layers]
        self.stages = nn.ModuleList(steps)
        self.latency, self.first_frame_at = 1, 1
        for step in reversed(steps):
            self.latency, self.first_frame_at = step.span(self.latency), step.inputs_for_first(self.first_frame_at)

    @torch.jit.export
    def initial_state(self) -> list[StateFields]:
        return [(torch.empty(0), -1, 0) for _ in range(len(self.stages))]

    def forward(self, chunk: Tensor, state: list[StateFields], final: bool = False) -> tuple[Tensor, list[StateFields]]:
        after: list[StateFields] = []
        for index, step in enumerate(self.stages):
            chunk, (kept, origin, done) = step.forward(chunk, State(*state[index]), final)
            after.append((kept.detach() if kept.requires_grad else kept, origin, done))
        return chunk, after

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(self.stages[0], old_pickles.Retired):
            self._build(old_pickles.layers_of_old_steps(self.stages, PadFrames))


class Stream:
    """Computes features as the audio arrives: (..., samples) -> (..., rows, new frames).

    `push` takes a chunk of any size and returns the frames that it completes. `flush` ends the signal and returns the
    rest. Joined, these are the frames of the whole clip.

    `module` is a front-end, an `STFT` or a `Pipeline`. No gradients are kept, and memory stays constant.
    An `ISTFT` takes frames and returns samples, and an nn.Sequential of an `STFT` and an `ISTFT` takes and returns
    samples.

    >>> stream = melfront.Stream(melfront.MFCC(16000))
    >>> pieces = [stream.push(chunk) for chunk in torch.zeros(2, 16000).split(1600, -1)]
    >>> torch.cat([*pieces, stream.flush()], -1).shape
    torch.Size([2, 13, 101])
    """

    def __init__(self, module: nn.Module) -> None:
        self.step = StreamStep(module)
        self.reset()

    @property
    def latency(self) -> int:
        """Samples, from a window's first, that must arrive before its frame comes out."""
        return self.step.latency

    @property
    def first_frame_at(self) -> int:
        """Samples that must arrive before the first frame comes out."""
        return self.step.first_frame_at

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
        no_samples = kept[..., :0] if origin >= 0 else next(self.step.buffers(), kept).new_empty(0)
        with torch.no_grad():
            frames, _ = self.step.forward(no_samples, self._state, True)
        self.reset()
        return frames
