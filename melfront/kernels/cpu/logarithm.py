"""The natural logarithm as vector code: ln(m 2^e) = e ln(2) + 2 atanh(s), with m in [sqrt(1/2), sqrt(2)) and
s = (m - 1) / (m + 1).

It comes in parts, so that a caller can do other work while the division runs.
"""

from typing import Any

import numpy as np

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.vector import INTS, constant, primitive, vector

PER_EXPONENT = float(np.log(2)) / 2**23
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
