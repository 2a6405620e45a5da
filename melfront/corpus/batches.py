"""Features of many short clips at once."""

import warnings
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import torch
from torch import nn

from melfront.layers.base import traits_of
from melfront.layers.pipeline import chain_of, split_stages
from melfront.storage import from_json

_MAX_PADDING = 1.25  # a batch's longest clip over its shortest
_USUAL_VALUES = 8  # for each sample, in the widest stage: the sizes of batches and blocks allow for so many
# Only CUDA's allocator raises OutOfMemoryError. Those of MPS and the CPU, and CUDA's libraries, say this instead.
_NO_MEMORY = ("out of memory", "invalid buffer size", "can't allocate memory", "not enough memory", "_alloc_failed")


def is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(
        words in str(error).lower() for words in _NO_MEMORY
    )


def module_of(config: str) -> nn.Module:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller has seen them, on building this same module
        return from_json(config)


def _widest_frame(module: Any) -> int:
    """The most values that any stage has for one of the front-end's frames."""
    chain = chain_of(module)
    config = chain.front_end.config
    return max(config.stft.n_fft, config.stft.win_length, config.filterbank.n_mels, *chain.rows)


class Batcher:
    """Runs a module on clips of like length. When the device runs out of memory, batches shrink for good."""

    def __init__(self, module: Any, device: torch.device) -> None:
        self.module, self.device = module, device
        front_end, stages = split_stages(module)
        hop = front_end.stft.hop_length
        self.duration = front_end.config.stft.duration_samples  # the module reads no more of a clip, unless this is 0
        padded = [hop * traits_of(stage).pads_to for stage in stages]
        self.least = max(self.duration, 1, *padded)  # a shorter clip takes the memory of this many samples
        self.weight = -(-_widest_frame(module) // (hop * _USUAL_VALUES))  # a sample's memory, over the usual
        self.capacity = max((1 << (21 if device.type == "cpu" else 25)) // self.weight, 1)  # samples in a padded batch

    def is_cut(self, lengths: list[int]) -> list[bool]:
        """Whether a fixed duration or frame count drops the end of clips of these lengths."""
        front_end, stages = split_stages(self.module)
        samples = torch.tensor(lengths, dtype=torch.int64)
        cut, counts = samples > (self.duration or samples), front_end.frame_lengths(samples)
        for stage in stages:
            if (most := traits_of(stage).cuts_to) is not None:
                cut |= counts > most
            counts = cast(Any, stage).frame_lengths(counts)
        return cut.tolist()

    def features(self, clips: list[np.ndarray]) -> Iterator[tuple[int, np.ndarray | None]]:
        """(index, (frames, rows) matrix) for each clip; None for one that does not fit even alone."""
        waiting = sorted(range(len(clips)), key=lambda index: -len(clips[index]))
        while waiting:
            longest = len(clips[waiting[0]])
            room = max(longest, self.least)
            fitting = waiting[: max(self.capacity // room, 1)]
            batch = [index for index in fitting if _MAX_PADDING * len(clips[index]) >= longest]
            matrices: list[Any]
            try:
                matrices = self._run([clips[index] for index in batch])
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                self.capacity = max(len(batch) * room // 2, 1)
                if len(batch) > 1:
                    continue
                matrices = [None]
            yield from zip(batch, matrices)
            del waiting[: len(batch)]

    @torch.no_grad()
    def _run(self, clips: list[np.ndarray]) -> list[np.ndarray]:
        lengths = torch.tensor([len(clip) for clip in clips])
        if len(clips) == 1 and self.device.type == "cpu":
            padded = torch.from_numpy(clips[0]).unsqueeze(0)
        else:
            padded = torch.empty(len(clips), len(clips[0]), dtype=torch.float32)
            for row, clip in zip(padded.numpy(), clips):
                row[: len(clip)] = clip  # the padding is never read
        features = self.module(padded.to(self.device), lengths).cpu().numpy()
        return [rows[:, :count].T for rows, count in zip(features, self.module.frame_lengths(lengths).tolist())]
