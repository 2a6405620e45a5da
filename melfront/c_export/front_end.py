"""The sizes and tables of source/framing.c and source/frame.c, from a front-end's plan and constants."""

import math
from typing import Any

import numpy as np

from melfront.c_export.fft import FFTCode
from melfront.c_export.text import structure, table
from melfront.config.plan import LogPlan, Plan
from melfront.config.stft import STFTConfig
from melfront.portable.framing import frame_count


def log_settings(plan: LogPlan) -> dict[str, Any]:
    fields = {"lowest": plan.floor, "offset": plan.offset, "multiplier": plan.multiplier, "shift": plan.shift}
    return {name: float(value) for name, value in fields.items()}


def filter_matrix(weights: np.ndarray, lanes: int) -> dict[str, Any]:
    """The fields of a `filter_matrix` in source/bands.c. No piece reaches past the last column."""
    rows, columns = weights.shape
    padded = np.pad(weights, [(0, -rows % lanes), (0, 0)])
    groups, starts, pieces = [0], [], []
    for group in padded.reshape(-1, lanes, columns):
        used = [np.flatnonzero(row) if row.any() else np.zeros(1, int) for row in group]
        for offset in range(0, max(places[-1] - places[0] + 1 for places in used), lanes):
            for row, places in zip(group, used):
                wanted = places[0] + offset
                starts.append(start := min(wanted, columns - lanes))
                # A piece that had to step back leaves out the weights that an earlier one holds.
                pieces.append(row[start : start + lanes] * (np.arange(start, start + lanes) >= wanted))
        groups.append(len(starts))
    return {"rows": rows, "groups": np.array(groups), "starts": np.array(starts), "weights": np.array(pieces)}


