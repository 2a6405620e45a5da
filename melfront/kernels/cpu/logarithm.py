"""The natural logarithm as vector code: ln(m 2^e) = e ln(2) + ln(m), with m in [sqrt(1/2), sqrt(2)).

It comes in parts, so that a caller can give each part a loop whose constants all fit the registers.
"""

from typing import Any

import numpy as np

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.vector import INTS, constant, primitive, vector

LN_2 = float(np.log(2))
_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))


def _polynomial() -> list[float]:
    """ln(1 + f) / f, highest power first; the error is under 1e-7."""
    ends = [0.5**0.5 - 1, 2**0.5 - 1]
    fit = np.polynomial.Chebyshev.interpolate(lambda f: np.log1p(f) / f, 7, ends)
    return fit.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist()


def _exponent(builder: Any, bits: Any) -> Any:
    return builder.ashr(builder.sub(bits, constant(_ROOT_HALF, INTS)), constant(23, INTS))


@primitive(vector, vector)
def exponent(builder: Any, value: Any) -> Any:
    """e, of a positive normal number."""
    return builder.sitofp(_exponent(builder, builder.bitcast(value, INTS)), v.FLOATS)


@primitive(vector, vector)
def fraction(builder: Any, value: Any) -> Any:
    """m - 1"""
    bits = builder.bitcast(value, INTS)
    mantissa = builder.sub(bits, builder.shl(_exponent(builder, bits), constant(23, INTS)))
    return builder.fsub(builder.bitcast(mantissa, v.FLOATS), constant(1.0))


@primitive(vector, vector, vector, vector)
def add_log1p(builder: Any, base: Any, f: Any, gain: Any) -> Any:
    """base + gain * ln(1 + f)"""
    series, *rest = (builder.fmul(gain, constant(coefficient)) for coefficient in _polynomial())
    for term in (*rest, base):
        series = v.fma.emit(builder, series, f, term)
    return series
