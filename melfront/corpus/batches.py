"""Features of many short clips at once."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

_MAX_PADDING = 1.25  # a batch's longest clip over its shortest


class Batcher:
    """Runs a module on clips of like length. When the device runs out of memory, batches shrink for good."""

    def __init__(self, module: Any, device: torch.device) -> None:
        self.module, self.device = module, device
        self.capacity = 1 << (21 if device.type == "cpu" else 25)  # samples in a padded batch

    def features(self, clips: list[np.ndarray]) -> Iterator[tuple[int, np.ndarray | None]]:
        """(index, (frames, rows) matrix) for each clip; None for one that does not fit even alone."""
        waiting = sorted(range(len(clips)), key=lambda index: -len(clips[index]))
        while waiting:
            longest = len(clips[waiting[0]])
            fitting = waiting[: max(self.capacity // max(longest, 1), 1)]
            batch = [index for index in fitting if _MAX_PADDING * len(clips[index]) >= longest]
            matrices: list[Any]
            try:
                matrices = self._run([clips[index] for index in batch])
            except torch.OutOfMemoryError:
                self.capacity = len(batch) * longest // 2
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
            padded = torch.empty(len(clips), len(clips[0]), dtype=torch.float32, pin_memory=self.device.type == "cuda")
            for row, clip in zip(padded.numpy(), clips):
                row[: len(clip)] = clip  # the padding is never read
        features = self.module(padded.to(self.device, non_blocking=True), lengths).cpu().numpy()
        return [rows[:, :count].T for rows, count in zip(features, self.module.frame_lengths(lengths).tolist())]
