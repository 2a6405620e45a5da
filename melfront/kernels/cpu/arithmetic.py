"""The butterflies' operations as LLVM code."""

from typing import Any

from melfront.kernels.cpu.vector import constant, fma

_FLAGS = ("nsz",)  # lets LLVM turn -(a - b) into b - a


class VectorArithmetic:
    """Emits into an LLVM builder, in vectors of type `kind`."""

    overwrites_operands = True

    def __init__(self, builder: Any, kind: Any) -> None:
        self.builder, self.kind = builder, kind

    def constant(self, number: float) -> Any:
        return constant(number, self.kind)

    def negate(self, a: Any) -> Any:
        return self.builder.fneg(a, flags=_FLAGS)

    def add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FLAGS)

    def subtract(self, a: Any, b: Any) -> Any:
        return self.builder.fsub(a, b, flags=_FLAGS)

    def multiply(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, b)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return fma.emit(self.builder, a, b, c)
