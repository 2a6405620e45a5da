"""Writes "butterflies.h": the small DFTs as straight-line C++, and the twiddles between them. See fft.cuh."""

import cmath
import functools
from collections.abc import Iterable

from melfront.kernels.butterflies import ZERO, Algebra, Complex, Source, Term
from melfront.kernels.cuda.geometry import Radices, odd_multiple


class _Body:
    """The `Arithmetic` that writes a function's statements."""

    overwrites_operands = False

    def __init__(self) -> None:
        self.lines: list[str] = []

    def let(self, expression: str) -> str:
        name = f"t{len(self.lines)}"
        self.lines.append(f"const float {name} = {expression};")
        return name

    def constant(self, number: float) -> str:
        return f"{number:.9e}f"

    def negate(self, a: str) -> str:
        return self.let(f"-{a}")

    def add(self, a: str, b: str) -> str:
        return self.let(f"{a} + {b}")

    def subtract(self, a: str, b: str) -> str:
        return self.let(f"{a} - {b}")

    def multiply(self, a: str, b: str) -> str:
        return self.let(f"{a} * {b}")

    def multiply_add(self, a: str, b: str, c: str) -> str:
        return self.let(f"fmaf({a}, {b}, {c})")

    def complex_inputs(self, array: str, size: int) -> list[Source]:
        return _sources((Term(self.let(f"{array}[{n}].x")), Term(self.let(f"{array}[{n}].y"))) for n in range(size))

    def store(self, place: str, *terms: Term) -> None:
        values = ", ".join(map(Algebra(self).value, terms))
        self.lines.append(f"{place} = {{{values}}};")

    def function(self, signature: str) -> str:
        return "\n    ".join([f"inline void {signature} {{", *self.lines]) + "\n}"


def _sources(values: Iterable[Complex]) -> list[Source]:
    loaded = list(values)
    return [functools.partial(loaded.__getitem__, n) for n in range(len(loaded))]


def _real_dft(size: int, live: int) -> str:
    body = _Body()
    inputs = _sources((Term(f"x[{n}]") if n < live else ZERO, ZERO) for n in range(size))
    for k, z in Algebra(body).dft(inputs, real=True):
        body.store(f"y[{k}]", *z)
    return body.function("real_dft(const float (&x)[LIVE], float2 (&y)[GROUPS])")


def _real_dft_adjoint(size: int, live: int) -> str:
    body = _Body()
    for n, term in Algebra(body).real_dft_adjoint(body.complex_inputs("y", size // 2 + 1), size):
        if n < live:
            body.store(f"x[{n}]", term)
    return body.function("real_dft_adjoint(const float2 (&y)[GROUPS], float (&x)[LIVE])")


def _dft(size: int) -> str:
    body = _Body()
    for k, z in Algebra(body).dft(body.complex_inputs("z", size)):
        body.store(f"z[{k}]", *z)
    return body.function(f"dft(Run<float2, {size}>& z)")


def _root(step: int, n_fft: int) -> str:
    z = cmath.exp(-2j * cmath.pi * step / n_fft)
    return f"{{{z.real:.9e}f, {z.imag:.9e}f}}"


def _twiddles(name: str, steps: Iterable[int], radix: int, n_fft: int) -> str:
    """Row r holds the first `radix` powers of exp(-2 pi i steps[r] / n_fft)."""
    rows = ["{" + ", ".join(_root(step * power, n_fft) for power in range(radix)) + "}," for step in steps]
    return (
        "\n    ".join([f"alignas(16) __device__ const float2 {name}[][{odd_multiple(radix, 2)}] = {{", *rows]) + "\n};"
    )


@functools.lru_cache(maxsize=32)
def header(radices: Radices, live: int) -> str:
    """Of a column's samples, only the first `live` lie under the window."""
    first, middle, last = radices
    n_fft, groups = first * middle * last, range(radices.groups)
    last_steps = [group + first * digit for digit in range(middle) for group in groups]
    parts = [
        _real_dft(first, live),
        _real_dft_adjoint(first, live),
        *map(_dft, sorted({middle, last})),
        _twiddles("MIDDLE_TWIDDLES", [last * group for group in groups], middle, n_fft),
        _twiddles("LAST_TWIDDLES", last_steps, last, n_fft),
    ]
    return "\n\n".join(parts) + "\n"


def inset_turns(n_fft: int, inset: int) -> str:
    """Writes "turns.h": how each bin's phase turns when the window starts `inset` samples into the FFT's frame."""
    turns = [_root(index * inset % n_fft, n_fft) for index in range(n_fft // 2 + 1 if inset else 1)]
    return "__device__ const float2 INSET_TURNS[] = {" + ", ".join(turns) + "};\n"
