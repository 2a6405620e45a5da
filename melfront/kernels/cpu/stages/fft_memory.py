"""One butterfly's view of memory.

It has its own row of `offsets` and of `factors` (window values, or twiddles as cosine and sine). The offsets are
those of its complex values in the work area, then of its rows of the `origin`, which holds the samples or the
spectrum. A complex value is two vectors side by side.

A routed butterfly passes the spectrum by. Each of its bins has a route, which names two neighbouring bands and the
bin's weight in each. Its offsets are those of its complex values and of its routes.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from llvmlite import ir

from melfront.kernels.butterflies import Complex, Term
from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.arithmetic import VectorAlgebra
from melfront.kernels.cpu.vector import LANES

I64 = ir.IntType(64)
HALF, DOUBLES = ir.VectorType(ir.FloatType(), LANES // 2), ir.VectorType(ir.DoubleType(), LANES // 2)


class Variant(NamedTuple):
    """What a pass is compiled for. Distances are in floats, and cost nothing when they are constants."""

    kind: str  # the method of `Butterfly` that writes its code
    radix: int
    stride: int  # between a butterfly's complex values
    rows: int = 0  # of the origin, for each butterfly: samples that are not zero padding, or bins
    period: int = 0  # only so many rows have an offset of their own ...
    skip: int = 0  # ... and the next ones lie this much further on
    gap: int = 0  # if the rows of a period lie evenly, only the first has an offset
    float64: bool = False  # half the lanes, in float64
    routed: bool = False  # the last pass adds to the bands, or its adjoint reads their gradient
    fetches_bins: bool = False  # an adjoint pass prefetches its half of the next tile's complex spectrum


class Memory(VectorAlgebra):
    def __init__(self, builder: Any, variant: Variant, values: list[Any]) -> None:
        super().__init__(builder, DOUBLES if variant.float64 else v.FLOATS)
        self.variant, self.outer = variant, HALF if variant.float64 else v.FLOATS
        self.data, self.origin, self.offsets, factors, self.bands, self.routes = values
        self.factors = builder.inttoptr(factors, self.kind.element.as_pointer())
        self._offsets: dict[int, Any] = {}
        # Else spilled registers straddle cache lines. llvmlite writes `alignstack` only beside another attribute.
        builder.function.attributes.add("nounwind")
        builder.function.attributes.alignstack = 64

    def offset(self, index: int) -> Any:
        if index not in self._offsets:
            self._offsets[index] = self.builder.sext(self._item(self.offsets, index), I64)
        return self._offsets[index]

    def _item(self, table: Any, index: int) -> Any:
        return self.builder.load(self.builder.gep(table, [I64(index)]))

    def factor(self, index: int) -> Any:
        return v.spread(self.builder, self._item(self.factors, index), self.kind)

    def twiddle(self, power: int) -> list[Any]:
        """Its cosine and sine. They serve two inputs, but a large butterfly has no registers to hold them in."""
        places = 2 * power - 2, 2 * power - 1
        if 2 * self.variant.radix <= v.REGISTERS:
            return [self.factor(place) for place in places]
        parts = (v.load_operand.emit(self.builder, self.factors, I64(place), self.kind.element) for place in places)
        return [v.spread(self.builder, part, self.kind) for part in parts]

    def _row(self, index: int) -> Any:
        variant, builder = self.variant, self.builder
        turn, place = divmod(index, variant.period)
        start = builder.gep(self.origin, [self.offset(1 if variant.gap else 1 + place)])
        return builder.bitcast(
            builder.gep(start, [I64(turn * variant.skip + place * variant.gap)]), self.outer.as_pointer()
        )

    def read_row(self, index: int) -> Any:
        value = self.builder.load(self._row(index), align=4)
        return value if self.outer == self.kind else self.builder.fpext(value, self.kind)

    def write_row(self, index: int, value: Any) -> None:
        value = value if self.outer == self.kind else self.builder.fptrunc(value, self.outer)
        self.builder.store(value, self._row(index), align=4)

    def route(self, index: int) -> Iterator[tuple[Any, Any]]:
        """Each of a bin's two bands, and the bin's weight there."""
        builder = self.builder
        routes = builder.gep(self.routes, [self.offset(1)])
        first_band = builder.sext(self._item(builder.bitcast(routes, v.I32.as_pointer()), 3 * index), I64)
        for side in range(2):
            band = builder.gep(builder.gep(self.bands, [first_band]), [I64(side * LANES)])
            weight = v.splat.emit(builder, self._item(routes, 3 * index + 1 + side))
            yield builder.bitcast(band, self.kind.as_pointer()), weight

    def _parts(self, index: int) -> list[Any]:
        return [I64(self.variant.stride * index + part) for part in (0, LANES)]

    def _address(self, part: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(self.data, [part]), self.kind.as_pointer())

    def read(self, index: int) -> Complex:
        real, imag = (self.builder.load(self._address(part), align=4) for part in self._parts(index))
        return Term(real), Term(imag)

    def operands(self, index: int) -> list[Any]:
        return [v.load_operand.emit(self.builder, self.data, part, self.kind) for part in self._parts(index)]

    def write(self, index: int, z: Complex) -> None:
        for part, term in zip(self._parts(index), z):
            self.builder.store(self.value(term), self._address(part), align=4)