class FrontEndCode:
    """The part of a front-end that works on one frame of samples: up to the logarithm, and the energy.

    Without the filters' `weights` it is a lone STFT, and a frame's rows are its bins, or their pairs of parts.
    """

    def __init__(
        self,
        stft: STFTConfig,
        plan: Plan,
        window: np.ndarray,
        weights: np.ndarray | None = None,
        energy_silence: float | None = None,
    ) -> None:
        self.has_dither = stft.dither > 0 and stft.dither_in_eval
        if self.has_dither and stft.dither_seed is None:
            raise ValueError(
                f"dither={stft.dither:g} draws from torch's generator, so it has no C form: export with dither=0, "
                "with dither_in_eval=False, or with a dither_seed"
            )
        self.stft, self.plan, self.frames = stft, plan, plan.frames
        self.window, self.weights, self.energy_silence = window, weights, energy_silence
        is_complex = stft.power is None
        self.inset = stft.window_inset() if is_complex else 0  # it changes only the phase
        self.fft = FFTCode(plan.frames.n_fft, self.inset + plan.frames.win, is_complex)
        if weights is None:
            self.bands, self.rows = 0, self.fft.bins * (2 if is_complex else 1)
        else:
            self.bands = len(weights)
            self.rows = (self.fft.bins if plan.log_place == "bins" else self.bands) + (plan.energy != "none")

        frames, is_mirrored = self.frames, plan.frames.pad_mode != "constant"
        self.frame_needs = max(frames.win - frames.lead, frames.hop - frames.slack)
        self.start_needs = max(frames.lead - 2 * frames.pad + (frames.pad_mode == "reflect") if is_mirrored else 0, 1)
        self.held_at_start = math.ceil(max(self.start_needs - self.frame_needs, 0) / frames.hop)
        # The buffer keeps what the next frame reads, and what the last frames may mirror past the end.
        overhang = max(frames.slack - frames.hop + frames.win - frames.lead, frames.min_frames * frames.win)
        self.samples_kept = max(self.frame_needs + frames.lead, self.start_needs, is_mirrored * (overhang + 1))
        self.samples_step = max(frames.hop, frames.win // 4, 32)

        self.previous_at = self.samples_kept + self.samples_step
        alignment, scratch_floats = 7, self.fft.matrix_at + max(self.fft.matrix_floats, self.bands)
        self.memory_floats = self.previous_at + 1 + alignment + scratch_floats

    @property
    def is_spectrum(self) -> bool:
        return self.weights is None

    @property
    def delay(self) -> int:
        """A stream has made frame t once it has t * hop + delay samples."""
        return max(self.frame_needs, self.start_needs)

    def count(self, samples: int) -> int:
        return frame_count(samples, self.frames)

    def flush_limit(self, samples: int) -> int:
        """The most frames that the end of a signal can bring, together with so many last samples."""
        if self.frames.duration:
            return self.count(0)
        late = self.frame_needs + self.frames.slack - self.frames.hop
        return max(math.ceil((samples + late) / self.frames.hop) + self.held_at_start, self.frames.min_frames)

    def sizes(self) -> dict[str, Any]:
        return self._framing_sizes() | self.fft.sizes() | self._frame_sizes()

    def _framing_sizes(self) -> dict[str, Any]:
        frames, stft = self.frames, self.stft
        return {
            "WINDOW": frames.win,
            "HOP": frames.hop,
            "LEAD": frames.lead,
            "SLACK": frames.slack,
            "MIN_FRAME_COUNT": frames.min_frames,
            "DURATION": frames.duration,
            "PAD": frames.pad,
            "PAD_WITH_ZEROS": frames.pad_mode == "constant",
            "PAD_WITH_ENDS": frames.pad_mode == "replicate",
            "MIRROR_REPEATS_END": frames.pad_mode == "symmetric",
            "HAS_DITHER": self.has_dither,
            "DITHER": stft.dither / stft.input_gain,
            "DITHER_SEED": f"{stft.dither_seed or 0}u",
            "HAS_SIGNAL_EMPHASIS": frames.signal_emphasis != 0,
            "SIGNAL_EMPHASIS": float(frames.signal_emphasis),
            "FRAME_NEEDS": self.frame_needs,
            "START_NEEDS": self.start_needs,
            "SAMPLES_KEPT": self.samples_kept,
            "SAMPLES_STEP": self.samples_step,
            "SAMPLES_AT": 0,
            "PREVIOUS_AT": self.previous_at,
            "SCRATCH_AT": self.previous_at + 1,
        }

    def _frame_sizes(self) -> dict[str, Any]:
        plan, frames, silence = self.plan, self.frames, self.energy_silence
        return {
            "INSET": self.inset,
            "BANDS": self.bands,
            "FRONT_END_VALUES": self.rows,
            "REMOVE_DC": frames.remove_dc,
            "HAS_FRAME_EMPHASIS": frames.frame_emphasis != 0,
            "FRAME_EMPHASIS": float(frames.frame_emphasis),
            "POWER": float(frames.power),
            "POWER_OFFSET": float(frames.power_offset),
            "LOG_OF_BINS": plan.log_place == "bins",
            "LOG_OF_BANDS": plan.log_place == "bands",
            "HAS_ENERGY": plan.energy != "none",
            "ENERGY_OF_SAMPLES": plan.energy == "raw",
            "ENERGY_OF_WINDOW": plan.energy == "windowed",
            "ENERGY_OF_SPECTRUM": plan.energy == "spectrum",
            "ENERGY_IS_FIRST": plan.energy != "none" and plan.energy_first,
            "ENERGY_GAIN": float(plan.energy_gain),
            "ENERGY_FLOOR": float(plan.energy_floor),
            "SILENT_BELOW": -1e30 if silence is None else math.log(plan.energy_floor) + 1e-4,
            "SILENT_ENERGY": float(silence or 0),
        }

    def tables(self) -> str:
        parts = [table("window_table", self.window)]
        if self.weights is not None and self.plan.log_place != "bins":
            filters = filter_matrix(self.weights, self.fft.split.lanes)
            parts.append(structure("filter_matrix", "front_end_filters", filters))
        if self.plan.log_place != "none":
            parts.append(structure("log_settings", "front_end_log", log_settings(self.plan.log)))
        return "\n".join(["/* ---- The front-end's tables ---- */\n", *parts])
