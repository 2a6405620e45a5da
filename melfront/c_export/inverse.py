"""The sizes and tables of source/inverse.c, from an ISTFT."""

from melfront.c_export.fft import FFTCode, whole_vectors
from melfront.c_export.program import MOST_FLOATS
from melfront.c_export.text import defines, source, table
from melfront.layers.istft import ISTFT
from melfront.portable.synthesis import least_overlap


class InverseCode:
    """`layer` is in float64, on the CPU."""

    def __init__(self, layer: ISTFT) -> None:
        self.frames = frames = layer.plan
        self.window, self.inset = layer.window.detach(), layer.config.window_inset()
        self.fft = FFTCode(frames.n_fft, frames.n_fft, is_complex=True)
        self.rows = 2 * self.fft.bins
        # A later sample may lie in the next window, or past the end of a signal that stops at this frame.
        self.delay = max(frames.lead, frames.slack)
        self.pending = self.delay - frames.lead + frames.win
        self.sum_floats = whole_vectors(self.pending + 7)  # a vector may start at the last pending sample
        alignment = 7
        self.memory_floats = 2 * self.sum_floats + alignment + self.fft.matrix_at + self.fft.matrix_floats
        if self.memory_floats > MOST_FLOATS:
            raise ValueError(
                f"this ISTFT keeps {self.memory_floats:,} floats, and the limit in C is {MOST_FLOATS:,}: "
                "give it a framing with less padding"
            )

    def program(self) -> str:
        """All that follows the declarations."""
        frames, peak = self.frames, self.window.abs().max()
        unit = self.window / peak  # whose squares stay within float32 at any gain
        sizes = {
            "WINDOW": frames.win,
            "INSET": self.inset,
            "HOP": frames.hop,
            "LEAD": frames.lead,
            "SLACK": frames.slack,
            "PENDING": self.pending,
            "SUM_FLOATS": self.sum_floats,
            "LEAST_OVERLAP": least_overlap(unit).item(),
        }
        parts = [
            "/* ---- Sizes ---- */\n\n" + defines(sizes | self.fft.sizes()),
            source("vectors.c"),
            self.fft.code(),
            "/* ---- The window, with the transform's scale folded in, and its squares ---- */\n",
            table("window_table", (unit / (peak * frames.n_fft)).numpy()),
            table("square_table", unit.square().numpy()),
            source("inverse.c"),
        ]
        return "\n".join(parts)
