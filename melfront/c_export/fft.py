"""The FFT's two passes for source/fft.c: their sizes, their tables and their butterflies."""

import functools
import math
import re
from typing import Any, NamedTuple

import numpy as np

from melfront.c_export.text import literal, table
from melfront.kernels.butterflies import ZERO, Algebra, Complex, Outputs, Term

_LARGEST_BUTTERFLY = 256


def _has_butterflies(size: int) -> bool:
    return size <= _LARGEST_BUTTERFLY and (2 * 3 * 5 * 7) ** 8 % size == 0


def _operations(size: int) -> float:
    """About what a complex DFT costs. A larger butterfly spills more of its registers."""
    return 2.5 * size * math.log2(size) * (1 + size / 128) if _has_butterflies(size) else 6.0 * size**2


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

    def filled_height(self, win: int) -> int:
        """The rows that hold samples. The others are zero."""
        return math.ceil(win / self.width)

    def sizes(self, win: int) -> dict[str, int]:
        return {
            "MAX_LANES": self.lanes,
            "HEIGHT": self.height,
            "WIDTH": self.width,
            "FILLED_HEIGHT": self.filled_height(win),
            "PLAIN_COLUMN_DFT": not _has_butterflies(self.height),
            "PLAIN_ROW_DFT": not _has_butterflies(self.width),
        }

    def tables(self) -> str:
        turns = np.outer(np.arange(self.half_height), np.arange(self.width)) / (self.height * self.width)
        plain = {"column_roots": self.height, "row_roots": self.width}
        return table("twiddle_table", _roots(turns)) + "".join(
            table(name, _roots(np.arange(size) / size)) for name, size in plain.items() if not _has_butterflies(size)
        )

    def butterflies(self, win: int) -> str:
        columns = _column_dft(self, win) if _has_butterflies(self.height) else ""
        rows = _row_dft(self.width) if _has_butterflies(self.width) else ""
        return f"/* ---- The butterflies ---- */\n\n{columns}\n{rows}"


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


def _column_dft(split: Split, win: int) -> str:
    code = _Statements()

    def sample(row: int) -> Complex:
        return code.load("frame", f"{row} * WIDTH") if row < split.filled_height(win) else ZERO, ZERO

    outputs = Algebra(code).dft([functools.partial(sample, row) for row in range(split.height)], real=True)
    signature = "column_dft(const float *frame, const float *twiddles, float *matrix)"
    return code.function(signature, outputs, "put_row(matrix, twiddles, {});")


def _row_dft(width: int) -> str:
    code = _Statements()

    def value(column: int) -> Complex:
        return code.load("real", f"{column} * LANES"), code.load("imag", f"{column} * LANES")

    outputs = Algebra(code).dft([functools.partial(value, column) for column in range(width)])
    signature = "row_dft(const float *real, const float *imag, float *squares, int row)"
    return code.function(signature, outputs, "put_bins(squares, row, {});")
