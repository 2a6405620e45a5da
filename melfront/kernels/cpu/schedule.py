"""How an FFT size is split into passes, and the tables that drive them.

With N = R M, the first pass takes real DFTs of size R over samples M apart. Their outputs 0 ... R/2 each
start a group of M complex values; the other half would be their conjugates. Each group then goes through an
in-place FFT of size M while it is in the first-level cache, and yields the bins k, k + R, k + 2R ...
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from melfront.kernels.butterflies import LARGE_PRIMES
from melfront.kernels.cpu.vector import REGISTERS

_REAL_RADICES = (8, 10, 12, 14, 15, 16, 18, 20, 21, 24, 25, 28, 32, *LARGE_PRIMES, *(2 * p for p in LARGE_PRIMES))
_SMALL_REAL_RADICES = (1, 3, 4, 5, 6, 7, 9)  # for the sizes that none of those divides
_COMPLEX_RADICES = (20, 16, 15, 14, 12, 10, 9, 8, 7, 6, 5, 4, 3, 2, *LARGE_PRIMES)
_SPILL_COST = 7
# Operations for each complex value in a DFT of a prime's power. Coprime sizes just add up.
_ARITHMETIC = {1: 0, 2: 2, 4: 4.2, 8: 7.5, 16: 10.3, 32: 12, 3: 5, 9: 13, 5: 10, 25: 23, 7: 14}
_ARITHMETIC |= {prime: prime + 4 for prime in LARGE_PRIMES}


class Pass(NamedTuple):
    radix: int
    stride: int  # in floats, between a butterfly's elements
    offsets: np.ndarray  # (groups, butterflies, per butterfly), int32
    factors: np.ndarray  # (groups, butterflies, per butterfly), float64


def _products(size: int, largest: int) -> Iterator[tuple[int, ...]]:
    if size == 1:
        yield ()
    for radix in _COMPLEX_RADICES:
        if radix <= largest and size % radix == 0:
            yield from ((*rest, radix) for rest in _products(size // radix, radix))


def _work_per_point(radix: int, vectors: int) -> float:
    """Vector operations for each complex value in a pass: the butterfly's, about 11 to move and twiddle it, and
    more for the share of its `vectors` that the registers cannot hold."""
    arithmetic = sum(_ARITHMETIC[math.gcd(radix, prime**5)] for prime in (2, 3, 5, 7, *LARGE_PRIMES))
    return 11 + arithmetic + _SPILL_COST * max(1 - REGISTERS / vectors, 0)


@functools.cache
def radices(n_fft: int) -> tuple[int, ...]:
    """The cheapest split: the real radix, then the complex ones."""

    def cost(split: tuple[int, ...]) -> float:
        values = (split[0] // 2 + 1) * (n_fft // split[0])
        later = sum(_work_per_point(radix, 2 * radix) for radix in split[1:])
        return n_fft / 2 * _work_per_point(split[0], split[0]) + values * later

    # Only a complex pass yields the power, so the real one cannot take the whole size.
    firsts = [first for first in _REAL_RADICES if n_fft % first == 0 and first < n_fft]
    firsts = firsts or [first for first in _SMALL_REAL_RADICES if n_fft % first == 0]
    return min(((first, *rest) for first in firsts for rest in _products(n_fft // first, n_fft)), key=cost)


def live_inputs(n_fft: int, win: int) -> int:
    """Inputs of a first butterfly that the window reaches, rounded up so that few variants are compiled."""
    radix = radices(n_fft)[0]
    needed = math.ceil(win * radix / n_fft)
    return min(live for live in (math.ceil(0.55 * radix), math.ceil(0.78 * radix), radix) if live >= needed)


def prefetches(vectors: int, lanes: int) -> int:
    """How many of the next tile's cache lines a butterfly of so many vectors asks for."""
    return vectors * lanes // 80


def group_pitch(n_fft: int, lanes: int) -> int:
    """Floats from one group to the next. The extra cache line spreads the groups over the cache's sets."""
    return n_fft // radices(n_fft)[0] * 2 * lanes + 16


