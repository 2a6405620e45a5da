"""The FFT and its adjoint, as steps."""

import math

import numpy as np

from melfront.kernels.cpu import schedule
from melfront.kernels.cpu.compiler import step
from melfront.kernels.cpu.layout import Layout
from melfront.kernels.cpu.records import Step
from melfront.kernels.cpu.stages.fft import fft_pass
from melfront.kernels.cpu.stages.fft_memory import Shape
from melfront.kernels.cpu.vector import LANES

_CACHED_FLOATS = 5400  # about two thirds of a first-level cache


class Transform:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._job, n_fft = layout, layout.job, layout.n_fft
        self._radix, self._pitch = schedule.radices(n_fft)[0], schedule.group_pitch(n_fft, LANES)
        self._samples = schedule.first_samples(n_fft, layout.job.win)
        self._passes = schedule.complex_passes(n_fft, LANES)
        self._real_rows = LANES * schedule.spectrum_rows(n_fft, LANES)[: layout.job.n_bins : self._radix // 2]
        self._lay_out_routes()
        # The next tile's samples are prefetched a few cache lines at each butterfly. Forward, a group is skipped.
        asked = len(self._samples) * schedule.prefetches(self._radix, LANES)
        for one in self._passes:
            asked += math.prod(one.offsets[1:].shape[:2]) * schedule.prefetches(2 * one.radix, LANES)
        self._job.advance = min(math.ceil(self._job.hop * LANES / max(asked, 1)), 16) if self._job.hop <= n_fft else 0

    def _lay_out_routes(self) -> None:
        """A route for each output of the last pass, then for each bin of the real groups."""
        job, last = self._job, self._passes[-1].offsets[..., 1:]
        rows = np.concatenate([last.ravel(), self._real_rows]) // LANES
        job.n_routes, job.route_rows = len(rows), self._layout.keep_indices(rows)
        job.routes = self._layout.keep_indices(np.zeros((len(rows), 3)))
        self._routes = 3 * np.arange(0, last.size, last.shape[-1]).reshape(last.shape[:2])
        self._real_routes = 3 * last.size

    def _step(self, shape: Shape, source: int, offsets: np.ndarray, factors: int = 0) -> Step:
        table = self._layout.keep_indices(np.vstack([offsets, offsets[-1]]))  # a pass reads one row ahead
        fields = {"count": len(offsets), "stride": 4 * offsets.shape[1], "offsets": table, "factors": factors}
        return step(fft_pass(shape), source=source, **fields)

    def _first_pass(self, kind: str, source: int, places: np.ndarray, wide: bool = False) -> Step:
        period, skip = schedule.repetition(places)
        listed, gap = schedule.repetition(places[:, :period])
        listed, gap = (1, gap) if listed == 1 and gap else (period, 0)
        shape = Shape(kind, self._radix, self._pitch, places.shape[1], period, skip, gap, wide)
        window = self._job.wide_window if wide else self._job.ordered_window
        return self._step(shape, source, schedule.first_offsets(places[:, :listed], LANES), window)

    def _complex_pass(self, shape: Shape, one: schedule.Pass, groups: list[int], source: int) -> Step:
        offsets, factors = (table[groups].reshape(-1, table.shape[-1]) for table in (one.offsets, one.factors))
        rows, needed = offsets.shape[1] - 1, np.full(len(offsets), True)
        if shape.kind in ("last", "last_kept"):  # some butterflies yield only mirror images
            needed = (offsets[:, 1:] < self._job.spectrum_rows * LANES).any(1)
        if shape.routed:
            offsets = np.column_stack([offsets[:, 0], self._routes[groups].ravel()])
        twiddles = self._layout.keep(factors[needed].astype(np.float64 if shape.wide else np.float32))
        return self._step(shape._replace(rows=rows, period=rows), source, offsets[needed], twiddles)

    def _complex_passes(self, middle: str, last: str, source: int, wide: bool, routed: bool) -> list[Step]:
        """With 16 lanes, a few groups at a time, which then stay in the cache from one pass to the next. Narrower
        vectors come from the second-level cache fast enough, and gain more from long loops."""
        *others, final = self._passes
        groups, steps = list(range(len(final.offsets))), []
        shapes = [Shape(middle, one.radix, one.stride, wide=wide) for one in others]
        shapes.append(Shape(last, final.radix, final.stride, wide=wide, routed=routed))
        if self._radix % 2 == 0 and not wide and (middle == "middle" if others else last == "last"):
            real = [groups.pop(0), groups.pop()]
            steps.append(self._real_groups_pass(shapes[0], source))
            steps += [self._complex_pass(*pair, real, source) for pair in zip(shapes[1:], self._passes[1:])]
        at_once = max(_CACHED_FLOATS // self._pitch, 1) if others and LANES == 16 else len(groups)
        for start in range(0, len(groups), at_once):
            steps += [self._complex_pass(*pair, groups[start:][:at_once], source) for pair in zip(shapes, self._passes)]
        return steps

    def _real_groups_pass(self, shape: Shape, source: int) -> Step:
        """The pass after the first for groups 0 and R/2, which are real: one butterfly does both."""
        shape = shape._replace(kind=f"{shape.kind}_real", skip=self._radix // 2 * self._pitch)
        if len(self._passes) > 1:
            return self._step(shape, source, self._passes[0].offsets[0])
        offsets = np.array([[0, self._real_routes] if shape.routed else [0, *self._real_rows]])
        rows = len(self._real_rows)
        return self._step(shape._replace(rows=rows, period=rows), source, offsets)

    def forward(self, keep: bool = False, wide: bool = False, routed: bool = False) -> list[Step]:
        """From the samples to the power spectrum or, if `routed`, to the bands. With `keep`, the complex spectrum
        stays for the adjoint."""
        job, samples = self._job, self._samples
        if self._layout.is_shaped:
            first = self._first_pass("first", 0, self._layout.frame_places[samples], wide)
        else:  # past the window: any sample, times 0
            first = self._first_pass("first", -1, self._layout.places[np.where(samples < job.win, samples, 0)], wide)
        return [first, *self._complex_passes("middle", "last_kept" if keep else "last", job.power, wide, routed)]

    def adjoint(self, routed: bool) -> tuple[list[Step], np.ndarray, int]:
        """From the gradient of the power or, if `routed`, of the bands to the frames'. Also each sample's place, and
        their pitch in a run of LANES."""
        if self._layout.is_shaped or len(self._samples) % LANES:
            places, pitch = self._job.frame_grad + LANES * np.arange(self._samples.size), LANES
        else:  # each butterfly overwrites its own inputs, which are in the cache
            places, pitch = self._layout.frame_places[: self._samples.size], 2 * LANES
        steps = self._complex_passes("middle_adjoint", "last_adjoint", self._job.power_grad, False, routed)[::-1]
        return [*steps, self._first_pass("first_adjoint", 0, places[self._samples])], places, pitch
