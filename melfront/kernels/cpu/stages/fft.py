"""The passes of the FFT and of its adjoint: one small compiled function for each kind and radix.

A pass runs `count` butterflies. Each reads its own row of `offsets` (into the work area) and of `factors`
(window values, or twiddles as cosine and sine); schedule.py lays those rows out. A complex value is two
vectors side by side.
"""

import functools
import json
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.butterflies import ZERO, Algebra, Complex, Outputs, Source, Term
from melfront.kernels.cpu.schedule import prefetches
from melfront.kernels.cpu.vector import LANES, at, floats, ints, prefetch

I64 = ir.IntType(64)
HALF, DOUBLES = ir.VectorType(ir.FloatType(), LANES // 2), ir.VectorType(ir.DoubleType(), LANES // 2)


class Shape(NamedTuple):
    """What a pass is compiled for. Distances are in floats, and cost nothing when they are constants."""

    kind: str
    radix: int
    stride: int  # between a butterfly's complex values
    rows: int = 0  # of the origin, for each butterfly: samples that are not zero padding, or bins
    period: int = 0  # only so many rows have an offset of their own ...
    skip: int = 0  # ... and the next ones lie this much further on
    wide: bool = False  # half the lanes, in float64


class Butterfly(Algebra):
    """One butterfly's view of memory, and the code of each kind. `origin` holds the samples or the spectrum."""

    def __init__(self, builder: Any, shape: Shape, values: list[Any]) -> None:
        super().__init__(builder, DOUBLES if shape.wide else v.FLOATS)
        self.shape, self.radix, self.outer = shape, shape.radix, HALF if shape.wide else v.FLOATS
        work, self.origin, self.offsets, factors = values
        self.factors = builder.inttoptr(factors, self.kind.element.as_pointer())
        self._offsets: dict[int, Any] = {}
        self.data = v.at.emit(builder, work, self.offset(0))
        # Else spilled registers straddle cache lines. llvmlite writes `alignstack` only beside another attribute.
        builder.function.attributes.add("nounwind")
        builder.function.attributes.alignstack = 64

    def offset(self, index: int) -> Any:
        return self.builder.sext(self.builder.load(self.builder.gep(self.offsets, [I64(index)])), I64)

    def factor(self, index: int) -> Any:
        return v.spread(self.builder, self.builder.load(self.builder.gep(self.factors, [I64(index)])), self.kind)

    def _row(self, index: int) -> Any:
        turn, place = divmod(index, self.shape.period)
        if place not in self._offsets:
            self._offsets[place] = self.offset(1 + place)
        row = self.builder.gep(self.builder.gep(self.origin, [self._offsets[place]]), [I64(turn * self.shape.skip)])
        return self.builder.bitcast(row, self.outer.as_pointer())

    def read_row(self, index: int) -> Any:
        value = self.builder.load(self._row(index), align=4)
        return value if self.outer == self.kind else self.builder.fpext(value, self.kind)

    def write_row(self, index: int, value: Any) -> None:
        value = value if self.outer == self.kind else self.builder.fptrunc(value, self.outer)
        self.builder.store(value, self._row(index), align=4)

    def _parts(self, index: int) -> list[Any]:
        return [I64(self.shape.stride * index + part) for part in (0, LANES)]

    def _address(self, part: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.data, [part]), self.kind.as_pointer())

    def read(self, index: int) -> Complex:
        real, imag = (self.builder.load(self._address(part), align=4) for part in self._parts(index))
        return Term(real), Term(imag)

    def _operands(self, index: int) -> list[Any]:
        return [v.load_operand.emit(self.builder, self.data, part, self.kind) for part in self._parts(index)]

    def write(self, index: int, z: Complex) -> None:
        for part, term in zip(self._parts(index), z):
            self.builder.store(self.value(term), self._address(part), align=4)

    def sources(self, read: Callable[[int], Complex]) -> list[Source]:
        return [functools.partial(read, index) for index in range(self.radix)]

    def _twiddled(self, index: int, fetch: Callable[[], list[Any]], back: bool = False) -> Complex:
        """Times cos - i sin, or its conjugate. Each product calls `fetch` for the real and imaginary parts."""
        builder, cos, sin = self.builder, self.factor(2 * index - 2), self.factor(2 * index - 1)
        # With 16 registers, fusing these just before a store makes LLVM spill three times as much.
        flags = () if back and v.REGISTERS == 16 else ("contract",)
        real, imag = (builder.fmul(part, cos) for part in fetch())
        from_real, from_imag = (builder.fmul(part, sin, flags=flags) for part in fetch())
        add, subtract = (builder.fsub, builder.fadd) if back else (builder.fadd, builder.fsub)
        return Term(add(real, from_imag, flags=flags)), Term(subtract(imag, from_real, flags=flags))

    def transform(self) -> Outputs:
        def read(index: int) -> Complex:
            return self._twiddled(index, lambda: self._operands(index)) if index else self.read(0)

        return self.dft(self.sources(read))

    def transform_back(self, read: Callable[[int], Complex]) -> None:
        for index, z in self.inverse_dft(self.sources(read)):
            self.write(index, self._twiddled(index, list(map(self.value, z)).copy, back=True) if index else z)

    def first(self) -> None:
        """Window the samples from `origin`, and write the first half of their DFT."""

        def read(index: int) -> Complex:
            if index >= self.shape.rows:
                return ZERO, ZERO
            return Term(self.builder.fmul(self.read_row(index), self.factor(index))), ZERO

        for index, z in self.dft(self.sources(read), real=True):
            self.write(index, z)

    def middle(self) -> None:
        for index, z in self.transform():
            self.write(index, z)

    def _write_power(self, index: int, z: Complex) -> None:
        real, imag = map(self.value, z)
        self.write_row(index, v.fma.emit(self.builder, real, real, self.builder.fmul(imag, imag)))

    def last(self, keep: bool = False) -> None:
        """Write |X|^2 to each bin's row of `origin`."""
        for index, z in self.transform():
            z = Term(self.value(z[0])), Term(self.value(z[1]))
            if keep:
                self.write(index, z)
            self._write_power(index, z)

    def last_real(self) -> None:
        """Groups 0 and R/2 at once, as both are real: the even and the odd bins of a DFT of twice the size.
        The second group's place follows the rows' offsets."""
        sources = self.sources(lambda index: (self.read(index)[0], ZERO))
        for index, z in self.dft(sources, real=True):
            self._write_power(2 * index, z)
        self.data = self.builder.gep(self.data, [self.offset(self.shape.period)])
        for index, z in self.dft(sources + self.sources(lambda _: (ZERO, ZERO)), real=True):
            if index % 2:
                self._write_power(index, z)

    def last_kept(self) -> None:
        self.last(keep=True)

    def last_adjoint(self) -> None:
        """Start from the kept X, times each bin's row of `origin`."""

        def read(index: int) -> Complex:
            gain = self.read_row(index)
            real, imag = (self.builder.fmul(part, gain) for part in self._operands(index))
            return Term(real), Term(imag)

        self.transform_back(read)

    def middle_adjoint(self) -> None:
        self.transform_back(self.read)

    def first_adjoint(self) -> None:
        for index, term in self.real_dft_adjoint(self.sources(self.read), self.radix):
            if index < self.shape.rows:
                self.write_row(index, self.builder.fmul(self.value(term), self.factor(index)))


