"""Windowed-sinc resampling filters, as compact polyphase tables.

A filter makes `phases` outputs of every `step` inputs. On a grid that is fine enough for both, input k lies at
k * phases and output m at m * step. The weight of k in m depends only on their distance there, and is 0 from `reach`
on. The distance is symmetric, so the adjoint is the same filter with `step` and `phases` exchanged.
"""

import math
from typing import NamedTuple

import numpy as np


class Polyphase(NamedTuple):
    """Output m is the sum over j < taps of table[j, m % phases] * input[(m * step + bias) // phases - lead + j]."""

    step: int
    phases: int
    taps: int
    lead: int
    bias: int
    offset: int  # where the (taps, phases) table starts among a layer's weights


def _polyphase(step: int, phases: int, reach: int, offset: int) -> Polyphase:
    lead = (reach - 1) // phases
    return Polyphase(step, phases, (2 * reach - 2) // phases + 1, lead, (lead + 1) * phases - reach, offset)


def polyphases(sizes: list[int], adjoint: bool = False) -> list[Polyphase]:
    """The filters, or their adjoints. `sizes` holds the step, the phases and the reach of one filter after another,
    as an op can take only a flat list. Among the weights, each filter's table is followed by that of its adjoint."""
    filters: list[Polyphase] = []
    offset = 0
    for index in range(0, len(sizes), 3):
        step, phases, reach = sizes[index], sizes[index + 1], sizes[index + 2]
        forward = _polyphase(step, phases, reach, offset)
        backward = _polyphase(phases, step, reach, offset + forward.taps * phases)
        offset = backward.offset + backward.taps * step
        filters.append(backward if adjoint else forward)
    return filters


def weight_count(sizes: list[int]) -> int:
    last = polyphases(sizes, adjoint=True)[-1]
    return last.offset + last.taps * last.phases


def output_count(samples: int, filter: Polyphase) -> int:
    return (samples * filter.phases + filter.step - 1) // filter.step


def slowest(filters: list[Polyphase]) -> Polyphase:
    """The filter that makes the most outputs."""
    found = filters[0]
    for other in filters:
        if other.phases * found.step > found.phases * other.step:
            found = other
    return found


class Sinc(NamedTuple):
    """A low-pass filter between two rates that have no common divisor. Equal rates leave the signal as it is."""

    step: int
    phases: int
    zeros: int = 6  # zero crossings on each side
    rolloff: float = 0.99
    beta: float | None = None  # of a Kaiser window; None for Hann's

    @property
    def reach(self) -> int:
        return 1 if self.step == self.phases else math.ceil(self.zeros * max(self.step, self.phases) / self.rolloff)

    def response(self) -> np.ndarray:
        """The weights at the distances from 0 to `reach`, where it is 0."""
        if self.step == self.phases:
            return np.array([1.0, 0.0])
        crossings = np.arange(self.reach) * (self.rolloff / max(self.step, self.phases))
        position = np.minimum(crossings / self.zeros, 1)
        if self.beta is None:
            window = np.cos(np.pi / 2 * position) ** 2
        else:
            window = np.i0(self.beta * np.sqrt(1 - position**2)) / np.i0(self.beta)
        return np.append(np.sinc(crossings) * window * (self.rolloff * min(self.phases / self.step, 1)), 0.0)


def sizes_of(sincs: list[Sinc]) -> list[int]:
    return [size for sinc in sincs for size in (sinc.step, sinc.phases, sinc.reach)]


def _table(response: np.ndarray, filter: Polyphase) -> np.ndarray:
    places = np.arange(filter.phases, dtype=np.int64) * filter.step
    inputs = (places + filter.bias) // filter.phases - filter.lead + np.arange(filter.taps)[:, None]
    return response.take(np.abs(inputs * filter.phases - places), mode="clip").ravel()


def tables_of(sizes: list[int], responses: list[np.ndarray]) -> np.ndarray:
    """The tables of filters that have these responses, each where `polyphases` says that it lies."""
    pairs = zip(responses, polyphases(sizes), polyphases(sizes, adjoint=True))
    return np.concatenate([_table(response, filter) for response, *both in pairs for filter in both])


def weights_of(sincs: list[Sinc]) -> np.ndarray:
    return tables_of(sizes_of(sincs), [sinc.response() for sinc in sincs])
