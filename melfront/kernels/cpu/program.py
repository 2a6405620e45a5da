"""A plan as lists of steps."""

import math
from collections.abc import Callable
from typing import Any

from melfront.config.plan import Plan
from melfront.kernels.cpu.compiler import step
from melfront.kernels.cpu.layout import Layout
from melfront.kernels.cpu.records import Step
from melfront.kernels.cpu.schedule import radices
from melfront.kernels.cpu.stages import dct, filters, logs, refine, rows, samples, shaping, spectrum
from melfront.kernels.cpu.transform import Transform
from melfront.kernels.cpu.vector import LANES

Lists = tuple[int, int, int]  # the addresses of the steps for each chunk, tile and share


class Program(Layout):
    def __init__(self, plan: Plan, n_mels: int, n_dct: int | None) -> None:
        super().__init__(plan, n_mels, n_dct)
        frames, log = plan.frames, plan.log
        self.plan, self._n_dct, self._has_energy = plan, n_dct, plan.energy != "none"
        # A top_db of up to 80 hides the bands that are too quiet for float32.
        hidden = 0 <= log.span <= log.multiplier * math.log(1e8) * frames.power / 2 * 1.001
        self.refined = plan.log_place != "none" and not hidden
        self._may_route = frames.power == 2 and plan.energy != "spectrum"
        self._transform = Transform(self)
        self._lists: dict[Any, Lists] = {}

    @property
    def routed(self) -> bool:
        """Whether this call's bins can go straight to their bands, with no spectrum between."""
        return self._may_route and self.job.n_extras == 0

    def lists(self, build: Callable[..., tuple[list[Step], ...]], *arguments: bool) -> Lists:
        """The steps that the method `build` gives, made once."""
        key = build, arguments, self.routed
        if key not in self._lists:
            chunk, tile, share = map(self.keep_steps, build(self, *arguments))
            self._lists[key] = chunk, tile, share
        return self._lists[key]

    def _spectrum(self, keep: bool = False, wide: bool = False) -> list[Step]:
        steps = self._transform.forward(keep, wide)
        return [*steps, step(spectrum.take_roots)] if self.plan.frames.power == 1 else steps

    def _bands(self, routed: bool, keep: bool = False) -> list[Step]:
        steps = [step(samples.load_samples)]
        if self.plan.frames.remove_dc:
            steps.append(step(shaping.take_means))
        if self.is_shaped:
            steps.append(step(shaping.shape_frames, target=self.job.energy))
        if self.plan.energy == "windowed":
            steps.append(step(shaping.windowed_energy))
        if routed:
            first, *later = self._transform.forward(keep, routed=True)
            return [*steps, first, step(filters.clear_bands), *later]  # the first pass would evict the cleared bands
        steps += self._spectrum(keep)
        if self.plan.energy == "spectrum":
            steps.append(step(spectrum.spectrum_energy))
        return [*steps, step(filters.apply_filters, target=self.job.bands)]

    def _reshaped(self) -> list[Step]:
        """Bring back the shaped frames that the FFT overwrote, and leave the energy as it is."""
        return [step(shaping.shape_frames, target=self.job.spare)] if self.is_shaped else []

    def _log_bands(self) -> list[Step]:
        steps = self._bands(self.routed)
        if self.refined:
            again = [*self._reshaped(), *self._spectrum(wide=True), step(filters.apply_filters, target=self.job.spare)]
            steps.append(step(refine.refine_quiet_bands, offsets=self.keep_steps(again), count=radices(self.n_fft)[-1]))
        return steps if self.plan.log_place == "none" else [*steps, step(logs.take_logs)]

    def _output_rows(self) -> tuple[int, int, int]:
        """The first row and the number of rows of the bands or coefficients, and the energy's row."""
        count = self.job.n_rows - self._has_energy
        return (1, count, 0) if self._has_energy and self.plan.energy_first else (0, count, count)

    def _output(self) -> list[Step]:
        job, (first, _, energy_row), steps = self.job, self._output_rows(), []
        if self._n_dct is not None:
            steps.append(step(dct.product(job.block_rows), source=job.bands, target=job.spare + first * LANES))
        source = job.spare if steps else job.bands - first * LANES
        if self._has_energy:
            steps.append(step(logs.take_energy_log, target=source + energy_row * LANES))
        return [*steps, step(rows.write_rows, source=source, count=job.n_rows)]

    def forward(self) -> tuple[list[Step], ...]:
        return [step(rows.clear_padding)], self._log_bands() + self._output(), []

    def forward_to_peaks(self) -> tuple[list[Step], ...]:
        """The first half of the work under top_db."""
        keep = step(rows.write_rows, source=self.job.bands, count=self.job.n_mels, stride=1)
        return [], [*self._log_bands(), step(logs.note_peak), keep], []

    def forward_from_peaks(self) -> tuple[list[Step], ...]:
        first = [step(rows.clear_padding), step(logs.find_item_peak)]
        if self._n_dct is None:
            return [*first, step(logs.limit_output)], [], []
        fetch = step(rows.read_rows, target=self.job.bands, count=self.job.n_mels, stride=1)
        return first, [fetch, step(logs.limit_logs), *self._output()], []

    def backward(self, need_wave: bool, need_weights: bool) -> tuple[list[Step], ...]:
        """Each tile's spectrum is computed again, and then undone."""
        job, (first, count, _) = self.job, self._output_rows()
        steps, source = self._bands(self.routed and not need_weights, keep=need_wave), job.spare
        steps.append(step(rows.read_rows, source=first, target=source, count=count))
        if self._n_dct is not None:
            steps.append(step(dct.product_adjoint(job.block_rows), source=source, target=job.power_grad))
            source = job.power_grad
        steps.append(step(logs.bands_adjoint, source=source, count=self.plan.log_place != "none"))
        if need_weights:
            steps.append(step(filters.add_weight_grad))
        return (
            [step(samples.start_wave_grad)] if need_wave else [],
            steps + self._to_waveform() if need_wave else steps,
            [step(filters.close_share)] if need_weights else [],
        )

    def _to_waveform(self) -> list[Step]:
        job, energy, power, steps = self.job, self.plan.energy, int(self.plan.frames.power), []
        if self._has_energy:
            steps.append(step(rows.read_rows, source=self._output_rows()[2], target=job.energy_grad, count=1))
            steps.append(step(logs.take_energy_log_adjoint))
        if not self.routed:
            steps.append(step(filters.spread_to_bins, count=power if energy == "spectrum" else 0))
        if power == 1:
            steps.append(step(spectrum.take_roots_adjoint))
        adjoint, places, pitch = self._transform.adjoint(self.routed)
        steps += adjoint
        if energy == "windowed":
            steps += [*self._reshaped(), step(shaping.windowed_energy_adjoint)]
        if self.is_shaped:
            steps.append(step(shaping.shape_frames_adjoint, count=energy == "raw"))
        return [*steps, step(samples.add_frames, offsets=self.keep_indices(places[::LANES]), stride=pitch)]
