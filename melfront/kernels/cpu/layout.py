"""A plan's `Job`: its numbers, its tables, and each thread's work area."""

import ctypes
import math
from typing import Any

import numpy as np

from melfront.config.plan import PAD_MODES, FramePlan, Plan
from melfront.kernels.cpu import records, schedule
from melfront.kernels.cpu.fields import Address
from melfront.kernels.cpu.records import TILE_BYTES, Step
from melfront.kernels.cpu.stages.dct import block_rows
from melfront.kernels.cpu.vector import LANES


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


def _framing(frames: FramePlan) -> records.Framing:
    # The last window ends at most this far past the signal; a forced first frame may end further.
    tail = max(frames.slack - frames.hop + frames.win, frames.min_frames * frames.win) - frames.lead
    overhang = 0 if frames.pad_mode == "constant" else max(frames.lead - frames.pad, tail - frames.pad, 0)
    return records.Framing(
        win=frames.win,
        hop=frames.hop,
        lead=frames.lead,
        slack=frames.slack,
        min_frames=frames.min_frames,
        pad=frames.pad,
        duration=frames.duration,
        signal_emphasis=frames.signal_emphasis,
        pad_mode=PAD_MODES.index(frames.pad_mode),
        overhang=overhang,
        halo=max(frames.n_fft, overhang) + LANES,
    )


