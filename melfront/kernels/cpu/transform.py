"""The FFT and its adjoint, as steps."""

import math
from typing import NamedTuple

import numpy as np

from melfront.kernels.cpu import schedule
from melfront.kernels.cpu.compiler import step
from melfront.kernels.cpu.fields import Address, Offset
from melfront.kernels.cpu.layout import Layout
from melfront.kernels.cpu.records import Step
from melfront.kernels.cpu.stages.fft import SAMPLE_TABLE, fft_pass
from melfront.kernels.cpu.stages.fft_memory import Variant
from melfront.kernels.cpu.vector import LANES

_CACHED_FLOATS = 5400  # about two thirds of a first-level cache


class Adjoint(NamedTuple):
    """The steps that end in the frames' gradient, and where they leave it."""

    steps: list[Step]
    block_offsets: np.ndarray  # of each run of LANES samples
    row_pitch: int  # from one sample to the next in such a run


class Transform:
    def __init__(self, layout: Layout) -> None:
        self._layout, self._job, frames = layout, layout.job, layout.plan.frames
        n_fft, spectrum = frames.n_fft, layout.job.spectrum
        self._radix, self._pitch = schedule.radices(n_fft)[0], schedule.group_pitch(n_fft, LANES)
        self._samples = schedule.first_samples(n_fft, frames.win)
        self._passes = schedule.complex_passes(n_fft, LANES)
        # With an even radix, groups 0 and R/2 have a pass of their own, which yields these rows of the spectrum.
        bin_rows = LANES * schedule.spectrum_rows(n_fft, LANES)[: spectrum.n_bins]
        self._real_rows = bin_rows[:0] if self._radix % 2 else bin_rows[:: self._radix // 2]
        self._lay_out_routes()
        # The next tile's samples are prefetched a few cache lines at each butterfly. Forward, a group is skipped.
        asked = len(self._samples) * schedule.prefetches(self._radix, LANES)
        for one in self._passes:
            asked += math.prod(one.offsets[1:].shape[:2]) * schedule.prefetches(2 * one.radix, LANES)
        spectrum.prefetch_stride = min(math.ceil(frames.hop * LANES / max(asked, 1)), 16) if frames.hop <= n_fft else 0

    def _lay_out_routes(self) -> None:
        """A route for each output of the last pass, then for each bin of the real groups."""
        by_bin, last = self._job.by_bin, self._passes[-1].offsets[..., 1:]
        rows = np.concatenate([last.ravel(), self._real_rows]) // LANES
        by_bin.n_routes, by_bin.route_rows = len(rows), self._layout.keep_indices(rows)
        by_bin.routes = self._layout.zeros(3 * len(rows))
        self._routes = 3 * np.arange(0, last.size, last.shape[-1]).reshape(last.shape[:2])
        self._real_routes = 3 * last.size

    def _step(self, variant: Variant, origin: Offset, offsets: np.ndarray, factors: Address = 0) -> Step:
        return step(
            fft_pass(variant),
            origin=origin,
            n_butterflies=len(offsets),
            offsets=self._layout.keep_indices(np.vstack([offsets, offsets[-1]])),  # a pass reads one row ahead
            offset_bytes=4 * offsets.shape[1],
            factors=factors,
        )

    def _first_pass(
        self, kind: str, origin: Offset, places: np.ndarray, float64: bool = False, fetches_bins: bool = False
    ) -> Step:
        period, skip = schedule.repetition(places)
        listed, gap = schedule.repetition(places[:, :period])
        listed, gap = (1, gap) if listed == 1 and gap else (period, 0)
        variant = Variant(
            kind, self._radix, self._pitch, places.shape[1], period, skip, gap, float64, fetches_bins=fetches_bins
        )
        window = self._job.window.values_float64 if float64 else self._job.window.values
        return self._step(variant, origin, schedule.first_offsets(places[:, :listed], LANES), window)

    def _complex_pass(self, variant: Variant, one: schedule.Pass, groups: list[int], origin: Offset) -> Step:
        offsets, factors = (table[groups].reshape(-1, table.shape[-1]) for table in (one.offsets, one.factors))
        if variant.kind.startswith("middle"):  # as the last pass of a complex spectrum, it writes no rows
            offsets = offsets[:, :1]
        rows, needed = offsets.shape[1] - 1, np.full(len(offsets), True)
        if variant.kind in ("last", "last_kept"):  # some butterflies yield only mirror images
            needed &= (offsets[:, 1:] < self._job.spectrum.n_rows * LANES).any(1)
        if variant.routed:
            offsets = np.column_stack([offsets[:, 0], self._routes[groups].ravel()])
        twiddles = self._layout.keep(factors[needed].astype(np.float64 if variant.float64 else np.float32))
        return self._step(variant._replace(rows=rows, period=rows), origin, offsets[needed], twiddles)

    def _complex_passes(
        self,
        middle: str,
        last: str,
        origin: Offset,
        float64: bool = False,
        routed: bool = False,
        fetches_bins: bool = False,
    ) -> list[Step]:
        """With 16 lanes, a few groups at a time, which then stay in the cache from one pass to the next. Narrower
        vectors come from the second-level cache fast enough, and gain more from long loops."""
        *others, final = self._passes
        groups, steps = list(range(len(final.offsets))), []
        variants = [Variant(middle, one.radix, one.stride, float64=float64) for one in others]
        variants.append(
            Variant(last, final.radix, final.stride, float64=float64, routed=routed, fetches_bins=fetches_bins)
        )
        passes = list(zip(variants, self._passes))
        if self._radix % 2 == 0 and not float64 and variants[0].kind in ("middle", "last"):
            real = [groups.pop(0), groups.pop()]
            steps.append(self._real_groups_pass(variants[0], origin))
            steps += [self._complex_pass(*pair, real, origin) for pair in passes[1:]]
        at_once = max(_CACHED_FLOATS // self._pitch, 1) if others and LANES == 16 else len(groups)
        for start in range(0, len(groups), at_once):
            steps += [self._complex_pass(*pair, groups[start:][:at_once], origin) for pair in passes]
        return steps

    def _real_groups_pass(self, variant: Variant, origin: Offset) -> Step:
        """The pass after the first for groups 0 and R/2, which are real: one butterfly does both."""
        variant = variant._replace(kind=f"{variant.kind}_real", skip=self._radix // 2 * self._pitch)
        if variant.kind == "middle_real":
            return self._step(variant, origin, self._passes[0].offsets[0, :, :1])
        offsets = np.array([[0, self._real_routes] if variant.routed else [0, *self._real_rows]])
        rows = len(self._real_rows)
        return self._step(variant._replace(rows=rows, period=rows), origin, offsets)

    def _from_samples(self, float64: bool = False) -> Step:
        layout, samples = self._layout, self._samples
        if layout.is_preprocessed:
            return self._first_pass("first", 0, layout.frame_offsets[samples], float64)
        # Past the window: any sample, times 0.
        places = layout.table_offsets[np.where(samples < layout.plan.frames.win, samples, 0)]
        return self._first_pass("first", SAMPLE_TABLE, places, float64)

    def _to_frames(self, passes: list[Step], fetches_bins: bool = False) -> Adjoint:
        """The complex passes in reverse, then the first pass's adjoint."""
        if self._layout.is_preprocessed or len(self._samples) % LANES:
            places, pitch = self._job.areas.frame_grad + LANES * np.arange(self._samples.size), LANES
        else:  # each butterfly overwrites its own inputs, which are in the cache
            places, pitch = self._layout.frame_offsets[: self._samples.size], 2 * LANES
        first = self._first_pass("first_adjoint", 0, places[self._samples], fetches_bins=fetches_bins)
        return Adjoint([*passes[::-1], first], places[::LANES], pitch)

    def forward(self, keep: bool = False, float64: bool = False, routed: bool = False) -> list[Step]:
        """From the samples to the power spectrum or, if `routed`, to the bands. With `keep`, the complex spectrum
        stays for the adjoint."""
        last = "last_kept" if keep else "last"
        return [
            self._from_samples(float64),
            *self._complex_passes("middle", last, self._job.areas.power, float64, routed),
        ]

    def adjoint(self, routed: bool) -> Adjoint:
        """From the gradient of the power or, if `routed`, of the bands to the frames'."""
        return self._to_frames(
            self._complex_passes("middle_adjoint", "last_adjoint", self._job.areas.power_grad, routed=routed)
        )

    def complex_forward(self) -> list[Step]:
        """From the samples to the complex values that `schedule.complex_bins` describes."""
        return [self._from_samples(), *self._complex_passes("middle", "middle", 0)]

    def complex_adjoint(self, fetches_bins: bool) -> Adjoint:
        passes = self._complex_passes("middle_adjoint", "middle_adjoint", 0, fetches_bins=fetches_bins)
        return self._to_frames(passes, fetches_bins)
