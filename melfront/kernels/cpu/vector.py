"""A float32 SIMD vector type for Numba, and the raw pointer operations that go with it."""

import functools
import operator
import platform
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import lower_builtin, models, register_model, type_callable


def target_features() -> str:
    """The instruction set that Numba compiles for: the host's, unless its own settings say otherwise."""
    settings: Any = config
    if settings.CPU_FEATURES is not None:
        return settings.CPU_FEATURES
    features = binding.get_host_cpu_features().flatten()
    return features if settings.ENABLE_AVX else features.replace("+avx", "-avx")


def _lanes() -> int:
    features = target_features().split(",")
    if "+avx512f" in features:
        return 16
    return 8 if {"+avx", "+avx2"} & set(features) else 4


LANES = _lanes()
IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
REGISTERS = 16 if IS_X86 and LANES < 16 else 32

I16, I32, F32 = ir.IntType(16), ir.IntType(32), ir.FloatType()
FLOATS, INTS = ir.VectorType(F32, LANES), ir.VectorType(I32, LANES)
PCM_SCALE = 2.0**-15


class VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"melfront_float32x{LANES}")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, FLOATS)


vector, pointer, integer, single = VectorType(), types.CPointer(types.float32), types.int64, types.float32
pcm_pointer = types.CPointer(types.int16)


