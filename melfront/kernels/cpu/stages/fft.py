"""The passes of the FFT and of its adjoint: one small compiled function for each kind and radix.

A pass runs `count` butterflies. Each reads its own row of `offsets` (into the work area) and of `factors`
(window values, or twiddles as cosine and tangent); schedule.py lays those rows out. A complex value is two
vectors side by side.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.butterflies import ZERO, Algebra, Complex, Source, Term
from melfront.kernels.cpu.schedule import prefetches
from melfront.kernels.cpu.vector import LANES, at, floats, ints, prefetch

I64 = ir.IntType(64)
HALF, DOUBLES = ir.VectorType(ir.FloatType(), LANES // 2), ir.VectorType(ir.DoubleType(), LANES // 2)


class Butterfly(Algebra):
    """One butterfly's view of memory, and the code of each kind. `origin` holds the samples or the spectrum."""

    def __init__(self, builder: Any, radix: int, live: int, wide: bool, values: list[Any]) -> None:
        super().__init__(builder, DOUBLES if wide else v.FLOATS)
        self.radix, self.live, self.outer = radix, live, HALF if wide else v.FLOATS
        work, self.origin, self.offsets, factors, self.stride = values
        self.factors = builder.inttoptr(factors, self.kind.element.as_pointer())
        self.data = v.at.emit(builder, work, self.offset(0))
        builder.function.attributes.alignstack = 64  # else spilled registers straddle cache lines

    def offset(self, index: int) -> Any:
        return self.builder.sext(self.builder.load(self.builder.gep(self.offsets, [I64(index)])), I64)

    def factor(self, index: int) -> Any:
        return v.spread(self.builder, self.builder.load(self.builder.gep(self.factors, [I64(index)])), self.kind)

    def _row(self, index: int) -> Any:
        return self.builder.bitcast(self.builder.gep(self.origin, [self.offset(1 + index)]), self.outer.as_pointer())

    def read_row(self, index: int) -> Any:
        value = self.builder.load(self._row(index), align=4)
        return value if self.outer == self.kind else self.builder.fpext(value, self.kind)

    def write_row(self, index: int, value: Any) -> None:
        value = value if self.outer == self.kind else self.builder.fptrunc(value, self.outer)
        self.builder.store(value, self._row(index), align=4)

    def _parts(self, index: int, packed: bool) -> list[Any]:
        start = self.builder.mul(I64(2 * LANES) if packed else self.stride, I64(index))
        real = self.builder.bitcast(self.builder.gep(self.data, [start]), self.kind.as_pointer())
        return [real, self.builder.gep(real, [I64(1)])]

    def read(self, index: int, packed: bool) -> list[Any]:
        return [self.builder.load(part, align=4) for part in self._parts(index, packed)]

    def write(self, index: int, packed: bool, z: Complex) -> None:
        for part, term in zip(self._parts(index, packed), z):
            self.builder.store(self.value(term), part, align=4)

    def sources(self, read: Callable[[int], Complex]) -> list[Source]:
        return [functools.partial(read, index) for index in range(self.radix)]

    def transform(self, packed: bool) -> list[Complex]:
        def read(index: int) -> Complex:
            real, imag = self.read(index, packed)
            if index == 0:
                return Term(real), Term(imag)
            return self.twiddle(real, imag, self.factor(2 * index - 2), self.factor(2 * index - 1))

        return self.dft(self.sources(read))

    def transform_back(self, packed: bool, read: Callable[[int], Complex]) -> None:
        for index, z in enumerate(self.inverse_dft(self.sources(read))):
            if index > 0:
                cos, tan = self.factor(2 * index - 2), self.builder.fneg(self.factor(2 * index - 1))
                z = self.twiddle(self.value(z[0]), self.value(z[1]), cos, tan)
            self.write(index, packed, z)

    def first(self) -> None:
        """Window `live` real samples from `origin`, and write the first half of their DFT."""

        def read(index: int) -> Complex:
            if index >= self.live:
                return ZERO, ZERO
            return Term(self.read_row(index), 1.0, self.factor(index)), ZERO

        for index, z in enumerate(self.dft(self.sources(read), real=True)[: self.radix // 2 + 1]):
            self.write(index, False, z)

    def middle(self) -> None:
        for index, z in enumerate(self.transform(False)):
            self.write(index, False, z)

    def last(self, keep: bool = False) -> None:
        """Write |X|^2 to each bin's row of `origin`."""
        for index, z in enumerate(self.transform(True)):
            real, imag = self.value(z[0]), self.value(z[1])
            power = v.fma.emit(self.builder, real, real, self.builder.fmul(imag, imag))
            self.write_row(index, power)
            if keep:
                self.write(index, True, (Term(real), Term(imag)))

    def last_kept(self) -> None:
        self.last(keep=True)

    def last_adjoint(self) -> None:
        """Start from the kept X, times each bin's row of `origin`."""

        def read(index: int) -> Complex:
            gain = self.read_row(index)
            real, imag = self.read(index, True)
            return Term(real, 1.0, gain), Term(imag, 1.0, gain)

        self.transform_back(True, read)

    def middle_adjoint(self) -> None:
        self.transform_back(False, lambda index: tuple(map(Term, self.read(index, False))))  # type: ignore

    def first_adjoint(self) -> None:
        half: Any = [tuple(map(Term, self.read(index, False))) for index in range(self.radix // 2 + 1)]
        for index, term in enumerate(self.real_dft_adjoint(half, self.radix)[: self.live]):
            windowed = self.value(term._replace(factor=self.factor(index)))
            self.write_row(index, windowed)


def _typed_butterfly(typing: Any, variant: Any, work: Any, origin: Any, offsets: Any, factors: Any, stride: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, radix, live, precision = variant.literal_value.rsplit("_", 3)
        getattr(Butterfly(builder, int(radix), int(live), precision == "f64", values[1:]), kind)()
        return context.get_dummy_value()

    return types.void(variant, work, origin, offsets, factors, stride), emit


_butterfly: Any = intrinsic(prefer_literal=True)(_typed_butterfly)


def fft_pass(kind: str, radix: int, live: int = 0, wide: bool = False) -> Callable[..., None]:
    """One pass as a stage. `live` counts the inputs of a first pass that are not zero padding.

    The origin is `source`, or the sample table if that is negative. A `wide` pass takes half the lanes in float64.
    """
    variant, family = f"{kind}_{radix}_{live}_f{64 if wide else 32}", kind.split("_")[0]
    offset_bytes = 4 * (1 + {"first": live, "middle": 0, "last": radix}[family])
    factor_bytes = (8 if wide else 4) * (live if family == "first" else 2 * (radix - 1))
    lines = 0 if wide or kind.endswith("adjoint") else prefetches(radix if family == "first" else 2 * radix, LANES)

    def stage(job: Any, tile: Any, step: Any, work: Any) -> None:
        origin = at(work, (tile.table if step.source < 0 else step.source) + (tile.half if wide else 0))
        offsets, factors, stride = step.offsets, step.factors, step.stride
        ahead, advance = floats(tile.ahead), job.advance if lines else 0
        tile.ahead += 4 * advance * lines * step.count
        for index in range(step.count):
            for line in range(lines):
                prefetch(ahead, advance * (index * lines + line))
            _butterfly(
                variant, work, origin, ints(offsets + offset_bytes * index), factors + factor_bytes * index, stride
            )

    stage.__name__ = variant
    return stage
