"""The FFT's two passes for source/fft.c: their sizes, their tables and their butterflies."""

import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from melfront.c_export.text import literal, source, table
from melfront.kernels.butterflies import LARGE_PRIMES, ZERO, Algebra, Complex, Outputs, Term

_LARGEST_BUTTERFLY = 256


def _has_butterflies(size: int) -> bool:
    return size <= _LARGEST_BUTTERFLY and math.prod((2, 3, 5, 7, *LARGE_PRIMES)) ** 8 % size == 0


def _operations(size: int) -> float:
    """About what a complex DFT costs. A larger butterfly spills more of its registers."""
    if not _has_butterflies(size):
        return 6.0 * size**2
    for_large_primes = sum(prime for prime in LARGE_PRIMES if size % prime == 0)
    return (2.5 * size * math.log2(size) + size * for_large_primes) * (1 + size / 128)


class Split(NamedTuple):
    """A frame as a matrix."""

    height: int
    width: int

    @classmethod
    def of(cls, n_fft: int) -> "Split":
        return min((cls(n_fft // width, width) for width in range(1, n_fft + 1) if n_fft % width == 0), key=cls.cost)

    @property
    def half_height(self) -> int:
        return self.height // 2 + 1

    @property
    def lanes(self) -> int:
        """The widest vector that both passes can fill."""
        return next(lanes for lanes in (8, 4, 1) if lanes <= min(self.width, self.half_height))

    def cost(self) -> float:
        """Vector operations: the butterflies, with the twiddles in the first pass and the shuffles in the second."""
        first = math.ceil(self.width / self.lanes) * (_operations(self.height) / 2 + 5 * self.height)
        return first + math.ceil(self.half_height / self.lanes) * (_operations(self.width) + 16 * self.width)


class FFTCode:
    """The FFT of a frame whose samples from `filled` on are zero. It gives |X|^2, or with `is_complex` both parts.

    Its scratch memory starts with the frame, whose place is later taken by the bins and the columns. The matrix
    follows.
    """

    def __init__(self, n_fft: int, filled: int, is_complex: bool) -> None:
        self.n_fft, self.is_complex, self.bins = n_fft, is_complex, n_fft // 2 + 1
        self.split = split = Split.of(n_fft)
        self.filled_height = math.ceil(filled / split.width)
        self.columns_at = whole_vectors(self.bins) * (2 if is_complex else 1)
        spectrum_floats = self.columns_at + 2 * split.width * split.lanes
        self.matrix_at = whole_vectors(max(self.filled_height * split.width, spectrum_floats))
        self.matrix_floats = 2 * split.half_height * split.width

    def sizes(self) -> dict[str, int]:
        return {
            "N_FFT": self.n_fft,
            "BINS": self.bins,
            "IS_COMPLEX": self.is_complex,
            "MAX_LANES": self.split.lanes,
            "HEIGHT": self.split.height,
            "WIDTH": self.split.width,
            "FILLED_HEIGHT": self.filled_height,
            "PLAIN_COLUMN_DFT": not _has_butterflies(self.split.height),
            "PLAIN_ROW_DFT": not _has_butterflies(self.split.width),
            "IMAGINARY_BINS_AT": whole_vectors(self.bins),
            "COLUMNS_AT": self.columns_at,
            "MATRIX_AT": self.matrix_at,
        }

    def code(self) -> str:
        """source/fft.c, between its tables and its butterflies."""
        height, width = self.split
        turns = np.outer(np.arange(self.split.half_height), np.arange(width)) / self.n_fft
        parts = ["/* ---- The FFT's tables ---- */\n", table("twiddle_table", _roots(turns))]
        for name, size in (("column_roots", height), ("row_roots", width)):
            if not _has_butterflies(size):
                parts.append(table(name, _roots(np.arange(size) / size)))
        columns = _column_dft(height, self.filled_height) if _has_butterflies(height) else ""
        rows = _row_dft(width) if _has_butterflies(width) else ""
        return "\n".join([*parts, source("fft.c"), "/* ---- The butterflies ---- */\n", columns, rows])


def whole_vectors(floats: int) -> int:
    return floats + -floats % 8


def _roots(turns: np.ndarray) -> np.ndarray:
    """exp(-2 pi i turns): the real parts, then the imaginary parts."""
    return np.stack([np.cos(2 * np.pi * turns), -np.sin(2 * np.pi * turns)]).round(15)


class _Statements:
    """Arithmetic that writes one C statement for each operation."""

    overwrites_operands = False

    def __init__(self) -> None:
        self.lines: list[str] = []

    def _assign(self, expression: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"const vec {name} = {expression};")
        return name

    def load(self, array: str, place: str) -> Term:
        return Term(self._assign(f"load({array} + {place})"))

    def constant(self, number: float) -> str:
        return literal(float(number)) if number else "splat(0)"

    def negate(self, a: Any) -> str:
        return self._assign(f"-{a}")

    def add(self, a: Any, b: Any) -> str:
        return self._assign(f"{a} + {b}")

    def subtract(self, a: Any, b: Any) -> str:
        return self._assign(f"{a} - {b}")

    def multiply(self, a: Any, b: Any) -> str:
        return self._assign(f"{a} * {b}")

    def multiply_add(self, a: Any, b: Any, c: Any) -> str:
        return self._assign(f"{a} * {b} + {c}")

    def function(self, signature: str, outputs: Outputs, call: str) -> str:
        """A function that hands each output, with its index, to `call`."""
        algebra = Algebra(self)
        for index, (real, imag) in outputs:
            self.lines.append(call.format(f"{index}, {algebra.value(real)}, {algebra.value(imag)}"))
        body = "".join(f"    {line}\n" for line in _without_unused(self.lines))
        return f"static void {signature} {{\n{body}}}\n"


def _without_unused(lines: list[str]) -> list[str]:
    """A real DFT works out some values that no output needs, and compilers would warn of them."""
    kept: list[str] = []
    needed: set[str] = set()
    for line in reversed(lines):
        names = re.findall(r"\bv\d+", line)
        if not line.startswith("const") or names[0] in needed:
            kept.append(line)
            needed.update(names)
    return kept[::-1]


def _column_dft(height: int, filled_height: int) -> str:
    code = _Statements()

    def sample(row: int) -> Complex:
        return code.load("frame", f"{row} * WIDTH") if row < filled_height else ZERO, ZERO

    outputs = Algebra(code).dft([functools.partial(sample, row) for row in range(height)], real=True)
    signature = "column_dft(const float *frame, const float *twiddles, float *matrix)"
    return code.function(signature, outputs, "put_row(matrix, twiddles, {});")


def _row_dft(width: int) -> str:
    code = _Statements()

    def value(column: int) -> Complex:
        return code.load("real", f"{column} * LANES"), code.load("imag", f"{column} * LANES")

    outputs = Algebra(code).dft([functools.partial(value, column) for column in range(width)])
    signature = "row_dft(const float *real, const float *imag, float *bins, int row)"
    return code.function(signature, outputs, "put_bins(bins, row, {});")
