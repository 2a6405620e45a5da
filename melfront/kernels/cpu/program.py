"""A plan as lists of steps, with the tables and the memory that they work on."""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from melfront.kernels.cpu import schedule
from melfront.kernels.cpu.compiler import compiled
from melfront.kernels.cpu.records import TILE_BYTES, Job, Step
from melfront.kernels.cpu.stages import dct, filters, logs, refine, rows, samples, shaping, spectrum
from melfront.kernels.cpu.stages.fft import Shape, fft_pass
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.plan import PAD_MODES, Plan

Lists = tuple[int, int, int]  # the addresses of the steps for each chunk, tile and share
_CACHED_FLOATS = 3200  # about a third of a first-level cache
_COPIED = ("win", "hop", "lead", "slack", "min_frames", "pad", "remove_dc", "signal_emphasis", "frame_emphasis")


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


def _step(stage: Callable[..., None], **fields: int) -> Step:
    return Step(compiled(stage), **fields)


class Program:
    """A `Job` with everything set but a call's tensors. It owns its work areas, so it serves one call at a time."""

    def __init__(self, plan: Plan, n_mels: int, n_dct: int | None) -> None:
        frames, log = plan.frames, plan.log
        self.plan, self._n_dct = plan, n_dct
        self._has_energy = plan.energy != "none"
        self._shaped = frames.remove_dc or frames.frame_emphasis != 0 or plan.energy in ("raw", "windowed")
        # Pre-emphasis flattens the spectrum and rounds in float32 anyway, and top_db hides the quietest bands.
        hidden = 0 <= log.span <= log.multiplier * math.log(1e8) * frames.power / 2 * 1.001
        self.refined = plan.log_place != "none" and not (self._shaped or frames.signal_emphasis or hidden)
        self._tables: list[Any] = []  # the job holds only their addresses
        self._lists: dict[Any, Lists] = {}
        self._threads = 0
        self.job = job = Job(
            **{name: getattr(frames, name) for name in _COPIED},
            **log._asdict(),
            pad_mode=PAD_MODES.index(frames.pad_mode),
            energy_gain=plan.energy_gain,
            energy_floor=plan.energy_floor,
            dct_shift=plan.dct_shift,
            n_bins=frames.n_fft // 2 + 1,
            n_mels=n_mels,
            n_dct=n_dct or 0,
            n_rows=(n_mels if n_dct is None else n_dct) + self._has_energy,
            reach=frames.n_fft + LANES,
            rows=_round_up(min(frames.hop, frames.win), LANES),
            overlap=(frames.win - 1) // frames.hop,
        )
        # A chunk spans three frames' reach, so that its gradient, mirrored or not, meets only its neighbours'.
        job.chunk_frames = max(256, _round_up(3 * job.reach // frames.hop + 1, LANES))
        job.pitch = LANES + job.overlap
        self.address = ctypes.addressof(job)
        self._lay_out_tables()
        self._lay_out_work()

    def _keep(self, table: Any) -> int:
        self._tables.append(table)
        return table.ctypes.data if isinstance(table, np.ndarray) else ctypes.addressof(table)

    def _listed(self, steps: list[Step]) -> int:
        return self._keep((Step * (len(steps) + 1))(*steps))

    def _lay_out_tables(self) -> None:
        job, n_fft = self.job, self.plan.frames.n_fft
        self._samples = schedule.first_samples(n_fft, job.win)
        self._passes = schedule.complex_passes(n_fft, LANES)
        self._places = np.arange(job.win) % job.hop * job.pitch + np.arange(job.win) // job.hop
        bin_rows = schedule.spectrum_rows(n_fft, LANES).astype(np.int32)
        job.spectrum_rows = int(bin_rows[-1])
        row_bins = np.full(job.spectrum_rows, -1, np.int32)
        row_bins[bin_rows[:-1]] = np.arange(job.n_bins)
        job.bin_rows, job.row_bins = self._keep(bin_rows), self._keep(row_bins)
        job.places = self._keep(self._places.astype(np.int32))
        job.taps = self._keep(np.where(self._samples < job.win, self._samples, -1).astype(np.int32))
        job.n_taps = self._samples.size
        job.ordered_window = self._keep(np.empty(job.n_taps, np.float32))
        job.wide_window = self._keep(np.empty(job.n_taps, np.float64))
        job.extents = self._keep(np.empty(5 * math.ceil(job.n_mels / 4), np.int32))
        job.packed = self._keep(np.empty((job.n_mels + 3) * job.spectrum_rows, np.float32))
        job.owners = self._keep(np.empty(job.spectrum_rows, np.int32))
        job.pairs = self._keep(np.empty(2 * job.spectrum_rows, np.float32))
        job.extras = self._keep(np.empty(3 * job.n_mels * job.n_bins, np.int32))
        job.heights = self._keep(np.empty(job.n_mels + 3, np.float32))
        job.block_rows = block = dct.block_rows(job.n_dct)
        side = max(job.n_mels, job.n_dct) + 3 * block  # each of the three symmetries may end in a part block
        job.symmetries = self._keep(np.empty(side, np.int32))
        job.block_heads = self._keep(np.empty(side * (2 + block), np.int32))
        job.blocks = self._keep(np.zeros(side * (min(job.n_mels, job.n_dct) + 3 * block), np.float32))
        # The next tile's samples are prefetched a few cache lines at each butterfly.
        asked = len(self._samples) * schedule.prefetches(schedule.radices(n_fft)[0], LANES)
        asked += sum(
            math.prod(one.offsets.shape[:2]) * schedule.prefetches(2 * one.radix, LANES) for one in self._passes
        )
        job.advance = min(math.ceil(job.hop * LANES / max(asked, 1)), 16) if job.hop <= n_fft else 0

    def _lay_out_work(self) -> None:
        job, n_fft = self.job, self.plan.frames.n_fft
        vectors = {
            "table": (job.rows * job.pitch + job.overlap + 2 * job.chunk_frames) // LANES + 2,
            "staging": job.rows,
            "frame": n_fft * self._shaped,  # zeros past the window
            "power": job.spectrum_rows + 1,
            "bands": 2 * job.n_mels + 3,
            "spare": max(job.n_rows, job.n_mels) + 3,
            "mean": 1,
            "energy": 1,
            "energy_grad": 1,
            "power_grad": max(job.spectrum_rows, job.n_mels) + 1,
            "frame_grad": n_fft + LANES,
        }
        end = (schedule.radices(n_fft)[0] // 2 + 1) * schedule.group_pitch(n_fft, LANES)  # the FFT comes first
        for name, size in vectors.items():
            setattr(job, name, end)
            end += _round_up(size * LANES, 16)
        job.work_size = TILE_BYTES // 4 + end

    def reserve(self, threads: int) -> None:
        """Have a work area, aligned to the cache's lines, for each thread."""
        if threads > self._threads:
            self._work = np.zeros(threads * self.job.work_size + 16, np.float32)
            self._threads, self.job.work = threads, _round_up(self._work.ctypes.data, 64)

    def lists(self, build: Callable[..., tuple[list[Step], ...]], *arguments: bool) -> Lists:
        """The steps that the method `build` gives, made once."""
        key = build, arguments
        if key not in self._lists:
            chunk, tile, share = map(self._listed, build(self, *arguments))
            self._lists[key] = chunk, tile, share
        return self._lists[key]

    def _first_pass(self, kind: str, source: int, places: np.ndarray, wide: bool = False) -> Step:
        n_fft, job, (columns, live) = self.plan.frames.n_fft, self.job, places.shape
        period, skip = schedule.repetition(places)
        return _step(
            fft_pass(Shape(kind, n_fft // columns, schedule.group_pitch(n_fft, LANES), live, period, skip, wide)),
            source=source,
            count=columns,
            offsets=self._keep(schedule.first_offsets(places[:, :period], LANES)),
            factors=job.wide_window if wide else job.ordered_window,
        )

    def _complex_passes(self, middle: str, last: str, source: int, wide: bool = False) -> list[Step]:
        """A few groups at a time, which then stay in the cache from one pass to the next."""
        passes, steps, n_groups = self._passes, [], len(self._passes[0].offsets)
        at_once = max(_CACHED_FLOATS // schedule.group_pitch(self.plan.frames.n_fft, LANES), 1)
        for start in range(0, n_groups, at_once) if len(passes) > 1 else [0]:
            groups = slice(start, start + at_once if len(passes) > 1 else None)
            for one in passes:
                kind, rows = (last, one.radix) if one is passes[-1] else (middle, 0)
                offsets, factors = (table[groups].reshape(-1, table.shape[-1]) for table in (one.offsets, one.factors))
                if kind in ("last", "last_kept"):  # some butterflies yield only mirror images
                    needed = (offsets[:, 1:] < self.job.spectrum_rows * LANES).any(1)
                    offsets, factors = offsets[needed], factors[needed]
                steps.append(
                    _step(
                        fft_pass(Shape(kind, one.radix, one.stride, rows, rows, wide=wide)),
                        source=source,
                        count=len(offsets),
                        offsets=self._keep(offsets),
                        factors=self._keep(factors.astype(np.float64 if wide else np.float32)),
                    )
                )
        return steps

    def _spectrum(self, last: str = "last", wide: bool = False) -> list[Step]:
        read = np.where(self._samples < self.job.win, self._samples, 0)  # past the window: any sample, times 0
        source, places = (self.job.frame, self._samples * LANES) if self._shaped else (-1, self._places[read])
        steps = [
            self._first_pass("first", source, places, wide),
            *self._complex_passes("middle", last, self.job.power, wide),
        ]
        return [*steps, _step(spectrum.take_roots)] if self.plan.frames.power == 1 else steps

    def _bands(self, last: str = "last") -> list[Step]:
        steps = [_step(samples.load_samples)]
        if self._shaped:
            steps.append(_step(shaping.shape_frames))
        if self.plan.energy == "windowed":
            steps.append(_step(shaping.windowed_energy))
        steps += self._spectrum(last)
        if self.plan.energy == "spectrum":
            steps.append(_step(spectrum.spectrum_energy))
        return [*steps, _step(filters.apply_filters, target=self.job.bands)]

    def _log_bands(self) -> list[Step]:
        steps = self._bands()
        if self.refined:
            again = self._listed([*self._spectrum(wide=True), _step(filters.apply_filters, target=self.job.spare)])
            steps.append(_step(refine.refine_quiet_bands, offsets=again, count=int(self.plan.frames.power)))
        return steps if self.plan.log_place == "none" else [*steps, _step(logs.take_logs)]

    def _output_rows(self) -> tuple[int, int, int]:
        """The first row and the number of rows of the bands or coefficients, and the energy's row."""
        count = self.job.n_rows - self._has_energy
        return (1, count, 0) if self._has_energy and self.plan.energy_first else (0, count, count)

    def _output(self) -> list[Step]:
        job, (first, count, energy_row), steps = self.job, self._output_rows(), []
        if self._n_dct is not None:
            steps.append(_step(dct.product(job.block_rows), source=job.bands, target=job.spare, count=job.n_mels))
        steps.append(_step(rows.write_rows, source=job.spare if steps else job.bands, target=first, count=count))
        if self._has_energy:
            steps += [
                _step(logs.take_energy_log),
                _step(rows.write_rows, source=job.energy, target=energy_row, count=1),
            ]
        return steps

    def forward(self) -> tuple[list[Step], ...]:
        return [_step(rows.clear_padding)], self._log_bands() + self._output(), []

    def forward_to_peaks(self) -> tuple[list[Step], ...]:
        """The first half of the work under top_db."""
        keep = _step(rows.write_rows, source=self.job.bands, count=self.job.n_mels, stride=1)
        return [], [*self._log_bands(), _step(logs.note_peak), keep], []

    def forward_from_peaks(self) -> tuple[list[Step], ...]:
        first = [_step(rows.clear_padding), _step(logs.find_item_peak)]
        if self._n_dct is None:
            return [*first, _step(logs.limit_output)], [], []
        fetch = _step(rows.read_rows, target=self.job.bands, count=self.job.n_mels, stride=1)
        return first, [fetch, _step(logs.limit_logs), *self._output()], []

    def backward(self, need_wave: bool, need_weights: bool) -> tuple[list[Step], ...]:
        """Each tile's spectrum is computed again, and then undone."""
        job, (first, count, _) = self.job, self._output_rows()
        steps, source = self._bands("last_kept" if need_wave else "last"), job.spare
        steps.append(_step(rows.read_rows, source=first, target=source, count=count))
        if self._n_dct is not None:
            steps.append(_step(dct.product(job.block_rows), source=source, target=job.power_grad))
            source = job.power_grad
        steps.append(_step(logs.bands_adjoint, source=source, count=self.plan.log_place != "none"))
        if need_weights:
            steps.append(_step(filters.add_weight_grad))
        return (
            [_step(samples.start_wave_grad)] if need_wave else [],
            steps + self._to_waveform() if need_wave else steps,
            [_step(filters.close_share)] if need_weights else [],
        )

    def _to_waveform(self) -> list[Step]:
        job, energy, power, steps = self.job, self.plan.energy, int(self.plan.frames.power), []
        if self._has_energy:
            steps.append(_step(rows.read_rows, source=self._output_rows()[2], target=job.energy_grad, count=1))
            steps.append(_step(logs.take_energy_log_adjoint))
        steps.append(_step(filters.spread_to_bins, stride=power, count=energy == "spectrum"))
        if power == 1:
            steps.append(_step(spectrum.take_roots_adjoint))
        steps += reversed(self._complex_passes("middle_adjoint", "last_adjoint", job.power_grad))
        turn, column = np.divmod(np.arange(self._samples.size), len(self._samples))
        if self._shaped or len(self._samples) % LANES:
            places, pitch = job.frame_grad + LANES * np.arange(self._samples.size), LANES
        else:  # each butterfly overwrites its own inputs, which are in the cache
            group_pitch, pitch = schedule.group_pitch(self.plan.frames.n_fft, LANES), 2 * LANES
            places = turn // 2 * group_pitch + turn % 2 * LANES + column * pitch
        steps.append(self._first_pass("first_adjoint", 0, places[self._samples]))
        if energy == "windowed":
            steps.append(_step(shaping.windowed_energy_adjoint))
        if self._shaped:
            steps.append(_step(shaping.shape_frames_adjoint, count=energy == "raw"))
        return [*steps, _step(samples.add_frames, offsets=self._keep(places[::LANES].astype(np.int32)), stride=pitch)]
