"""Logarithms and exponentials as vector code. Each keeps float32's relative accuracy, which a power needs."""

import math
from collections.abc import Iterable
from typing import Any

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.logarithm import PER_EXPONENT, exponent, fraction
from melfront.kernels.cpu.vector import FLOATS, INTS, LANES, constant, primitive, vector

_LN2 = math.log(2)
_LN2_HIGH = round(_LN2 * 2**12) / 2**12  # so short that its product with an exponent is exact
_ROUNDER = 1.5 * 2**23  # adding this rounds to an integer, which then lies in the low bits


def _series(builder: Any, x: Any, coefficients: Iterable[float]) -> Any:
    total, *lower = (constant(coefficient) for coefficient in reversed(list(coefficients)))
    for coefficient in lower:
        total = v.fma.emit(builder, total, x, coefficient)
    return total


@primitive(vector, vector)
def sqrt(builder: Any, x: Any) -> Any:
    return v.call(builder, f"llvm.sqrt.v{LANES}f32", FLOATS, x)


@primitive(vector, vector)
def log(builder: Any, x: Any) -> Any:
    """NaN unless x is positive and finite. `exponent` and `fraction` describe the method."""
    s = fraction.emit(builder, x)
    of_mantissa = builder.fmul(s, _series(builder, builder.fmul(s, s), (2 / k for k in (1, 3, 5, 7, 9))))
    result = v.fma.emit(builder, exponent.emit(builder, x), constant(PER_EXPONENT), of_mantissa)
    is_valid = builder.and_(
        builder.fcmp_ordered(">", x, constant(0.0)), builder.fcmp_ordered("<", x, constant(math.inf))
    )
    return builder.select(is_valid, result, constant(math.nan))


@helper
def log1p(x: Any) -> Any:
    """The second term puts back what 1 + x lost in rounding."""
    one = v.splat(1.0)
    rounded = one + x
    return log(rounded) + (x - (rounded - one)) / rounded


def _split_exp(builder: Any, x: Any) -> tuple[Any, Any]:
    """(2^n, e^r - 1), for x = n ln(2) + r and |r| <= ln(2) / 2. Outside float32's range 2^n is 0 or infinite."""
    x = v.at_most.emit(builder, v.at_least.emit(builder, x, constant(-127 * _LN2)), constant(128 * _LN2))
    shifted = v.fma.emit(builder, x, constant(1 / _LN2), constant(_ROUNDER))
    n = builder.fsub(shifted, constant(_ROUNDER))
    r = v.fma.emit(builder, n, constant(_LN2_HIGH - _LN2), v.fma.emit(builder, n, constant(-_LN2_HIGH), x))
    bits = builder.shl(builder.add(builder.bitcast(shifted, INTS), constant(127, INTS)), constant(23, INTS))
    beyond_linear = _series(builder, r, (1 / math.factorial(k) for k in range(2, 8)))
    return builder.bitcast(bits, FLOATS), v.fma.emit(builder, builder.fmul(r, r), beyond_linear, r)


@primitive(vector, vector)
def exp(builder: Any, x: Any) -> Any:
    scale, rest = _split_exp(builder, x)
    return builder.fmul(scale, builder.fadd(rest, constant(1.0)))


@primitive(vector, vector)
def expm1(builder: Any, x: Any) -> Any:
    scale, rest = _split_exp(builder, x)
    return v.fma.emit(builder, scale, rest, builder.fsub(scale, constant(1.0)))