def spectrum_rows(n_fft: int, lanes: int) -> np.ndarray:
    """Each bin's row, then a spare row. A butterfly's bins lie a power of two apart, and would fight for one of the
    cache's sets: so every 4 KB is followed by a cache line of rows that stay zero."""
    bins = np.arange(n_fft // 2 + 2)
    return bins + np.minimum(bins, n_fft // 2 - 1) * lanes // 1024 * max(16 // lanes, 1)


def first_samples(n_fft: int, win: int) -> np.ndarray:
    """(butterflies, live): the place in the frame of each input of the first pass."""
    columns = n_fft // radices(n_fft)[0]
    return np.arange(columns)[:, None] + columns * np.arange(live_inputs(n_fft, win))


def in_place(n_fft: int, lanes: int) -> np.ndarray:
    """A place for each sample of a frame, among the outputs of the first butterfly that takes it."""
    row, column = np.divmod(np.arange(n_fft), n_fft // radices(n_fft)[0])
    return row // 2 * group_pitch(n_fft, lanes) + (2 * column + row % 2) * lanes


def repetition(places: np.ndarray) -> tuple[int, int]:
    """The shortest period after which every butterfly's places recur, and how much further on."""
    for period in range(1, places.shape[1]):
        skips = places[:, period:] - places[:, :-period]
        if (skips == skips[0, 0]).all():
            return period, int(skips[0, 0])
    return places.shape[1], 0


def first_offsets(places: np.ndarray, lanes: int) -> np.ndarray:
    """The first pass's table, given where its inputs lie."""
    return np.column_stack([2 * lanes * np.arange(len(places)), places]).astype(np.int32)


def untwiddled(radix: int) -> int:
    """The input from which a butterfly counts the powers of its twiddle. Counting from the middle one only turns each
    bin's phase, which |X| ignores, and the inputs on either side then share their cosines and sines."""
    return radix // 2


def complex_passes(n_fft: int, lanes: int) -> list[Pass]:
    """The passes after the first. The last one's offsets also name each output's row of the power spectrum."""
    first, *rest = radices(n_fft)
    groups = first // 2 + 1
    # A block is a run of `span` values that share `frequency`, the low digits of the bins that they end in.
    frequency = np.arange(groups)[:, None]
    start = frequency * group_pitch(n_fft, lanes)
    span, weight, passes = n_fft // first, first, []
    for radix in rest:
        span //= radix
        powers = 1 + np.arange(untwiddled(radix))
        angles = 2 * np.pi * (frequency[..., None] * span * powers % n_fft) / n_fft
        factors = np.stack([np.cos(angles), np.sin(angles)], -1).reshape(*frequency.shape, -1).repeat(span, 1)
        offsets = (start[..., None] + 2 * lanes * np.arange(span)).reshape(groups, -1, 1)
        frequency = frequency[..., None] + weight * np.arange(radix)
        if span == 1:
            offsets = np.concatenate(
                [offsets, lanes * spectrum_rows(n_fft, lanes)[_folded(frequency, n_fft, first, rest[0])]], -1
            )
        passes.append(Pass(radix, 2 * lanes * span, offsets.astype(np.int32), factors))
        start = (start[..., None] + 2 * lanes * span * np.arange(radix)).reshape(groups, -1)
        frequency, weight = frequency.reshape(groups, -1), weight * radix
    return passes


def _folded(bins: np.ndarray, n_fft: int, first: int, second: int) -> np.ndarray:
    """A bin above n_fft / 2 stands for its mirror image. Groups 0 and R/2 yield both, and the one that comes from
    the later output of the second pass goes to the spare row. Nearly half their work is then not needed."""
    mirrored = -bins % n_fft
    own, other = (one % (first * second) * n_fft + one for one in (bins, mirrored))
    repeated = (2 * bins % first == 0) & (own > other)
    return np.where(repeated, n_fft // 2 + 1, np.minimum(bins, mirrored))


class ComplexBins(NamedTuple):
    places: np.ndarray  # (bins,): the complex value that holds each bin after the last pass, in floats
    matrices: np.ndarray  # (bins, 2, 2): from that value's real and imaginary parts to the bin's
    mirror_images: np.ndarray  # the places of the other values, which only repeat a bin


def complex_bins(n_fft: int, lanes: int, inset: int) -> ComplexBins:
    """How to read the spectrum, with its true phase, of a window that starts `inset` samples into its frame."""
    first, *rest = radices(n_fft)
    bins, pitch = np.arange(n_fft // 2 + 1), group_pitch(n_fft, lanes)
    is_mirrored = (bins % first > first // 2) | (_folded(bins, n_fft, first, rest[0]) != bins)
    frequency = np.where(is_mirrored, n_fft - bins, bins)
    places, delay = frequency % first * pitch, frequency * inset  # the delay is in turns / n_fft
    span, weight = n_fft // first, first
    for radix in rest:
        span //= radix
        places += frequency // weight % radix * 2 * lanes * span
        delay += frequency % weight * span * untwiddled(radix)  # what this pass left out of its twiddles
        weight *= radix
    angles = 2 * np.pi * (delay % n_fft) / n_fft
    matrices = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)
    matrices[is_mirrored, 1] *= -1
    matrices[2 * bins % n_fft == 0, 1] = 0  # these bins are real
    every_place = pitch * np.arange(first // 2 + 1)[:, None] + 2 * lanes * np.arange(n_fft // first)
    return ComplexBins(places, matrices, np.setdiff1d(every_place, places))
