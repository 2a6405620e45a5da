"""A plan as lists of steps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from melfront.config.plan import Plan
from melfront.kernels.cpu.compiler import step
from melfront.kernels.cpu.fields import Address, Offset
from melfront.kernels.cpu.layout import Layout
from melfront.kernels.cpu.records import Step, StepLists
from melfront.kernels.cpu.schedule import complex_bins, radices
from melfront.kernels.cpu.stages import bins, dct, filters, logs, preprocessing, refine, rows, samples, spectrum
from melfront.kernels.cpu.transform import Adjoint, Transform
from melfront.kernels.cpu.vector import LANES


class Steps(NamedTuple):
    """`StepLists` says when each list runs."""

    chunk: list[Step]
    tile: list[Step]
    silent_tile: list[Step]
    task: list[Step]


class Program(Layout):
    def __init__(self, plan: Plan, n_bands: int | None, n_dct: int | None, is_pcm: bool) -> None:
        super().__init__(plan, n_bands, n_dct)
        self.has_filters, self.has_dct, self._is_pcm = n_bands is not None, n_dct is not None, is_pcm
        self._has_log, self._has_energy = plan.log_place != "none", plan.energy != "none"
        needs_spectrum = plan.frames.power != 2 or plan.frames.power_offset != 0 or plan.energy == "spectrum"
        self._may_route = self.has_filters and not needs_spectrum
        self._areas, self._transform = self.job.areas, Transform(self)
        self._lists: dict[Any, StepLists] = {}

    @property
    def routed(self) -> bool:
        """Whether this call's bins can go straight to their bands, with no spectrum between."""
        return self._may_route and self.job.by_bin.n_others == 0

    def lists(self, build: Callable[..., Steps], *arguments: int) -> StepLists:
        """The steps that the method `build` gives, made once."""
        key = build, arguments, self.routed
        if key not in self._lists:
            self._lists[key] = StepLists(*map(self.keep_steps, build(self, *arguments)))
        return self._lists[key]

    def forward(self) -> Steps:
        if self.has_filters:
            steps = [*self._frames(), *self._bands(self.routed), *self._logs(), *self._dct_and_output()]
        else:
            steps = [*self._frames(), *self._spectrum(), step(rows.write_spectrum)]
        return Steps(chunk=[step(rows.clear_padding)], tile=steps, silent_tile=steps[-1:], task=[])

    def forward_to_peaks(self) -> Steps:
        """The first half of the work under top_db."""
        write = step(rows.write_rows, source=self._areas.bands, n_rows=self.job.filters.n_bands, to_logs=True)
        steps = [*self._frames(), *self._bands(self.routed), *self._logs(), step(logs.update_chunk_peak), write]
        return Steps(chunk=[], tile=steps, silent_tile=[write], task=[])

    def forward_from_peaks(self) -> Steps:
        start, n_bands = [step(rows.clear_padding), step(logs.find_item_peak)], self.job.filters.n_bands
        if not self.has_dct:
            return Steps(chunk=[*start, step(logs.apply_top_db_to_output)], tile=[], silent_tile=[], task=[])
        read = step(rows.read_rows, first_row=0, n_rows=n_bands, from_logs=True, target=self._areas.bands)
        steps = [read, step(logs.apply_top_db), *self._dct_and_output()]
        return Steps(chunk=start, tile=steps, silent_tile=steps[-1:], task=[])

    def backward(self, need_wave: bool, need_weights: bool) -> Steps:
        """Each tile's spectrum is computed again, and then undone."""
        steps = self._frames()
        if self.has_filters:
            steps += [*self._bands(self.routed and not need_weights, keep=need_wave), *self._band_grad()]
        else:
            steps += [*self._spectrum(keep=True), step(rows.read_spectrum_grad)]
        if need_weights:
            steps.append(step(filters.add_weight_grad))
        if need_wave:
            steps += self._wave_grad()
        if need_weights and self.plan.frames.power_offset != 0:  # the offset gives even silence a spectrum
            silent = steps
        else:
            silent = [step(samples.finish_wave_grad)] if need_wave and self.plan.frames.duration else []
        return Steps(
            chunk=[step(samples.start_wave_grad)] if need_wave else [],
            tile=steps,
            silent_tile=silent,
            task=[step(filters.reduce_lanes)] if need_weights else [],
        )

    # The complex spectrum

    def analysis(self, inset: int, as_inverse: bool) -> Steps:
        """From samples to complex bins. `as_inverse` makes this the gradient of the inverse."""
        places, matrices, _ = self._bin_tables(inset, as_inverse)
        steps = [*self._frames(), *self._transform.complex_forward(), step(bins.write_bins, places, matrices)]
        return Steps(chunk=[step(bins.clear_padded_bins)], tile=steps, silent_tile=steps[-1:], task=[])

    def synthesis(self, inset: int, as_inverse: bool, in_rows: bool) -> Steps:
        """The adjoint of `analysis`. `in_rows` says that each bin's frames lie side by side in memory."""
        places, matrices, mirror_images = self._bin_tables(inset, as_inverse)
        steps = [
            step(bins.read_bin_rows if in_rows else bins.read_bins, places, matrices),
            step(bins.clear_mirror_images, self.keep_indices(mirror_images), len(mirror_images)),
            *self._to_samples(self._transform.complex_adjoint(fetches_bins=not in_rows)),
        ]
        silent = [step(samples.finish_wave_grad)] if self.plan.frames.duration else []
        return Steps(chunk=[step(samples.start_wave_grad)], tile=steps, silent_tile=silent, task=[])

    def rescale_ends(self) -> Steps:
        return Steps(chunk=[step(bins.rescale_ends)], tile=[], silent_tile=[], task=[])

    def _bin_tables(self, inset: int, as_inverse: bool) -> tuple[Address, Address, np.ndarray]:
        """The inverse DFT is the DFT's adjoint over n_fft, with each bin that has a mirror image counted twice."""
        n_fft = self.plan.frames.n_fft
        places, matrices, mirror_images = complex_bins(n_fft, LANES, inset)
        if as_inverse:
            matrices = matrices * np.where(2 * np.arange(len(places)) % n_fft, 2, 1)[:, None, None] / n_fft
        return self.keep_indices(places), self.keep(np.ascontiguousarray(matrices, np.float32)), mirror_images

    # The forward stages, in order

    def _frames(self) -> list[Step]:
        steps = [step(samples.load_samples(self._is_pcm))]
        if self.plan.frames.remove_dc:
            steps.append(step(preprocessing.take_means))
        steps += self._preprocess(raw_energy=self._areas.energy)
        return [*steps, step(preprocessing.windowed_energy)] if self.plan.energy == "windowed" else steps

    def _preprocess(self, raw_energy: Offset) -> list[Step]:
        """The FFT overwrites these frames. A stage that needs them later has this run again, and the energy dropped."""
        return [step(preprocessing.preprocess_frames, raw_energy=raw_energy)] if self.is_preprocessed else []

    def _spectrum(self, keep: bool = False, float64: bool = False) -> list[Step]:
        steps = self._transform.forward(keep, float64)
        if self.plan.frames.power_offset != 0:
            steps.append(step(spectrum.add_power_offset))
        if self.has_any_power:
            steps.append(step(spectrum.to_any_power, keep_slopes=keep))
        return [*steps, step(spectrum.to_magnitude)] if self.plan.frames.power == 1 else steps

    def _bands(self, routed: bool, keep: bool = False) -> list[Step]:
        """The spectrum and the filters."""
        if routed:
            first, *later = self._transform.forward(keep, routed=True)
            return [first, step(filters.fill_bands, value=0), *later]  # the first pass would evict the cleared bands
        steps = self._spectrum(keep)
        if self.plan.energy == "spectrum":
            steps.append(step(spectrum.spectrum_energy))
        return [*steps, step(filters.apply_filters, target=self._areas.bands)]

    def _logs(self) -> list[Step]:
        if not self._has_log:
            return []
        frames, log, scratch = self.plan.frames, self.plan.log, self._areas.scratch
        # A top_db of up to 80 hides the bands that are too quiet for float32.
        hidden = 0 <= log.span <= log.multiplier * math.log(1e8) * frames.power / 2 * 1.001
        if hidden or not self.plan.refine:
            return [step(logs.take_logs)]
        again = [*self._preprocess(scratch), *self._spectrum(float64=True), step(filters.apply_filters, target=scratch)]
        if self.has_any_power:
            return [step(refine.refine_at_any_power, float64_steps=self.keep_steps(again)), step(logs.take_logs)]
        level_from = {"last_radix": radices(frames.n_fft)[-1], "has_spectrum": int(not self.routed)}
        check = step(refine.refine_quiet_bands, float64_steps=self.keep_steps(again), **level_from)
        return [check, step(logs.take_logs)]

    def _output_rows(self) -> tuple[int, int, int]:
        """The first row and the number of rows of the bands or coefficients, and the energy's row."""
        count = self.job.batch.n_rows - self._has_energy
        return (1, count, 0) if self._has_energy and self.plan.energy_first else (0, count, count)

    def _dct_and_output(self) -> list[Step]:
        areas, (first, _, energy_row), steps = self._areas, self._output_rows(), []
        source = areas.scratch if self.has_dct else areas.bands - first * LANES
        if self.has_dct:
            steps.append(step(dct.product(self.job.dct.block_rows), coefficients=source + first * LANES))
        if self._has_energy:
            steps.append(step(logs.take_energy_log, target=source + energy_row * LANES))
        return [*steps, step(rows.write_rows, source=source, n_rows=self.job.batch.n_rows, to_logs=False)]

    # Their adjoints, in reverse

    def _band_grad(self) -> list[Step]:
        areas, (first, count, _) = self._areas, self._output_rows()
        steps = [step(rows.read_rows, first_row=first, n_rows=count, from_logs=False, target=areas.scratch)]
        log_grad = areas.power_grad if self.has_dct else areas.scratch
        if self.has_dct:
            adjoint = dct.product_adjoint(self.job.dct.block_rows)
            steps.append(step(adjoint, coefficient_grad=areas.scratch, log_grad=log_grad))
        return [*steps, step(logs.take_logs_adjoint, log_grad=log_grad, has_log=self._has_log)]

    def _wave_grad(self) -> list[Step]:
        areas, energy, steps = self._areas, self.plan.energy, []
        if self._has_energy:
            row = self._output_rows()[2]
            steps.append(step(rows.read_rows, first_row=row, n_rows=1, from_logs=False, target=areas.energy_grad))
            steps.append(step(logs.take_energy_log_adjoint))
        if self.has_filters and not self.routed:
            steps.append(step(filters.apply_filters_adjoint, with_energy=energy == "spectrum"))
        if self.plan.frames.power == 1:
            steps.append(step(spectrum.to_magnitude_adjoint))
        elif self.has_any_power:
            steps.append(step(spectrum.to_any_power_adjoint))
        return [*steps, *self._to_samples(self._transform.adjoint(self.routed))]

    def _to_samples(self, adjoint: Adjoint) -> list[Step]:
        areas, energy, steps = self._areas, self.plan.energy, [*adjoint.steps]
        if energy == "windowed":
            steps += [*self._preprocess(areas.scratch), step(preprocessing.windowed_energy_adjoint)]
        if self.is_preprocessed:
            steps.append(step(preprocessing.preprocess_frames_adjoint, with_raw_energy=energy == "raw"))
        blocks = self.keep_indices(adjoint.block_offsets)
        return [*steps, step(samples.overlap_add, block_offsets=blocks, row_pitch=adjoint.row_pitch)]
