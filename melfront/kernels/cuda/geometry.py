"""How the work is cut up: the FFT's radices, a tile's frames, a block's threads, and its shared memory."""

from typing import NamedTuple

WARP = 32
# A thread holds one butterfly in registers, which bounds each pass's radix.
_MOST_FIRST, _MOST_MIDDLE, _MOST_LAST = 35, 16, 21
_FEWEST_THREADS, _MOST_THREADS = 96, 640
# A multiprocessor has 65,536 registers. These many warps leave a thread 96 forward, and 128 backward.
_FORWARD_WARPS, _BACKWARD_WARPS = 20, 16
_SYSTEM_BYTES = 1024  # of shared memory, for each block


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def odd_multiple(size: int, unit: int) -> int:
    """Rows that are an odd number of units apart start in different banks."""
    return (ceil_div(size, unit) | 1) * unit


class Radices(NamedTuple):
    """n_fft = first x middle x last; see fft.cuh."""

    first: int
    middle: int
    last: int

    @property
    def columns(self) -> int:
        return self.middle * self.last

    @property
    def groups(self) -> int:
        return self.first // 2 + 1

    @classmethod
    def of(cls, n_fft: int) -> "Radices":
        def waste(radices: Radices) -> tuple[bool, float]:
            # A frame has `columns` threads in the first pass and groups x middle in the last, and the rest idle.
            idle = max(radices.groups / radices.last, radices.last / radices.groups)
            return radices.middle > 1, idle * radices.groups / radices.first

        pairs = [(first, last) for first in range(2, _MOST_FIRST + 1) for last in range(2, _MOST_LAST + 1)]
        choices = [cls(first, n_fft // (first * last), last) for first, last in pairs if n_fft % (first * last) == 0]
        return min((radices for radices in choices if radices.middle <= _MOST_MIDDLE), key=waste)


class Geometry(NamedTuple):
    """plan.cuh says what each field means."""

    radices: Radices
    frames: int
    threads: int
    blocks: int
    pitch: int
    grad_pitch: int
    band_pitch: int
    packed_quads: int
    shared_bytes: int


def _with_frames(frames: int, n_fft: int, bands: int | None, has_dct: bool, backward: bool, limit: int) -> Geometry:
    radices, bins, filters = Radices.of(n_fft), n_fft // 2 + 1, bands or 1
    warps = ceil_div(max(frames * radices.groups * radices.middle, radices.columns), WARP)
    pitch, band_pitch = odd_multiple(2 * radices.groups * radices.columns, 4), odd_multiple(filters, 4)
    # The first pass's adjoint writes `columns` neighbours in each of several frames, and these follow on in the banks.
    pitches = range(4 * ceil_div(n_fft, 4), pitch + 1, 4)
    grad_pitch = min(pitches, key=lambda floats: (floats - radices.columns) % WARP)

    # `Shared` in forward.cu and backward.cu, each of which asserts that this is enough. 16 floats cover the alignment.
    if backward:
        floats = filters * frames + (bins if bands else 1) + 2 * frames
    else:
        floats = frames * (band_pitch if has_dct else 1) + frames + warps
    fixed = 4 * (frames * pitch + 4 * filters + floats + 16)
    triangles = (2 * bins + 4 * bands) // 4 if bands else 1  # two filters a bin, and each filter's unfilled end quads
    packed_quads = max(1, min(triangles, (limit - fixed) // 16))
    shared_bytes = fixed + 16 * packed_quads

    by_registers = (_BACKWARD_WARPS if backward else _FORWARD_WARPS) // warps
    blocks = max(1, min(by_registers, (limit + _SYSTEM_BYTES) // (shared_bytes + _SYSTEM_BYTES)))
    return Geometry(radices, frames, warps * WARP, blocks, pitch, grad_pitch, band_pitch, packed_quads, shared_bytes)


def geometry_of(n_fft: int, bands: int | None, has_dct: bool, backward: bool, shared_limit: int) -> Geometry:
    """A tile has 8 frames, so that it stores whole 32-byte sectors; more if a block would be small, fewer to fit."""
    radices, frames = Radices.of(n_fft), 8
    while frames * radices.groups * radices.middle < _FEWEST_THREADS:
        frames *= 2
    while True:
        geometry = _with_frames(frames, n_fft, bands, has_dct, backward, shared_limit)
        if frames == 1 or (geometry.shared_bytes <= shared_limit and geometry.threads <= _MOST_THREADS):
            return geometry
        frames //= 2
