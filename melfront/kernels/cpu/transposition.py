"""Turning the rows of a LANES x LANES block into columns, in registers."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from melfront.kernels.cpu.vector import (
    INTS,
    LANES,
    integer,
    load,
    load_pcm,
    pcm_pointer,
    pointer,
    primitive,
    store,
    vector,
)


def _rows(builder: Any, start: Any, pitch: Any) -> Iterator[tuple[Any, Any]]:
    """Each row as a pointer and an offset. The empty assembly hides how the pointer moves: LLVM would keep a pointer
    of its own for every row of a loop's blocks, and run out of registers."""
    for _ in range(LANES // 2):
        start = builder.asm(ir.FunctionType(start.type, [start.type]), "", "=r,0", [start], side_effect=False)
        yield from ((start, pitch.type(0)), (start, pitch))
        start = builder.gep(start, [builder.add(pitch, pitch)])


_INTERLEAVED = [lane % 2 * LANES + lane // 4 * 4 + lane % 4 // 2 for lane in range(LANES)]


def _exchange(builder: Any, left: Any, right: Any, picks: list[int], step: int) -> list[Any]:
    masks = picks, [pick + step for pick in picks]
    return [builder.shuffle_vector(left, right, ir.Constant(INTS, mask)) for mask in masks]


@primitive(types.UniTuple(vector, 2), vector, vector)
def interleave(builder: Any, left: Any, right: Any) -> Any:
    """Two vectors whose even lanes hold `left`'s values, and whose odd lanes hold `right`'s."""
    return cgutils.pack_array(builder, _exchange(builder, left, right, _INTERLEAVED, 2))


@primitive(types.UniTuple(vector, 2), vector, vector)
def deinterleave(builder: Any, left: Any, right: Any) -> Any:
    """The even lanes of `left` and then of `right`; and their odd lanes."""
    return cgutils.pack_array(builder, _exchange(builder, left, right, list(range(0, 2 * LANES, 2)), 1))


def _columns(builder: Any, source: Any, pitch: Any, read: Any = load) -> list[Any]:
    rows = [read.emit(builder, *place) for place in _rows(builder, source, pitch)]
    # Each round pairs the rows that differ in one bit. Blocks of four lanes change places, and then interleave.
    for bit in (1 << power for power in reversed(range(LANES.bit_length() - 1))):
        blocks = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
        picks, step = (blocks, bit) if bit >= 4 else (_INTERLEAVED, 2)
        for row in (row for row in range(LANES) if not row & bit):
            rows[row], rows[row + bit] = _exchange(builder, rows[row], rows[row + bit], picks, step)
    return rows


@primitive(types.void, pointer, integer, pointer, integer)
def transpose(builder: Any, source: Any, source_pitch: Any, target: Any, target_pitch: Any) -> None:
    for value, place in zip(_columns(builder, source, source_pitch), _rows(builder, target, target_pitch)):
        store.emit(builder, *place, value)


@primitive(types.void, pcm_pointer, integer, integer, pointer, integer)
def transpose_pcm(builder: Any, wave: Any, first: Any, wave_pitch: Any, target: Any, target_pitch: Any) -> None:
    """The same from 16-bit samples, which start at `first`."""
    columns = _columns(builder, builder.gep(wave, [first]), wave_pitch, load_pcm)
    for value, place in zip(columns, _rows(builder, target, target_pitch)):
        store.emit(builder, *place, value)


@primitive(types.void, pointer, integer, pointer, integer)
def add_transposed(builder: Any, source: Any, source_pitch: Any, target: Any, target_pitch: Any) -> None:
    for value, place in zip(_columns(builder, source, source_pitch), _rows(builder, target, target_pitch)):
        store.emit(builder, *place, builder.fadd(load.emit(builder, *place), value))
