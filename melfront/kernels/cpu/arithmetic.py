"""The butterflies' operations as LLVM code."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from melfront.kernels.butterflies import LARGE_PRIMES, ZERO, Algebra, Complex, Term
from melfront.kernels.cpu.vector import I32, constant, fma, spread

_FLAGS = ("nsz",)  # lets LLVM turn -(a - b) into b - a
_RUNNING_SUMS = 12  # with two inputs and a factor, so many fit in 16 registers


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


class VectorAlgebra(Algebra):
    """The DFT of a large prime has more values than there are registers. Given straight-line code, LLVM stores nearly
    one for every product. So its two matrix products are loops here, which keep a few outputs in registers."""

    def __init__(self, builder: Any, kind: Any) -> None:
        super().__init__(VectorArithmetic(builder, kind))
        self.builder, self.kind = builder, kind

    def _small_dft(self, x: list[Complex]) -> list[Complex]:
        size = len(x)
        if size not in LARGE_PRIMES:
            return super()._small_dft(x)
        # Inputs j and size - j share a cosine and have opposite sines; so do outputs k and size - k.
        half = range(1, size // 2 + 1)
        n_parts = 2 if any(imag.scale for _, imag in x) else 1
        sums, differences = (cgutils.alloca_once(self.builder, self.kind, len(half) * n_parts) for _ in range(2))
        result = [x[0]] * size
        for j in half:
            pair = self.mix(x[j], x[size - j])
            result[0] = self.mix(result[0], pair)
            for inputs, z in ((sums, pair), (differences, self.mix(x[j], x[size - j], -1))):
                for part in range(n_parts):
                    self.builder.store(self.value(z[part]), self.builder.gep(inputs, [I32((j - 1) * n_parts + part)]))
        angles = 2 * np.pi * np.outer(half, half) / size
        for block in np.array_split(np.arange(len(half)), math.ceil(len(half) * n_parts / _RUNNING_SUMS)):
            evens = self._product(np.cos(angles[:, block]), sums, x[0][:n_parts])
            odds = self._product(np.sin(angles[:, block]), differences, (ZERO,) * n_parts)
            for k, even, odd in zip(block + 1, evens, odds):
                turned = self.rotate(odd, 1 / 4)
                result[k], result[size - k] = self.mix(even, turned), self.mix(even, turned, -1)
        return result

    def _product(self, matrix: np.ndarray, inputs: Any, start: tuple[Term, ...]) -> list[Complex]:
        """For each column, `start` plus the sum over j of matrix[j] * inputs[j]. The inputs lie in memory, each with
        as many parts as `start` has: one if they are real."""
        builder, (n_rows, n_columns), n_parts = self.builder, matrix.shape, len(start)
        values = ir.Constant(ir.ArrayType(self.kind.element, matrix.size), matrix.ravel().tolist())
        table = cgutils.global_constant(builder.module, builder.module.get_unique_name("matrix"), values)
        first = [self.value(term) for term in start]
        totals = [[cgutils.alloca_once_value(builder, part) for part in first] for _ in range(n_columns)]
        with _rolled_loop(builder, n_rows) as j:
            z = builder.gep(inputs, [builder.mul(j, j.type(n_parts))])
            parts = [builder.load(builder.gep(z, [I32(part)])) for part in range(n_parts)]
            row = builder.gep(table, [I32(0), builder.mul(j, j.type(n_columns))])
            for column in range(n_columns):
                factor = spread(builder, builder.load(builder.gep(row, [I32(column)])), self.kind)
                for part, total in zip(parts, totals[column]):
                    builder.store(fma.emit(builder, part, factor, builder.load(total)), total)
        terms = [[Term(builder.load(total)) for total in column] for column in totals]
        return [(column[0], column[1] if n_parts == 2 else ZERO) for column in terms]


@contextlib.contextmanager
def _rolled_loop(builder: Any, count: int) -> Iterator[Any]:
    """Repeat the code of the `with` block, and give it the index. The empty assembly hides the index from LLVM, which
    would otherwise unroll the loop."""
    index_type = ir.IntType(64)
    before, body = builder.block, builder.append_basic_block("rolled")
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(index_type)
    yield index
    following, after = builder.add(index, index_type(1)), builder.append_basic_block("after")
    following = builder.asm(ir.FunctionType(index_type, [index_type]), "", "=r,0", [following], side_effect=False)
    index.add_incoming(index_type(0), before)
    index.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("!=", following, index_type(count)), body, after)
    builder.position_at_end(after)
