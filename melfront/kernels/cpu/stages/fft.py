"""The passes of the FFT and of its adjoint: one small compiled function for each kind and radix.

schedule.py lays out the tables that drive them.
"""

import functools
import itertools
import json
import math
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from melfront.kernels.butterflies import ZERO, Complex, Outputs, Source, Term
from melfront.kernels.cpu import vector as v
from melfront.kernels.cpu.fields import Address, Count, Offset
from melfront.kernels.cpu.records import Job, Tile
from melfront.kernels.cpu.schedule import prefetches, untwiddled
from melfront.kernels.cpu.stages.fft_memory import I64, Memory, Variant
from melfront.kernels.cpu.vector import LANES, at, floats, ints, prefetch

SAMPLE_TABLE = -1  # as an origin: wherever the table has slid to


class Butterfly(Memory):
    """The code of each kind of pass."""

    def sources(self, read: Callable[[int], Complex]) -> list[Source]:
        return [functools.partial(read, index) for index in range(self.variant.radix)]

    def _twiddled(self, power: int, fetch: Callable[[], list[Any]], back: bool = False) -> Complex:
        """Times a power of the butterfly's twiddle. Each product calls `fetch` for the real and imaginary parts."""
        builder, (cos, sin) = self.builder, self.twiddle(abs(power))
        # With 16 registers, fusing these just before a store makes LLVM spill three times as much.
        flags = () if back and v.REGISTERS == 16 else ("contract",)
        real, imag = (builder.fmul(part, cos) for part in fetch())
        from_real, from_imag = (builder.fmul(part, sin, flags=flags) for part in fetch())
        add, subtract = (builder.fsub, builder.fadd) if power < 0 else (builder.fadd, builder.fsub)
        return Term(add(real, from_imag, flags=flags)), Term(subtract(imag, from_real, flags=flags))

    def transform(self) -> Outputs:
        turn = itertools.count()

        def read(index: int) -> Complex:
            power = index - untwiddled(self.variant.radix)
            if power == 0:
                return self.read(index)
            if next(turn) < 5:  # registers are still free, so one load can serve both products
                return self._twiddled(power, list(map(self.value, self.read(index))).copy)
            return self._twiddled(power, lambda: self.operands(index))

        return self.dft(self.sources(read))

    def transform_back(self, read: Callable[[int], Complex]) -> None:
        for index, z in self.inverse_dft(self.sources(read)):
            power = untwiddled(self.variant.radix) - index
            self.write(index, self._twiddled(power, list(map(self.value, z)).copy, back=True) if power else z)

    def first(self) -> None:
        """Window the samples from `origin`, and write the first half of their DFT."""

        def read(index: int) -> Complex:
            if index >= self.variant.rows:
                return ZERO, ZERO
            return Term(self.builder.fmul(self.read_row(index), self.factor(index))), ZERO

        for index, z in self.dft(self.sources(read), real=True):
            self.write(index, z)

    def middle(self) -> None:
        for index, z in self.transform():
            self.write(index, z)

    def _write_power(self, index: int, z: Complex) -> None:
        real, imag = map(self.value, z)
        power = v.fma.emit(self.builder, real, real, self.builder.fmul(imag, imag))
        if not self.variant.routed:
            self.write_row(index, power)
        for band, weight in self.route(index) if self.variant.routed else ():
            self.builder.store(v.fma.emit(self.builder, weight, power, self.builder.load(band, align=4)), band, align=4)

    def _gain(self, index: int) -> Any:
        if not self.variant.routed:
            return self.read_row(index)
        own, neighbour = ((self.builder.load(band, align=4), weight) for band, weight in self.route(index))
        return v.fma.emit(self.builder, *neighbour, self.builder.fmul(*own))

    def last(self, keep: bool = False) -> None:
        """Write |X|^2 to each bin's row, or add it to the bin's bands."""
        for index, z in self.transform():
            z = Term(self.value(z[0])), Term(self.value(z[1]))
            if keep:
                self.write(index, z)
            self._write_power(index, z)

    def _real_groups(self) -> Outputs:
        """Groups 0 and R/2 are real, and yield the even and the odd bins of a DFT of twice the size, up to its middle.
        The second group lies `skip` further on."""
        sources = self.sources(lambda index: (self.read(index)[0], ZERO))
        yield from ((2 * index, z) for index, z in self.dft(sources, real=True))
        self.data = v.at.emit(self.builder, self.data, I64(self.variant.skip))
        padded = sources + self.sources(lambda _: (ZERO, ZERO))
        yield from ((index, z) for index, z in self.dft(padded, real=True) if index % 2)

    def middle_real(self) -> None:
        """Group R/2 gets the phase that `middle` would give it, and that the adjoint takes off."""
        turns = -untwiddled(self.variant.radix) / (2 * self.variant.radix)
        for index, z in self._real_groups():
            self.write(index // 2, self.rotate(z, turns) if index % 2 else z)

    def last_real(self) -> None:
        for index, z in self._real_groups():
            self._write_power(index, z)

    def last_kept(self) -> None:
        self.last(keep=True)

    def last_adjoint(self) -> None:
        """Start from the kept X, times each bin's row or the weighted sum of its bands."""

        def read(index: int) -> Complex:
            gain = self._gain(index)
            real, imag = (self.builder.fmul(part, gain) for part in self.operands(index))
            return Term(real), Term(imag)

        self.transform_back(read)

    def middle_adjoint(self) -> None:
        self.transform_back(self.read)

    def first_adjoint(self) -> None:
        for index, term in self.real_dft_adjoint(self.sources(self.read), self.variant.radix):
            if index < self.variant.rows:
                self.write_row(index, self.builder.fmul(self.value(term), self.factor(index)))


def _typed_butterfly(typing: Any, encoded: Any, places: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        variant = Variant(*json.loads(encoded.literal_value))
        getattr(Butterfly(builder, variant, cgutils.unpack_tuple(builder, values[1])), variant.kind)()
        return context.get_dummy_value()

    return types.void(encoded, places), emit


_butterfly: Any = intrinsic(prefer_literal=True)(_typed_butterfly)


def fft_pass(variant: Variant) -> Callable[..., None]:
    """One pass as a stage."""
    encoded, is_first, float64 = json.dumps(variant), variant.kind.startswith("first"), variant.float64
    factor_bytes = (8 if float64 else 4) * (variant.rows if is_first else 2 * untwiddled(variant.radix))
    vectors = variant.radix * (1 if is_first else 2)
    lines = 0 if float64 or variant.kind.endswith("adjoint") else prefetches(vectors, LANES)
    fetches_bins = variant.fetches_bins
    if fetches_bins:
        lines = math.ceil(vectors * LANES / 32)  # a line holds 16 floats

    def stage(
        job: Job,
        tile: Tile,
        work: Any,
        origin: Offset,  # of the samples or of the spectrum; or SAMPLE_TABLE
        n_butterflies: Count,
        offsets: Address,  # a row for each butterfly
        offset_bytes: Count,  # in such a row
        factors: Address,  # window values or twiddles, a row for each butterfly
    ) -> None:
        rows = at(work, (tile.table if origin == SAMPLE_TABLE else origin) + (tile.first_lane if float64 else 0))
        bands, routes = at(work, job.areas.bands), floats(job.by_bin.routes)
        ahead, stride = floats(tile.prefetch), 16 if fetches_bins else job.spectrum.prefetch_stride if lines else 0
        tile.prefetch += 4 * stride * lines * n_butterflies
        following = at(work, ints(offsets)[0])  # read a butterfly early, so that no load waits for it
        for index in range(n_butterflies):
            for line in range(lines):
                prefetch(ahead, stride * (index * lines + line))
            data, following = following, at(work, ints(offsets + offset_bytes)[0])
            _butterfly(encoded, (data, rows, ints(offsets), factors + factor_bytes * index, bands, routes))
            offsets += offset_bytes

    stage.__name__ = "_".join(map(str, variant))
    return stage
