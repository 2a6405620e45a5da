"""The natural logarithm as vector code, and the power of two that undoes a logarithm.

ln(m 2^e) = e ln(2) + 2 atanh(s), with m in [sqrt(1/2), sqrt(2)) and s = (m - 1) / (m + 1). It comes in parts, so
that a caller can do other work while the division runs.
"""

from typing import Any

import numpy as np

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.vector import INTS, constant, primitive, vector

PER_EXPONENT = float(np.log(2)) / 2**23
LOG2_E = float(np.log2(np.e))
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))


def _polynomial() -> list[float]:
    """2 atanh(s) / s in powers of s^2, the highest first; the logarithm's error is under 1e-7."""
    ends = [0, ((2**0.5 - 1) / (2**0.5 + 1)) ** 2]
    fit = np.polynomial.Chebyshev.interpolate(lambda z: 2 * np.arctanh(z**0.5) / z**0.5, 2, ends)
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def _exponent(builder: Any, bits: Any) -> Any:
    return builder.and_(builder.sub(bits, constant(_ROOT_HALF, INTS)), constant(-(2**23), INTS))


@primitive(vector, vector)
def exponent(builder: Any, value: Any) -> Any:
    """e 2^23, of a positive normal number."""
    return builder.sitofp(_exponent(builder, builder.bitcast(value, INTS)), v.FLOATS)


@primitive(vector, vector)
def fraction(builder: Any, value: Any) -> Any:
    """s"""
    bits = builder.bitcast(value, INTS)
    mantissa = builder.bitcast(builder.sub(bits, _exponent(builder, bits)), v.FLOATS)
    return builder.fdiv(builder.fsub(mantissa, constant(1.0)), builder.fadd(mantissa, constant(1.0)))


@primitive(vector, vector, vector, vector)
def add_mantissa_log(builder: Any, base: Any, s: Any, gain: Any) -> Any:
    """base + gain * ln(m)"""
    series, *rest = (builder.fmul(gain, constant(coefficient)) for coefficient in _polynomial())
    for term in rest:
        series = v.fma.emit(builder, series, builder.fmul(s, s), term)
    return v.fma.emit(builder, series, s, base)


def _exp2_polynomial() -> list[float]:
    """2^f for f in [0, 1], the highest power first; the relative error is about 1e-7."""
    fit = np.polynomial.Chebyshev.interpolate(np.exp2, 5, [0, 1])
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


@primitive(vector, vector)
def exp2(builder: Any, value: Any) -> Any:
    """2^value = 2^n 2^f, of a finite value. Below float32's normal numbers it is 0, and above them infinite."""
    value = v.at_most.emit(builder, v.at_least.emit(builder, value, constant(-127.0)), constant(128.0))
    biased = builder.fptosi(builder.fadd(value, constant(127.0)), INTS)  # n + 127, as a float32 stores it
    f = builder.fsub(value, builder.sitofp(builder.sub(biased, constant(127, INTS)), v.FLOATS))
    series, *rest = map(constant, _exp2_polynomial())
    for term in rest:
        series = v.fma.emit(builder, series, f, term)
    return builder.fmul(series, builder.bitcast(builder.shl(biased, constant(23, INTS)), v.FLOATS))