class Layout:
    """Everything in the job but a call's tensors and steps. It owns the memory, so it serves one call at a time."""

    def __init__(self, plan: Plan, n_bands: int | None, n_dct: int | None) -> None:
        self.plan, frames = plan, plan.frames
        # Such frames are copied out of the sample table, and the FFT overwrites the copy: a tile then fits the cache.
        self.is_preprocessed = frames.remove_dc or frames.frame_emphasis != 0 or plan.energy in ("raw", "windowed")
        self.has_any_power = frames.power not in (1, 2)  # those two have quicker stages of their own
        self._tables: list[Any] = []  # the job holds only their addresses
        self._threads = 0
        self.job = job = records.Job(framing=_framing(frames))
        self.address = ctypes.addressof(job)
        # A chunk spans three halos, so that its gradient, mirrored or not, meets only its neighbours'.
        job.queue.chunk_frames = max(256, _round_up(3 * job.framing.halo // frames.hop + 1, LANES))
        job.log = records.Logarithm(**plan.log._asdict(), energy_floor=plan.energy_floor)
        self._lay_out_frames()
        self._lay_out_spectrum()
        self._lay_out_constants(n_bands or 0, n_dct or 0)
        job.batch.n_rows = ((n_bands or job.spectrum.n_bins) if n_dct is None else n_dct) + (plan.energy != "none")
        self._lay_out_work()

    def keep(self, table: Any) -> Address:
        self._tables.append(table)
        return table.ctypes.data if isinstance(table, np.ndarray) else ctypes.addressof(table)

    def keep_indices(self, table: np.ndarray) -> Address:
        return self.keep(np.ascontiguousarray(table, np.int32))

    def keep_steps(self, steps: list[Step]) -> Address:
        return self.keep((Step * (len(steps) + 1))(*steps))

    def zeros(self, words: int) -> Address:
        """Room for so many float32 or int32."""
        return self.keep(np.zeros(words, np.float32))

    def _lay_out_frames(self) -> None:
        job, frames = self.job, self.plan.frames
        win, hop, overlap = frames.win, frames.hop, (frames.win - 1) // frames.hop
        self.table_offsets = np.arange(win) % hop * (LANES + overlap) + np.arange(win) // hop
        job.table = records.SampleTable(
            n_rows=_round_up(min(hop, win), LANES),
            pitch=LANES + overlap,
            overlap=overlap,
            sample_offsets=self.keep_indices(self.table_offsets),
        )
        taps, self.frame_offsets = schedule.first_samples(frames.n_fft, win), schedule.in_place(frames.n_fft, LANES)
        bounds = sorted({*range(0, win, hop), *range(0, win, len(taps)), win})
        job.preprocessing = records.Preprocessing(
            remove_dc=frames.remove_dc,
            emphasis=frames.frame_emphasis,
            energy_gain=self.plan.energy_gain,
            sample_offsets=self.keep_indices(self.frame_offsets),
            runs=self.keep_indices(np.array(bounds)),
            n_runs=len(bounds) - 1,
        )
        job.window = records.Window(
            n_taps=taps.size,
            taps=self.keep_indices(np.where(taps < win, taps, -1)),
            values=self.zeros(taps.size),
            values_float64=self.zeros(2 * taps.size),
        )

    def _lay_out_spectrum(self) -> None:
        frames = self.plan.frames
        bin_rows, n_bins = schedule.spectrum_rows(frames.n_fft, LANES), frames.n_fft // 2 + 1
        row_bins = np.full(bin_rows[-1], -1)
        row_bins[bin_rows[:-1]] = np.arange(n_bins)
        self.job.spectrum = records.Spectrum(
            n_bins=n_bins,
            n_rows=len(row_bins),
            bin_rows=self.keep_indices(bin_rows),
            row_bins=self.keep_indices(row_bins),
            exponent=frames.power,
            offset=frames.power_offset,
        )

    def _lay_out_constants(self, n_bands: int, n_dct: int) -> None:
        """Room for what is packed from the layer's tensors. Most of the filters' is touched only by a dense matrix."""
        job, n_bins, n_rows = self.job, self.job.spectrum.n_bins, self.job.spectrum.n_rows
        snapshot = self.zeros(2 * job.framing.win + n_bands * (n_bins + n_dct))
        job.constants = records.Constants(snapshot=snapshot, changed=True)  # nothing is packed yet
        job.filters = records.Filters(
            n_bands=n_bands,
            extents=self.zeros(5 * math.ceil(n_bands / 4)),
            packed=self.zeros((n_bands + 3) * n_rows),
            inverse_heights=self.zeros(n_bands + 3),
            inverse_areas=self.zeros(n_bands),
        )
        job.by_bin = records.FiltersByBin(
            first_bands=self.zeros(n_rows + 1),  # the spare row has no weights
            pairs=self.zeros(2 * (n_rows + 1)),
            others=self.zeros(3 * n_bands * n_bins),
        )
        block = block_rows(n_dct)
        dct_rows = n_dct + 3 * block  # each of the three symmetries may end in a part block
        job.dct = records.DCT(
            n_coefficients=n_dct,
            shift=self.plan.dct_shift,
            block_rows=block,
            symmetries=self.zeros(dct_rows),
            heads=self.zeros((dct_rows // block + 1) * (2 + block)),
            blocks=self.zeros(dct_rows * n_bands),
        )

    def _lay_out_work(self) -> None:
        job, n_fft = self.job, self.plan.frames.n_fft
        table, n_bands, chunk_frames = job.table, job.filters.n_bands, job.queue.chunk_frames
        vectors = {
            "table": (table.n_rows * table.pitch + table.overlap + 2 * chunk_frames) // LANES + 2,
            "column_sums": 2 * (table.overlap + chunk_frames) // LANES + 3,
            "staging": table.n_rows,
            "power": job.spectrum.n_rows + 1,
            "before_bands": 2,
            "bands": 2 * n_bands + 3,
            "scratch": max(job.batch.n_rows, n_bands) + 3,
            "mean": 1,
            "energy": 1,
            "energy_grad": 1,
            "power_grad": max(job.spectrum.n_rows, 2 * n_bands) + 1,
            "frame_grad": n_fft + LANES,
            "slopes": job.spectrum.n_rows if self.has_any_power else 0,
            "level": int(self.has_any_power),
        }
        end = (schedule.radices(n_fft)[0] // 2 + 1) * schedule.group_pitch(n_fft, LANES)  # the FFT comes first
        for name, size in vectors.items():
            setattr(job.areas, name, end)
            end += _round_up(size * LANES, 16)
        job.areas.thread_bytes = TILE_BYTES + 4 * end

    def reserve(self, threads: int) -> None:
        """Have a work area, aligned to the cache's lines, for each thread. Some rows rely on staying zero."""
        if threads > self._threads:
            self._work = np.zeros(threads * self.job.areas.thread_bytes + 64, np.uint8)
            self._threads, self.job.areas.first_thread = threads, _round_up(self._work.ctypes.data, 64)
