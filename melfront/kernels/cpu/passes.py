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
from melfront.kernels.cpu.compiler import compile_function
from melfront.kernels.cpu.vector import LANES, at, integer, ints, pointer, prefetch, primitive

I64 = ir.IntType(64)


class Butterfly(Algebra):
    """One butterfly's view of memory, and the code of each kind."""

    def __init__(self, builder: Any, radix: int, live: int, values: list[Any]) -> None:
        super().__init__(builder)
        self.radix, self.live = radix, live
        self.work, self.origin, self.offsets, self.factors, self.stride = values
        self.data = v.at.emit(builder, self.work, self.offset(0))

    def offset(self, index: int) -> Any:
        return self.builder.sext(self.builder.load(self.builder.gep(self.offsets, [I64(index)])), I64)

    def factor(self, index: int) -> Any:
        return v.splat.emit(self.builder, self.builder.load(self.builder.gep(self.factors, [I64(index)])))

    def element(self, index: int, packed: bool) -> Any:
        step = I64(2 * LANES) if packed else self.stride
        return v.at.emit(self.builder, self.data, self.builder.mul(step, I64(index)))

    def read(self, index: int, packed: bool) -> tuple[Any, Any]:
        element = self.element(index, packed)
        return v.load.emit(self.builder, element, I64(0)), v.load.emit(self.builder, element, I64(LANES))

    def write(self, index: int, packed: bool, z: Complex) -> None:
        for part, term in enumerate(z):
            v.store.emit(self.builder, self.element(index, packed), I64(part * LANES), self.value(term))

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
            return Term(v.load.emit(self.builder, self.origin, self.offset(1 + index)), 1.0, self.factor(index)), ZERO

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
            v.store.emit(self.builder, self.origin, self.offset(1 + index), power)
            if keep:
                self.write(index, True, (Term(real), Term(imag)))

    def last_kept(self) -> None:
        self.last(keep=True)

    def last_adjoint(self) -> None:
        """Start from the kept X, times each bin's row of `origin`."""

        def read(index: int) -> Complex:
            gain = v.load.emit(self.builder, self.origin, self.offset(1 + index))
            real, imag = self.read(index, True)
            return Term(real, 1.0, gain), Term(imag, 1.0, gain)

        self.transform_back(True, read)

    def middle_adjoint(self) -> None:
        self.transform_back(False, lambda index: tuple(map(Term, self.read(index, False))))  # type: ignore

    def first_adjoint(self) -> None:
        half: Any = [tuple(map(Term, self.read(index, False))) for index in range(self.radix // 2 + 1)]
        for index, term in enumerate(self.real_dft_adjoint(half, self.radix)[: self.live]):
            windowed = self.value(term._replace(factor=self.factor(index)))
            v.store.emit(self.builder, self.origin, self.offset(1 + index), windowed)


@intrinsic(prefer_literal=True)
def _butterfly(
    typing: Any, kind: Any, radix: Any, live: Any, work: Any, origin: Any, offsets: Any, factors: Any, stride: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        getattr(Butterfly(builder, radix.literal_value, live.literal_value, values[3:]), kind.literal_value)()
        return context.get_dummy_value()

    return types.void(kind, radix, live, work, origin, offsets, factors, stride), emit


# work, origin, offsets, factors, count, stride, ahead, lines: each butterfly prefetches `lines` from `ahead`
_ARGUMENTS = (pointer, pointer, integer, pointer, integer, integer, pointer, integer)


@primitive(types.void, integer, *_ARGUMENTS)
def run_pass(builder: Any, address: Any, *values: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    builder.call(builder.inttoptr(address, kind.as_pointer()), values)


def pass_address(kind: str, radix: int, live: int = 0) -> int:
    """Compile or load one pass. `live` counts the inputs of a first pass that are not zero padding."""
    family = kind.split("_")[0]
    n_offsets = 1 + {"first": live, "middle": 0, "last": radix}[family]
    n_factors = live if family == "first" else 2 * (radix - 1)

    def fft_pass(
        work: Any, origin: Any, offsets: int, factors: Any, count: int, stride: int, ahead: Any, lines: int
    ) -> None:
        for index in range(count):
            for line in range(lines):
                prefetch(ahead, 16 * (index * lines + line))
            row = ints(offsets + 4 * n_offsets * index)
            _butterfly(kind, radix, live, work, origin, row, at(factors, n_factors * index), stride)

    return compile_function(fft_pass, types.void(*_ARGUMENTS), f"{kind}_{radix}_{live}").address
