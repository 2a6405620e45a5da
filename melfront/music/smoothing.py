"""From frames to a sequence of chords."""

import itertools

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


def cheapest_path(costs: np.ndarray) -> np.ndarray:
    """Viterbi over (steps, classes), where every change of class costs the same."""
    totals = costs.copy()
    for step in range(1, len(costs)):
        totals[step] += np.minimum(totals[step - 1], totals[step - 1].min() + _SWITCH_COST)
    path = [totals[-1].argmin()]
    for row in totals[-2::-1]:
        path.append(path[-1] if row[path[-1]] <= row.min() + _SWITCH_COST else row.argmin())
    return np.array(path[::-1])


def to_segments(path: np.ndarray, silent: Tensor, seconds: float) -> list[Segment]:
    """Segments that cover the piece, given the chord at each step and the silent frames."""
    names: list[str] = []
    for is_rest, run in itertools.groupby(silent.tolist()):
        frames = range(len(names), len(names) + len(list(run)))
        if is_rest and len(frames) >= min(_SHORTEST_REST, len(silent)):
            names += [NO_CHORD] * len(frames)
        else:
            names += [CHORDS[path[min(round(frame / STEP), len(path) - 1)]] for frame in frames]
    firsts = [frame for frame in range(len(names)) if frame == 0 or names[frame] != names[frame - 1]]
    borders = [0.0, *((frame + 0.5) * FRAME_SECONDS for frame in firsts[1:]), seconds]
    return [Segment(start, end, names[frame]) for start, end, frame in zip(borders, borders[1:], firsts)]
