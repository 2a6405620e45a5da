"""Float64 arithmetic for sums over a row: a vector with as many lanes as the float32 one."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.vector import LANES, primitive, vector

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)


class WideType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"melfront_float64x{LANES}")


@register_model(WideType)
class _WideModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


wide, double = WideType(), types.float64


@primitive(wide)
def zeros(builder: Any) -> Any:
    return v.constant(0.0, _DOUBLES)


@primitive(wide, vector, double)
def minus(builder: Any, values: Any, offset: Any) -> Any:
    """values - offset, in float64."""
    return builder.fsub(builder.fpext(values, _DOUBLES), v.spread(builder, offset, _DOUBLES))


@primitive(wide, wide, wide)
def add(builder: Any, left: Any, right: Any) -> Any:
    return builder.fadd(left, right)


@primitive(wide, wide, wide, wide)
def add_product(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return v.fma.emit(builder, left, right, total)


@primitive(wide, wide, double)
def times(builder: Any, values: Any, factor: Any) -> Any:
    return builder.fmul(values, v.spread(builder, factor, _DOUBLES))


@primitive(vector, wide)
def rounded(builder: Any, values: Any) -> Any:
    return builder.fptrunc(values, v.FLOATS)


@primitive(double, wide)
def total(builder: Any, values: Any) -> Any:
    return v.call(builder, f"llvm.vector.reduce.fadd.v{LANES}f64", ir.DoubleType(), ir.DoubleType()(0), values)


@primitive(double, double, double, double)
def multiply_add(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    """Of single numbers. Numba does not fuse the two by itself."""
    return v.call(builder, "llvm.fmuladd.f64", ir.DoubleType(), left, right, addend)


@primitive(double, v.single)
def widened(builder: Any, value: Any) -> Any:
    return builder.fpext(value, ir.DoubleType())


@primitive(types.CPointer(double), v.pointer, v.integer)
def doubles_at(builder: Any, work: Any, offset: Any) -> Any:
    """A work area as float64, from so many of them on."""
    return builder.gep(builder.bitcast(work, ir.DoubleType().as_pointer()), [offset])
