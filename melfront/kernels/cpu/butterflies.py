"""Small DFTs of any size as straight-line vector code.

A value is a `Term`: a register with a scale that has not been applied yet. Adding two terms takes one
fused multiply-add, a s + b t = (a + b t/s) s, and again leaves a scale pending. So a rotation by a constant
costs no multiplication of its own, and zeros and trivial twiddles vanish.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from melfront.kernels.cpu.vector import constant, fma


class Term(NamedTuple):
    """value * factor * scale: `factor` is known at run time (a window or twiddle), `scale` at compile time."""

    value: Any
    scale: float = 1.0
    factor: Any = None

    def times(self, scale: float) -> "Term":
        return self._replace(scale=self.scale * scale) if abs(scale) > 1e-12 else ZERO


ZERO = Term(None, 0.0)
Complex = tuple[Term, Term]
Source = Callable[[], Complex]  # loads its value when first needed, which keeps few registers busy


def _is_unit(number: float) -> bool:
    return math.isclose(abs(number), 1, rel_tol=1e-12)


def conjugate(z: Complex) -> Complex:
    return z[0], z[1].times(-1)


class Algebra:
    """Emits arithmetic on terms into an LLVM builder, in vectors of type `kind`."""

    def __init__(self, builder: Any, kind: Any) -> None:
        self.builder, self.kind = builder, kind

    def _with_factor(self, term: Term) -> Term:
        return term if term.factor is None else Term(self.builder.fmul(term.value, term.factor), term.scale)

    def value(self, term: Term) -> Any:
        if term.scale == 0:
            return constant(0.0, self.kind)
        term = self._with_factor(term)
        if _is_unit(term.scale):
            return term.value if term.scale > 0 else self.builder.fneg(term.value)
        return self.builder.fmul(term.value, constant(term.scale, self.kind))

    def add(self, a: Term, b: Term) -> Term:
        if a.scale == 0 or b.scale == 0:
            return b if a.scale == 0 else a
        # The base passes its scale on, so prefer one with nothing pending.
        base, other = sorted((a, b), key=lambda t: (t.factor is not None, not _is_unit(t.scale), t.scale < 0))
        base, ratio = self._with_factor(base), other.scale / base.scale
        if not _is_unit(ratio):
            result = fma.emit(self.builder, self._with_factor(other).value, constant(ratio, self.kind), base.value)
        elif other.factor is not None:
            signed = other.value if ratio > 0 else self.builder.fneg(other.value)
            result = fma.emit(self.builder, signed, other.factor, base.value)
        else:
            result = (self.builder.fadd if ratio > 0 else self.builder.fsub)(base.value, other.value)
        return Term(result, base.scale)

    def mix(self, a: Complex, b: Complex, scale: float = 1.0) -> Complex:
        """a + scale * b"""
        return self.add(a[0], b[0].times(scale)), self.add(a[1], b[1].times(scale))

    def rotate(self, z: Complex, turns: float) -> Complex:
        """z * exp(-2 pi i turns)"""
        cos, sin = math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns)
        return self.add(z[0].times(cos), z[1].times(sin)), self.add(z[1].times(cos), z[0].times(-sin))

    def twiddle(self, real: Any, imag: Any, cos: Any, tan: Any) -> Complex:
        """(real + i imag) * cos * (1 - i tan), for a run-time angle; the cosine stays pending."""
        builder = self.builder
        turned = fma.emit(builder, imag, tan, real), fma.emit(builder, builder.fneg(real), tan, imag)
        return Term(turned[0], 1.0, cos), Term(turned[1], 1.0, cos)

    def _prime_dft(self, x: list[Complex]) -> list[Complex]:
        size = len(x)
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

    def dft(self, sources: list[Source], real: bool = False) -> list[Complex]:
        """Decimation in time. For `real` input, half the outputs are the conjugates of the others."""
        size = len(sources)
        if size == 1:
            return [sources[0]()]
        radix = next(prime for prime in (2, 3, 5, 7) if size % prime == 0)
        rest = size // radix
        parts = [self.dft(sources[j::radix], real) for j in range(radix)]
        result: dict[int, Complex] = {}
        for k in range(rest // 2 + 1 if real else rest):
            outputs = self._prime_dft([self.rotate(parts[j][k], j * k / size) for j in range(radix)])
            result.update({k + rest * j: value for j, value in enumerate(outputs)})
        return [result[k] if k in result else conjugate(result[size - k]) for k in range(size)]

    def inverse_dft(self, sources: list[Source]) -> list[Complex]:
        outputs = self.dft(sources)
        return outputs[:1] + outputs[:0:-1]

    def real_dft_adjoint(self, half: list[Complex], size: int) -> list[Term]:
        """x[n] = Re sum_k half[k] exp(2 pi i k n / size), by the Hartley transform: one real DFT."""
        folded = [half[0][0]] * size
        for k in range(1, len(half)):
            real, imag = half[k]
            if 2 * k == size:
                folded[k] = real
            else:
                folded[k] = self.add(real, imag).times(0.5)
                folded[size - k] = self.add(real, imag.times(-1)).times(0.5)
        spectrum = self.dft([lambda term=term: (term, ZERO) for term in folded], real=True)  # type: ignore[misc]
        return [self.add(real, imag) for real, imag in spectrum]
