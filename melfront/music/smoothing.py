"""From frames to a sequence of chords."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from melfront.music.features import FRAME_SECONDS
from melfront.music.labels import CHORDS, NO_CHORD, Segment

STEP, _REACH = 4, 12  # in frames: a decision every 93 ms, from the 0.58 s around it
_SWITCH_COST = 1.5  # in residuals; a wrong chord costs some 0.5 a step more than the right one
_SHORTEST_REST = 10  # frames; a shorter silence belongs to the chords around it


def window_means(frames: Tensor, silent: Tensor) -> Tensor:
    """(steps, 36): the mean of the sounding frames around every STEP-th."""
    weights = (~silent).double()[None]
    sums = torch.nn.functional.pad(torch.cat([frames * weights, weights]), [_REACH, _REACH])
    sums = sums.unfold(1, 2 * _REACH + 1, STEP).sum(2)
    return (sums[:-1] / sums[-1].clamp(min=1)).t()


class Viterbi:
    """The cheapest sequence of classes, where every change costs the same. It keeps a byte a class for each step."""

    def __init__(self, n_classes: int) -> None:
        self._totals = np.zeros(n_classes)
        self._backpointers = bytearray()  # (steps, classes): the class before

    def advance(self, costs: np.ndarray) -> None:
        """Take the next (steps, classes)."""
        classes = np.arange(len(self._totals))
        for row in costs:
            best = self._totals.argmin()
            switched = self._totals[best] + _SWITCH_COST
            self._backpointers += np.where(self._totals <= switched, classes, best).astype(np.uint8).tobytes()
            self._totals = row + np.minimum(self._totals, switched)

    def path(self) -> list[int]:
        """The class at each step so far."""
        n_classes, path = len(self._totals), [int(self._totals.argmin())]
        for step in range(len(self._backpointers) // n_classes - 1, 0, -1):
            path.append(self._backpointers[step * n_classes + path[-1]])
        return path[::-1]


def _frame_labels(path: Sequence[int], silent: Sequence[int]) -> Iterator[str]:
    start = 0
    for is_rest, run in itertools.groupby(silent):
        frames = range(start, start + sum(1 for _ in run))
        if is_rest and len(frames) >= min(_SHORTEST_REST, len(silent)):
            yield from itertools.repeat(NO_CHORD, len(frames))
        else:
            yield from (CHORDS[path[min(round(frame / STEP), len(path) - 1)]] for frame in frames)
        start = frames.stop


def to_segments(path: Sequence[int], silent: Sequence[int], seconds: float) -> list[Segment]:
    """Segments that cover the piece, given the chord at each step and whether each frame is silent."""
    runs = itertools.groupby(enumerate(_frame_labels(path, silent)), key=lambda pair: pair[1])
    firsts, labels = zip(*(next(run) for _, run in runs))
    borders = [0.0, *((frame + 0.5) * FRAME_SECONDS for frame in firsts[1:]), seconds]
    return [Segment(start, end, label) for start, end, label in zip(borders, borders[1:], labels)]
