"""Small DFTs of any size as straight-line code, for the CPU and CUDA kernels alike.

A value is a `Term`: a register with a scale that has not been applied yet. Adding two terms takes one
fused multiply-add, a s + b t = (a + b t/s) s, and again leaves a scale pending. So signs, zeros and trivial
twiddles cost nothing. Results are yielded as soon as they exist, so that storing them frees their registers.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol


class Term(NamedTuple):
    """value * scale, with a scale that is known at compile time."""

    value: Any
    scale: float = 1.0

    def times(self, scale: float) -> "Term":
        return self._replace(scale=self.scale * scale) if abs(scale) > 1e-12 else ZERO


LARGE_PRIMES = (11, 13, 17, 19, 23, 29, 31)  # a size may have these factors too, at a cost that grows with them
ZERO = Term(None, 0.0)
Complex = tuple[Term, Term]
Source = Callable[[], Complex]  # loads its value when first needed, which keeps few registers busy
Outputs = Iterator[tuple[int, Complex]]


class Arithmetic(Protocol):
    """Writes one operation in some language, and returns the register that holds its result."""

    overwrites_operands: bool  # as x86's fused multiply-add does

    def constant(self, number: float) -> Any: ...
    def negate(self, a: Any) -> Any: ...
    def add(self, a: Any, b: Any) -> Any: ...
    def subtract(self, a: Any, b: Any) -> Any: ...
    def multiply(self, a: Any, b: Any) -> Any: ...
    def multiply_add(self, a: Any, b: Any, c: Any) -> Any: ...


def _is_unit(number: float) -> bool:
    return math.isclose(abs(number), 1, rel_tol=1e-12)


def conjugate(z: Complex) -> Complex:
    return z[0], z[1].times(-1)


class _Split(NamedTuple):
    """A DFT as `radix` parts of size `rest`, joined column by column. Coprime sizes need no rotations between
    the two, given the right order (Good and Thomas)."""

    radix: int
    rest: int

    @classmethod
    def of(cls, size: int) -> "_Split":
        choices = [cls(radix, size // radix) for radix in (4, 2, 3, 5, 7) if size % radix == 0]
        choices = choices or [cls(radix, size // radix) for radix in LARGE_PRIMES if size % radix == 0]
        return max(choices, key=lambda split: (split.is_coprime, split != (4, 2)))

    @property
    def is_coprime(self) -> bool:
        return math.gcd(*self) == 1

    def inputs(self, part: int) -> list[int]:
        first = part * self.rest if self.is_coprime else part
        return [(first + self.radix * n) % (self.radix * self.rest) for n in range(self.rest)]

    def outputs(self, column: int) -> list[int]:
        indices = range(column, self.radix * self.rest, self.rest)
        return sorted(indices, key=lambda index: index % self.radix if self.is_coprime else index)

    def turns(self, part: int, column: int) -> float:
        return 0 if self.is_coprime else part * column / (self.radix * self.rest)


class Algebra:
    """Arithmetic on terms."""

    def __init__(self, arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic

    def value(self, term: Term) -> Any:
        if term.scale == 0:
            return self.arithmetic.constant(0.0)
        if _is_unit(term.scale):
            return term.value if term.scale > 0 else self.arithmetic.negate(term.value)
        return self.arithmetic.multiply(term.value, self.arithmetic.constant(term.scale))

    def add(self, a: Term, b: Term) -> Term:
        if a.scale == 0 or b.scale == 0:
            return b if a.scale == 0 else a
        # The base passes its scale on, so prefer one with nothing pending.
        base, other = sorted((a, b), key=lambda term: (not _is_unit(term.scale), term.scale < 0))
        ratio = other.scale / base.scale
        if _is_unit(ratio):
            result = (self.arithmetic.add if ratio > 0 else self.arithmetic.subtract)(base.value, other.value)
        else:
            result = self.arithmetic.multiply_add(other.value, self.arithmetic.constant(ratio), base.value)
        return Term(result, base.scale)

    def mix(self, a: Complex, b: Complex, scale: float = 1.0) -> Complex:
        """a + scale * b"""
        return self.add(a[0], b[0].times(scale)), self.add(a[1], b[1].times(scale))

    def rotate(self, z: Complex, turns: float) -> Complex:
        """z * exp(-2 pi i turns)"""
        cos, sin = math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns)
        real, imag = z[0].times(cos), z[1].times(cos)
        if self.arithmetic.overwrites_operands and not math.isclose(8 * turns, round(8 * turns)):
            # Left pending, the cosine would save these products but cost more in copies.
            real, imag = (Term(self.value(term)) if term.scale else ZERO for term in (real, imag))
        return self.add(real, z[1].times(sin)), self.add(imag, z[0].times(-sin))

    def _small_dft(self, x: list[Complex]) -> list[Complex]:
        size = len(x)
        if size == 4:
            (a, b), (c, d) = self._small_dft(x[::2]), self._small_dft(x[1::2])
            low, high = self._small_dft([a, c]), self._small_dft([b, self.rotate(d, 1 / 4)])
            return [low[0], high[0], low[1], high[1]]
        if size == 2:
            return [self.mix(x[0], x[1]), self.mix(x[0], x[1], -1)]
        # Inputs j and size - j share a cosine and have opposite sines; so do outputs k and size - k.
        half = range(1, size // 2 + 1)
        sums = {j: self.mix(x[j], x[size - j]) for j in half}
        differences = {j: self.mix(x[j], x[size - j], -1) for j in half}
        result = [x[0]] * size
        for k in half:
            even, odd = x[0], (ZERO, ZERO)
            for j in half:
                even = self.mix(even, sums[j], math.cos(2 * math.pi * j * k / size))
                odd = self.mix(odd, differences[j], math.sin(2 * math.pi * j * k / size))
            odd = self.rotate(odd, 1 / 4)
            result[k], result[size - k] = self.mix(even, odd), self.mix(even, odd, -1)
            result[0] = self.mix(result[0], sums[k])
        return result

    def dft(self, sources: list[Source], real: bool = False) -> Outputs:
        """Decimation in time. Of `real` input, only the outputs up to the middle: the rest are their conjugates."""
        size = len(sources)
        if size == 1:
            yield 0, sources[0]()
            return
        radix, rest = split = _Split.of(size)
        parts = [dict(self.dft([sources[n] for n in split.inputs(j)], real)) for j in range(radix)]
        for k in range(rest // 2 + 1 if real else rest):
            outputs = self._small_dft([self.rotate(parts[j][k], split.turns(j, k)) for j in range(radix)])
            for index, z in zip(split.outputs(k), outputs):
                if not real or 2 * index <= size:
                    yield index, z
                elif 2 * k % rest:
                    yield size - index, conjugate(z)

    def inverse_dft(self, sources: list[Source]) -> Outputs:
        return ((-index % len(sources), z) for index, z in self.dft(sources))

    def real_dft_adjoint(self, half: list[Source], size: int) -> Iterator[tuple[int, Term]]:
        """x[n] = Re sum_k half[k] exp(2 pi i k n / size): the steps of the real `dft`, transposed."""
        if size == 1:
            yield 0, half[0]()[0]
            return
        radix, rest = split = _Split.of(size)
        parts: list[list[Complex]] = [[] for _ in range(radix)]
        for k in range(rest // 2 + 1):
            column = []
            for index in split.outputs(k):
                if 2 * index > size:
                    column.append(conjugate(half[size - index]()) if 2 * k % rest else (ZERO, ZERO))
                else:
                    column.append(half[index]() if 2 * index % size else (half[index]()[0], ZERO))
            outputs = self._small_dft(column)
            for j in range(radix):
                parts[j].append(self.rotate(outputs[-j], -split.turns(j, k)))
        for j, part in enumerate(parts):
            sources: list[Source] = [functools.partial(part.__getitem__, k) for k in range(len(part))]
            yield from ((split.inputs(j)[n], term) for n, term in self.real_dft_adjoint(sources, rest))