def _typed_butterfly(typing: Any, variant: Any, work: Any, origin: Any, offsets: Any, factors: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = Shape(*json.loads(variant.literal_value))
        getattr(Butterfly(builder, shape, values[1:]), shape.kind)()
        return context.get_dummy_value()

    return types.void(variant, work, origin, offsets, factors), emit


_butterfly: Any = intrinsic(prefer_literal=True)(_typed_butterfly)


def fft_pass(shape: Shape) -> Callable[..., None]:
    """One pass as a stage. The origin is `source`, or the sample table if that is negative."""
    variant, is_first, wide = json.dumps(shape), shape.kind.startswith("first"), shape.wide
    offset_bytes = 4 * (1 + shape.period)
    factor_bytes = (8 if wide else 4) * (shape.rows if is_first else 2 * (shape.radix - 1))
    lines = 0 if wide or shape.kind.endswith("adjoint") else prefetches(shape.radix * (1 if is_first else 2), LANES)

    def stage(job: Any, tile: Any, step: Any, work: Any) -> None:
        origin = at(work, (tile.table if step.source < 0 else step.source) + (tile.half if wide else 0))
        offsets, factors = step.offsets, step.factors
        ahead, advance = floats(tile.ahead), job.advance if lines else 0
        tile.ahead += 4 * advance * lines * step.count
        for index in range(step.count):
            for line in range(lines):
                prefetch(ahead, advance * (index * lines + line))
            _butterfly(variant, work, origin, ints(offsets + offset_bytes * index), factors + factor_bytes * index)

    stage.__name__ = "_".join(map(str, shape))
    return stage
