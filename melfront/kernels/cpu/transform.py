"""The FFT and its adjoint, as steps."""

import math

import numpy as np

from melfront.kernels.cpu import schedule
from melfront.kernels.cpu.compiler import step
from melfront.kernels.cpu.layout import Layout
from melfront.kernels.cpu.records import Step
from melfront.kernels.cpu.stages.fft import Shape, fft_pass
from melfront.kernels.cpu.vector import LANES

_CACHED_FLOATS = 3200  # about a third of a first-level cache


class Transform:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._job, n_fft = layout, layout.job, layout.n_fft
        self._radix, self._pitch = schedule.radices(n_fft)[0], schedule.group_pitch(n_fft, LANES)
        self._samples = schedule.first_samples(n_fft, layout.job.win)
        self._passes = schedule.complex_passes(n_fft, LANES)
        # The next tile's samples are prefetched a few cache lines at each butterfly. Forward, a group is skipped.
        asked = len(self._samples) * schedule.prefetches(self._radix, LANES)
        for one in self._passes:
            asked += math.prod(one.offsets[1:].shape[:2]) * schedule.prefetches(2 * one.radix, LANES)
        self._job.advance = min(math.ceil(self._job.hop * LANES / max(asked, 1)), 16) if self._job.hop <= n_fft else 0

    def _step(self, shape: Shape, source: int, offsets: np.ndarray, factors: int) -> Step:
        table = self._layout.keep_indices(offsets)
        return step(fft_pass(shape), source=source, count=len(offsets), offsets=table, factors=factors)

    def _first_pass(self, kind: str, source: int, places: np.ndarray, wide: bool = False) -> Step:
        period, skip = schedule.repetition(places)
        shape = Shape(kind, self._radix, self._pitch, places.shape[1], period, skip, wide)
        window = self._job.wide_window if wide else self._job.ordered_window
        return self._step(shape, source, schedule.first_offsets(places[:, :period], LANES), window)

    def _complex_pass(self, kind: str, one: schedule.Pass, groups: slice, source: int, wide: bool) -> Step:
        offsets, factors = (table[groups].reshape(-1, table.shape[-1]) for table in (one.offsets, one.factors))
        if kind in ("last", "last_kept"):  # some butterflies yield only mirror images
            needed = (offsets[:, 1:] < self._job.spectrum_rows * LANES).any(1)
            offsets, factors = offsets[needed], factors[needed]
        rows, twiddles = offsets.shape[1] - 1, self._layout.keep(factors.astype(np.float64 if wide else np.float32))
        return self._step(Shape(kind, one.radix, one.stride, rows, rows, wide=wide), source, offsets, twiddles)

    def _complex_passes(self, middle: str, last: str, source: int, wide: bool = False) -> list[Step]:
        """A few groups at a time, which then stay in the cache from one pass to the next."""
        *others, final = self._passes
        n_groups = len(final.offsets)
        at_once = max(_CACHED_FLOATS // self._pitch, 1) if others else n_groups
        return [
            self._complex_pass(last if one is final else middle, one, slice(start, start + at_once), source, wide)
            for start in range(0, n_groups, at_once)
            for one in self._passes
        ]

    def _last_pass_with_real_groups(self) -> list[Step]:
        """The only pass after the first. Groups 0 and R/2 are real, and one butterfly does both."""
        (one,), power = self._passes, self._job.power
        rows = schedule.spectrum_rows(self._layout.n_fft, LANES)[: self._job.n_bins : self._radix // 2]
        offsets = np.array([[0, *LANES * rows, self._radix // 2 * self._pitch]])
        both = self._step(Shape("last_real", one.radix, one.stride, len(rows), len(rows) + 1), power, offsets, 0)
        return [both, self._complex_pass("last", one, slice(1, -1), power, False)]

    def forward(self, keep: bool = False, wide: bool = False) -> list[Step]:
        """From the samples to the power spectrum. With `keep`, the complex spectrum stays for the adjoint."""
        job, samples = self._job, self._samples
        if self._layout.is_shaped:
            first = self._first_pass("first", job.frame, LANES * samples, wide)
        else:  # past the window: any sample, times 0
            first = self._first_pass("first", -1, self._layout.places[np.where(samples < job.win, samples, 0)], wide)
        if len(self._passes) == 1 and self._radix % 2 == 0 and not (keep or wide):
            return [first, *self._last_pass_with_real_groups()]
        return [first, *self._complex_passes("middle", "last_kept" if keep else "last", job.power, wide)]

    def adjoint(self) -> tuple[list[Step], np.ndarray, int]:
        """From the power's gradient to the frames'. Also each sample's place, and their pitch in a run of LANES."""
        order, columns = np.arange(self._samples.size), len(self._samples)
        if self._layout.is_shaped or columns % LANES:
            places, pitch = self._job.frame_grad + LANES * order, LANES
        else:  # each butterfly overwrites its own inputs, which are in the cache
            (output, column), pitch = np.divmod(order, columns), 2 * LANES
            places = output // 2 * self._pitch + output % 2 * LANES + column * pitch
        steps = self._complex_passes("middle_adjoint", "last_adjoint", self._job.power_grad)[::-1]
        return [*steps, self._first_pass("first_adjoint", 0, places[self._samples])], places, pitch
