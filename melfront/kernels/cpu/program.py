"""A plan made ready for the kernel: its `Layout`, with the tables and passes that it points to."""

import ctypes
import math
from typing import Any

import numpy as np

from melfront.kernels.cpu import records, schedule
from melfront.kernels.cpu.passes import pass_address
from melfront.kernels.cpu.records import Layout, Step
from melfront.kernels.cpu.rows import BLOCK
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.plan import Plan

_PAD_MODES = {
    "constant": records.CONSTANT,
    "reflect": records.REFLECT,
    "symmetric": records.SYMMETRIC,
    "replicate": records.REPLICATE,
}
_ENERGIES = {
    "none": records.NO_ENERGY,
    "raw": records.RAW,
    "windowed": records.WINDOWED,
    "spectrum": records.SPECTRUM,
}


def round_up(number: int, multiple: int) -> int:
    return -(-number // multiple) * multiple


class Program:
    def __init__(self, plan: Plan, n_mels: int, n_rows: int, adjoint: bool) -> None:
        self.plan = plan
        self._tables: list[Any] = []  # the layout holds only their addresses
        self.layout = layout = self._settings(plan, n_mels)
        self._add_fft(adjoint)
        self.work_size = self._add_areas(n_rows, adjoint)
        self.shared_size = round_up(layout.n_taps + 5 * math.ceil(n_mels / 4), 16)
        self.chunk_frames = layout.chunk_tiles * LANES
        self.address = ctypes.addressof(layout)

    @staticmethod
    def _settings(plan: Plan, n_mels: int) -> Layout:
        frames, log = plan.frames, plan.log
        overlap = (frames.win - 1) // frames.hop
        return Layout(
            **{name: getattr(frames, name) for name in ("win", "hop", "lead", "slack", "min_frames", "pad")},
            **log._asdict(),
            pad_mode=_PAD_MODES[frames.pad_mode],
            remove_dc=frames.remove_dc,
            signal_emphasis=frames.signal_emphasis,
            frame_emphasis=frames.frame_emphasis,
            shaped=frames.remove_dc or frames.frame_emphasis != 0 or plan.energy in ("raw", "windowed"),
            magnitude=frames.power == 1,
            take_log=plan.log_place != "none",
            energy=_ENERGIES[plan.energy],
            energy_first=plan.energy_first,
            energy_gain=plan.energy_gain,
            energy_floor=plan.energy_floor,
            dct_shift=plan.dct_shift,
            n_bins=frames.n_fft // 2 + 1,
            n_mels=n_mels,
            # A chunk spans three frames' reach, so that its gradient, mirrored or not, meets only its neighbours'.
            chunk_tiles=max(256 // LANES, math.ceil(3 * (frames.n_fft + LANES) / (frames.hop * LANES))),
            rows=round_up(min(frames.hop, frames.win), LANES),
            overlap=overlap,
            pitch=LANES + overlap,
        )

    def _keep(self, table: Any) -> int:
        self._tables.append(table)
        return table.ctypes.data if isinstance(table, np.ndarray) else ctypes.addressof(table)

    def _add_fft(self, adjoint: bool) -> None:
        layout, n_fft, win = self.layout, self.plan.frames.n_fft, self.plan.frames.win
        radix, samples = schedule.radices(n_fft)[0], schedule.first_samples(n_fft, win)
        places = np.arange(win) % layout.hop * layout.pitch + np.arange(win) // layout.hop
        layout.places = self._keep(places.astype(np.int32))
        layout.taps, layout.n_taps = self._keep(np.where(samples < win, samples, -1).astype(np.int32)), samples.size

        def first(kind: str, inputs: np.ndarray) -> int:
            offsets, pitch = self._keep(schedule.first_offsets(inputs, LANES)), schedule.group_pitch(n_fft, LANES)
            return self._keep(Step(pass_address(kind, radix, samples.shape[1]), offsets, 0, len(samples), pitch))

        def steps(middle: str, last: str, order: int) -> int:
            table = []
            functions = [pass_address(last if one is passes[-1] else middle, one.radix) for one in passes]
            for group in range(radix // 2 + 1):
                for function, one in list(zip(functions, passes))[::order]:
                    offsets, factors = self._keep(one.offsets[group]), self._keep(one.factors[group])
                    table.append(Step(function, offsets, factors, one.offsets.shape[1], one.stride))
            layout.n_steps = len(table)
            return self._keep((Step * len(table))(*table))

        read = np.where(samples < win, samples, 0)  # past the window: any sample of the frame, times 0
        passes = schedule.complex_passes(n_fft, LANES)
        layout.first = first("first", read * LANES if layout.shaped else places[read])
        layout.steps = steps("middle", "last", 1)
        if adjoint:
            layout.kept_steps = steps("middle", "last_kept", 1)
            layout.adjoint_steps = steps("middle_adjoint", "last_adjoint", -1)
            layout.first_adjoint = first("first_adjoint", samples * LANES)
        # The next tile's samples are prefetched a few cache lines at each butterfly.
        butterflies = len(samples) + sum(one.offsets.shape[0] * one.offsets.shape[1] for one in passes)
        layout.lines = math.ceil(layout.hop * LANES / 16 / butterflies) if layout.hop <= n_fft else 0

    def _add_areas(self, n_rows: int, adjoint: bool) -> int:
        layout, n_fft = self.layout, self.plan.frames.n_fft
        slide = round_up(layout.overlap, LANES) + 2 * layout.chunk_tiles * LANES
        sizes = {
            "table": layout.rows * layout.pitch + slide,
            "staging": layout.rows * LANES,
            "frame": layout.shaped * layout.win * LANES,
            "power": (layout.n_bins + 1) * LANES,
            "bands": (layout.n_mels + 3) * LANES,
            "row_grad": (max(n_rows, layout.n_mels) + BLOCK) * LANES,
            "power_grad": (max(layout.n_bins, layout.n_mels) + BLOCK) * LANES,
            "frame_grad": adjoint * (n_fft + LANES) * LANES,
            "weight_grad": 0,  # last, since its size follows the filters of each call
        }
        end = (schedule.radices(n_fft)[0] // 2 + 1) * schedule.group_pitch(n_fft, LANES)
        for name, size in sizes.items():
            setattr(layout, name, round_up(end, 16))
            end = round_up(end, 16) + size
        return end
