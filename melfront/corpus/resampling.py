"""How a file's samples reach the front-end's rate.

A chain's stages before the front-end run as the file is read, so that batches and blocks see only the front-end and
what follows it. The first `Resample` is built again for each file's own rate. Without one, soxr resamples.
On a GPU, the `Resample` layers run on the batch instead.
"""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from melfront.audio import AudioError
from melfront.audio.reading import resampled
from melfront.config.resampling import ResampleConfig
from melfront.dsp.polyphase import output_count
from melfront.layers.pipeline import Pipeline, chain_of
from melfront.layers.resample import Resample
from melfront.streaming import Stream

Resampler = Callable[[Iterator[np.ndarray], int, int], Iterator[np.ndarray]]  # blocks, their rate, the front-end's
_STEP = 1 << 20  # the most samples that one push may make


def from_front_end(module: nn.Module) -> nn.Module:
    """The chain without its stages before the front-end."""
    before, front_end, after = chain_of(module)
    return Pipeline(front_end, *after) if before else module


def resampler_of(module: nn.Module) -> Resampler:
    """The only other stage before a front-end is `SpeedPerturb`, which is off."""
    configs = [stage.config for stage in chain_of(module).waveform_stages if isinstance(stage, Resample)]
    return functools.partial(_through_filters, configs) if configs else resampled


@functools.lru_cache(maxsize=8)
def _layer(config: ResampleConfig, rate: int) -> Resample:
    options: dict[str, Any] = config.options() | {"orig_freq": rate}
    try:
        return Resample(**options).cpu()
    except ValueError as error:
        raise AudioError(f"its rate of {rate} Hz does not suit Resample: {error}") from None


class RateChange:
    """What a chain's `Resample` layers do to audio of one rate. It is false if they do nothing, or there are none."""

    def __init__(self, module: nn.Module, rate: int) -> None:
        self._steps: list[Any] = []
        self._backends: list[str] = []
        for stage in chain_of(module).waveform_stages:
            if isinstance(stage, Resample) and rate != stage.new_freq:
                self._steps.append(_layer(stage.config, rate).streaming_step())
                self._backends.append(stage.backend)
                rate = stage.new_freq

    def __bool__(self) -> bool:
        return bool(self._steps)

    def outputs(self, inputs: int) -> int:
        return functools.reduce(lambda count, step: output_count(count, step.filter), self._steps, inputs)

    def inputs_for_first(self, outputs: int) -> int:
        """How many samples have a say in so many outputs."""
        return functools.reduce(lambda count, step: step.inputs_for_first(count), reversed(self._steps), outputs)

    def layers_on(self, device: torch.device) -> list[Resample]:
        layers = [copy.deepcopy(step.layer).to(device) for step in self._steps]
        for layer, backend in zip(layers, self._backends):
            layer.backend = backend
        return layers


def _streamed(layer: Resample, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    stream, step = Stream(layer), max(_STEP * layer.orig_freq // layer.new_freq, 1)
    for block in blocks:
        for start in range(0, len(block), step):
            yield stream.push(torch.from_numpy(np.array(block[start : start + step]))).numpy()
    yield stream.flush().numpy()


def _through_filters(
    configs: list[ResampleConfig], blocks: Iterator[np.ndarray], rate: int, final_rate: int
) -> Iterator[np.ndarray]:
    for config in configs:  # the Pipeline has checked that the last of them gives `final_rate`
        if rate != config.new_freq:
            blocks, rate = _streamed(_layer(config, rate), blocks), config.new_freq
    return blocks
