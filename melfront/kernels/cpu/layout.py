"""A plan's `Job`: its numbers, its tables, and each thread's work area."""

import ctypes
import math
from typing import Any

import numpy as np

from melfront.config.plan import PAD_MODES, Plan
from melfront.kernels.cpu import schedule
from melfront.kernels.cpu.records import TILE_BYTES, Job, Step
from melfront.kernels.cpu.stages.dct import block_rows
from melfront.kernels.cpu.vector import LANES

_COPIED = ("win", "hop", "lead", "slack", "min_frames", "pad", "remove_dc", "signal_emphasis", "frame_emphasis")


def _round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


class Layout:
    """Everything in the job but a call's tensors and steps. It owns the memory, so it serves one call at a time."""

    def __init__(self, plan: Plan, n_mels: int, n_dct: int | None) -> None:
        frames, self.n_fft = plan.frames, plan.frames.n_fft
        # Shaped frames are copied out of the sample table, and the FFT overwrites the copy: a tile then fits the cache.
        self.is_shaped = frames.remove_dc or frames.frame_emphasis != 0 or plan.energy in ("raw", "windowed")
        self._tables: list[Any] = []  # the job holds only their addresses
        self._threads = 0
        self.job = job = Job(
            **{name: getattr(frames, name) for name in _COPIED},
            **plan.log._asdict(),
            pad_mode=PAD_MODES.index(frames.pad_mode),
            power_exponent=frames.power,
            energy_gain=plan.energy_gain,
            energy_floor=plan.energy_floor,
            dct_shift=plan.dct_shift,
            n_bins=frames.n_fft // 2 + 1,
            n_mels=n_mels,
            n_dct=n_dct or 0,
            n_rows=(n_mels if n_dct is None else n_dct) + (plan.energy != "none"),
            reach=frames.n_fft + LANES,
            rows=_round_up(min(frames.hop, frames.win), LANES),
            overlap=(frames.win - 1) // frames.hop,
            changed=True,  # nothing is packed yet
        )
        # A chunk spans three frames' reach, so that its gradient, mirrored or not, meets only its neighbours'.
        job.chunk_frames = max(256, _round_up(3 * job.reach // frames.hop + 1, LANES))
        job.pitch = LANES + job.overlap
        self.address = ctypes.addressof(job)
        self._lay_out_indices()
        self._lay_out_constants()
        self._lay_out_work()

    def keep(self, table: Any) -> int:
        self._tables.append(table)
        return table.ctypes.data if isinstance(table, np.ndarray) else ctypes.addressof(table)

    def keep_indices(self, table: np.ndarray) -> int:
        return self.keep(np.ascontiguousarray(table, np.int32))

    def keep_steps(self, steps: list[Step]) -> int:
        return self.keep((Step * (len(steps) + 1))(*steps))

    def _lay_out_indices(self) -> None:
        job, taps = self.job, schedule.first_samples(self.n_fft, self.job.win)
        self.places = np.arange(job.win) % job.hop * job.pitch + np.arange(job.win) // job.hop
        self.frame_places = schedule.in_place(self.n_fft, LANES)
        job.places, job.frame_places = self.keep_indices(self.places), self.keep_indices(self.frame_places)
        bounds = sorted({*range(0, job.win, job.hop), *range(0, job.win, len(taps)), job.win})
        job.runs, job.n_runs = self.keep_indices(np.array(bounds)), len(bounds) - 1
        job.taps, job.n_taps = self.keep_indices(np.where(taps < job.win, taps, -1)), taps.size
        bin_rows = schedule.spectrum_rows(self.n_fft, LANES)
        job.spectrum_rows = int(bin_rows[-1])
        row_bins = np.full(job.spectrum_rows, -1)
        row_bins[bin_rows[:-1]] = np.arange(job.n_bins)
        job.bin_rows, job.row_bins = self.keep_indices(bin_rows), self.keep_indices(row_bins)

    def _lay_out_constants(self) -> None:
        """Room for what is derived from the layer's tensors. Most of the filters' is never touched."""
        job = self.job
        job.block_rows = block = block_rows(job.n_dct)
        dct_rows = job.n_dct + 3 * block  # each of the three symmetries may end in a part block
        words = {
            "seen": 2 * job.win + job.n_mels * (job.n_bins + job.n_dct),
            "ordered_window": job.n_taps,
            "wide_window": 2 * job.n_taps,
            "extents": 5 * math.ceil(job.n_mels / 4),
            "packed": (job.n_mels + 3) * job.spectrum_rows,
            "heights": job.n_mels + 3,
            "owners": job.spectrum_rows + 1,  # the spare row has no weights
            "pairs": 2 * (job.spectrum_rows + 1),
            "extras": 3 * job.n_mels * job.n_bins,
            "symmetries": dct_rows,
            "block_heads": (dct_rows // block + 1) * (2 + block),
            "blocks": dct_rows * job.n_mels,
        }
        for name, size in words.items():
            setattr(job, name, self.keep(np.zeros(size, np.float32)))

    def _lay_out_work(self) -> None:
        job, n_fft = self.job, self.n_fft
        vectors = {
            "table": (job.rows * job.pitch + job.overlap + 2 * job.chunk_frames) // LANES + 2,
            "column_sums": 2 * (job.overlap + job.chunk_frames) // LANES + 3,
            "staging": job.rows,
            "power": job.spectrum_rows + 1,
            "before_bands": 2,  # the logarithm's loop starts its stores here, and a leading energy goes here
            "bands": 2 * job.n_mels + 3,
            "spare": max(job.n_rows, job.n_mels) + 3,
            "mean": 1,  # zero unless it is removed
            "energy": 1,
            "energy_grad": 1,
            "power_grad": max(job.spectrum_rows, 2 * job.n_mels) + 1,
            "frame_grad": n_fft + LANES,
        }
        end = (schedule.radices(n_fft)[0] // 2 + 1) * schedule.group_pitch(n_fft, LANES)  # the FFT comes first
        for name, size in vectors.items():
            setattr(job, name, end)
            end += _round_up(size * LANES, 16)
        job.work_size = TILE_BYTES // 4 + end

    def reserve(self, threads: int) -> None:
        """Have a work area, aligned to the cache's lines, for each thread. Some rows rely on staying zero."""
        if threads > self._threads:
            self._work = np.zeros(threads * self.job.work_size + 16, np.float32)
            self._threads, self.job.work = threads, _round_up(self._work.ctypes.data, 64)