def primitive(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` a function that Numba code can call. It stays reachable as `.emit`."""

    def register(emit: Callable[..., Any]) -> Any:
        @functools.wraps(emit)
        def function(*_: Any) -> None:
            raise TypeError(f"{emit.__name__} exists only in compiled code")

        del function.__wrapped__
        infer_global(function, types.Function(make_concrete_template(emit.__name__, function, [result(*arguments)])))

        @lower_builtin(function, *arguments)
        def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.void else value

        function.emit = emit  # type: ignore[attr-defined]
        return function

    return register


def call(builder: Any, name: str, result: Any, *values: Any, fastmath: tuple[str, ...] = ()) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, fastmath=fastmath)


def constant(value: float, kind: Any = FLOATS) -> Any:
    return ir.Constant(kind, [value] * kind.count)


def spread(builder: Any, value: Any, kind: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), value, I32(0))
    return builder.shuffle_vector(first, first, constant(0, ir.VectorType(I32, kind.count)))


def _arithmetic(operation: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return vector if left == right == vector else None

    type_callable(operation)(lambda context: typer)
    lower_builtin(operation, VectorType, VectorType)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values, flags=("contract",))
    )


for _operation, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _operation), _instruction)


@primitive(types.void)
def keep_loops_rolled(builder: Any) -> None:
    """For a function whose loops are short: LLVM's unrolled forms spend more on their remainders than they save."""
    builder.function.attributes.add("optsize")


# Pointers. Nothing checks their bounds: `Operands.check` vouches for every size.


@primitive(pointer, integer)
def floats(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, F32.as_pointer())


@primitive(types.CPointer(types.int32), integer)
def ints(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I32.as_pointer())


@primitive(types.CPointer(integer), integer)
def longs(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.IntType(64).as_pointer())


@primitive(types.CPointer(types.float64), integer)
def doubles(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, ir.DoubleType().as_pointer())


@primitive(pcm_pointer, integer)
def shorts(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, I16.as_pointer())


@primitive(pointer, pointer, integer)
def at(builder: Any, base: Any, offset: Any) -> Any:
    return builder.gep(base, [offset])


def _vector_at(builder: Any, base: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(base, [offset]), FLOATS.as_pointer())


@primitive(vector, pointer, integer)
def load(builder: Any, base: Any, offset: Any) -> Any:
    return builder.load(_vector_at(builder, base, offset), align=4)


@primitive(vector, pcm_pointer, integer)
def load_pcm(builder: Any, base: Any, offset: Any) -> Any:
    """16-bit samples, as floats in [-1, 1)."""
    address = builder.bitcast(builder.gep(base, [offset]), ir.VectorType(I16, LANES).as_pointer())
    return builder.fmul(builder.sitofp(builder.load(address, align=2), FLOATS), constant(PCM_SCALE))


@primitive(types.void, pointer, integer, vector)
def store(builder: Any, base: Any, offset: Any, value: Any) -> None:
    builder.store(value, _vector_at(builder, base, offset), align=4)


class _VolatileLoad(ir.LoadInstr):
    def descr(self, buf: list[str]) -> None:
        super().descr(buf)
        buf[-1] = buf[-1].replace("load", "load volatile", 1)


@primitive(vector, pointer, integer)
def load_operand(builder: Any, base: Any, offset: Any, kind: Any = FLOATS) -> Any:
    """A load for one use. With few registers it is volatile, so that LLVM neither merges it with another nor moves it
    up: it then becomes the memory operand of that use, and holds no register."""
    value = builder.load(builder.bitcast(builder.gep(base, [offset]), kind.as_pointer()), align=4)
    if REGISTERS == 16:
        value.__class__ = _VolatileLoad
    return value


def _lanes_below(builder: Any, count: Any) -> Any:
    limit = spread(builder, builder.trunc(count, I32), INTS)
    return builder.icmp_signed("<", ir.Constant(INTS, list(range(LANES))), limit)


@primitive(vector, pointer, integer, integer)
def load_first(builder: Any, base: Any, offset: Any, count: Any) -> Any:
    """The first `count` lanes, and zeros. Memory past them is not touched."""
    arguments = _vector_at(builder, base, offset), I32(4), _lanes_below(builder, count), constant(0.0)
    return call(builder, f"llvm.masked.load.v{LANES}f32.p0", FLOATS, *arguments)


@primitive(types.void, pointer, integer, vector, integer)
def store_first(builder: Any, base: Any, offset: Any, value: Any, count: Any) -> None:
    arguments = value, _vector_at(builder, base, offset), I32(4), _lanes_below(builder, count)
    call(builder, f"llvm.masked.store.v{LANES}f32.p0", ir.VoidType(), *arguments)


@primitive(types.void, pointer, integer)
def clear(builder: Any, base: Any, count: Any) -> None:
    cgutils.memset(builder, base, builder.mul(count, count.type(4)), 0)


@primitive(types.boolean, pointer, pointer, integer)
def update(builder: Any, copy: Any, original: Any, count: Any) -> Any:
    """Make `copy` hold the original's bits. True if it did not already."""
    order = call(builder, "memcmp", I32, copy, original, builder.mul(count, count.type(4)))
    differs = builder.icmp_signed("!=", order, I32(0))
    with builder.if_then(differs):
        cgutils.raw_memcpy(builder, copy, original, count, 4)
    return differs


@primitive(types.void, pointer, integer)
def prefetch(builder: Any, base: Any, offset: Any) -> None:
    """Ask for a line in the second-level cache. Any address will do: a prefetch never faults."""
    address = builder.bitcast(builder.gep(base, [offset]), ir.IntType(8).as_pointer())
    call(builder, "llvm.prefetch.p0", ir.VoidType(), address, I32(0), I32(2), I32(1))


@primitive(integer, integer)
def fetch_add(builder: Any, address: Any) -> Any:
    """Add 1 to the int64 at `address`, atomically, and return its old value."""
    return builder.atomic_rmw("add", longs.emit(builder, address), ir.IntType(64)(1), "monotonic")


# Arithmetic


@primitive(vector, single)
def splat(builder: Any, value: Any) -> Any:
    return spread(builder, value, FLOATS)


@primitive(vector, vector, vector, vector)
def fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    kind = left.type  # the FFT also has a float64 form
    return call(builder, f"llvm.fmuladd.v{kind.count}{kind.element.intrinsic_name}", kind, left, right, addend)


@primitive(vector, vector, vector)
def at_least(builder: Any, value: Any, floor: Any) -> Any:
    """The larger of the two, and `value` if either is NaN."""
    return builder.select(builder.fcmp_ordered(">", floor, value), floor, value)


@primitive(vector, vector, vector)
def at_most(builder: Any, value: Any, ceiling: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", ceiling, value), ceiling, value)


@primitive(vector, vector, vector, vector, vector)
def where_below(builder: Any, value: Any, limit: Any, below: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", value, limit), below, otherwise)


@primitive(vector, vector, vector, vector)
def zero_if_below(builder: Any, result: Any, value: Any, floor: Any) -> Any:
    return where_below.emit(builder, value, floor, constant(0.0), result)


@primitive(vector, vector, integer, vector)
def first_lanes(builder: Any, value: Any, count: Any, fill: Any) -> Any:
    """`value` in the lanes below `count`, and `fill` in the others."""
    return builder.select(_lanes_below(builder, count), value, fill)


@primitive(single, vector)
def first_lane(builder: Any, value: Any) -> Any:
    return builder.extract_element(value, I32(0))


@primitive(single, vector)
def largest(builder: Any, value: Any) -> Any:
    return call(builder, f"llvm.vector.reduce.fmax.v{LANES}f32", F32, value)


@primitive(types.boolean, vector)
def all_zero(builder: Any, value: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_unordered("!=", value, constant(0.0)), ir.IntType(LANES))
    return builder.icmp_unsigned("==", mask, ir.IntType(LANES)(0))


@primitive(vector, vector)
def inverse_root(builder: Any, value: Any) -> Any:
    """1 / sqrt(value). The flags let LLVM use the hardware's estimate and a Newton step."""
    root = call(builder, f"llvm.sqrt.v{LANES}f32", FLOATS, value, fastmath=("afn", "arcp", "contract", "reassoc"))
    return builder.fdiv(constant(1.0), root, flags=("afn", "arcp", "contract", "reassoc"))


# Denormals cost x86 a hundred cycles an operation, and lie far below every floor.

FLUSH_DENORMALS = 0x9FC0  # MXCSR: flush to zero, denormals are zero, exceptions masked, round to nearest


@primitive(types.int32, types.int32)
def swap_float_mode(builder: Any, mode: Any) -> Any:
    """Set this thread's floating-point mode, and return the old one."""
    if not IS_X86:
        return mode
    slot = cgutils.alloca_once(builder, I32)
    address = builder.bitcast(slot, ir.IntType(8).as_pointer())
    call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), address)
    old = builder.load(slot)
    builder.store(mode, slot)
    call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), address)
    return old
