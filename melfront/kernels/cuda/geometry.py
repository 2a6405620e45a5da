"""How the work is cut up: the FFT's radices, a tile's frames, a block's threads, and its shared memory."""

from typing import NamedTuple

from melfront.kernels.butterflies import LARGE_PRIMES

WARP = 32
LARGEST_SIZE = 8192  # one frame of it, with 512 filters, fills the smallest GPU's shared memory
# A thread holds one butterfly in registers, which bounds each pass's radix.
_MOST_FIRST, _MOST_MIDDLE, _MOST_LAST = 35, 16, 31
_FEWEST_THREADS = 96
_WIDE_LAST = 22  # from here on, the last pass needs most of the registers that a thread can have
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

    def warps(self, frames: int) -> int:
        """In the block that takes a tile of so many frames."""
        return ceil_div(max(frames * self.groups * self.middle, self.columns), WARP)

    @property
    def most_warps(self) -> int:
        """On a multiprocessor. Fewer warps leave each thread more registers: 128 for 16, 168 for 12, and 255 for 8."""
        n_fft = self.first * self.columns
        if self.last >= _WIDE_LAST:
            return 8
        if n_fft > 4096:
            return 12
        is_costly = n_fft % 2 == 1 or any(n_fft % prime == 0 for prime in LARGE_PRIMES)
        return 16 if is_costly else _FORWARD_WARPS

    @classmethod
    def choices(cls, n_fft: int) -> list["Radices"]:
        firsts = [first for first in range(2, _MOST_FIRST + 1) if n_fft % first == 0]
        pairs = [(first, last) for first in firsts for last in range(1, _MOST_LAST + 1) if n_fft // first % last == 0]
        splits = [cls(first, n_fft // (first * last), last) for first, last in pairs]
        return [one for one in splits if one.middle <= _MOST_MIDDLE and one.warps(frames=1) <= one.most_warps]

    @classmethod
    def of(cls, n_fft: int) -> "Radices":
        def waste(radices: Radices) -> tuple[bool, bool, bool, float]:
            # A frame has `columns` threads in the first pass and groups x middle in the last, and the rest idle.
            idle = max(radices.groups / radices.last, radices.last / radices.groups)
            return (
                radices.last == 1,
                radices.last >= _WIDE_LAST,
                radices.middle > 1,
                idle * radices.groups / radices.first,
            )

        return min(cls.choices(n_fft), key=waste)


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
    warps = radices.warps(frames)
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

    by_registers = min(_BACKWARD_WARPS if backward else _FORWARD_WARPS, radices.most_warps) // warps
    blocks = max(1, min(by_registers, (limit + _SYSTEM_BYTES) // (shared_bytes + _SYSTEM_BYTES)))
    return Geometry(radices, frames, warps * WARP, blocks, pitch, grad_pitch, band_pitch, packed_quads, shared_bytes)


def geometry_of(n_fft: int, bands: int | None, has_dct: bool, backward: bool, shared_limit: int) -> Geometry:
    """A tile has 8 frames, so that it stores whole 32-byte sectors; more if a block would be small, fewer to fit."""
    radices, frames = Radices.of(n_fft), 8
    while frames * radices.groups * radices.middle < _FEWEST_THREADS:
        frames *= 2
    while True:
        geometry = _with_frames(frames, n_fft, bands, has_dct, backward, shared_limit)
        if frames == 1 or (geometry.shared_bytes <= shared_limit and radices.warps(frames) <= radices.most_warps):
            return geometry
        frames //= 2


def with_more_registers(geometry: Geometry) -> list[Geometry]:
    """The geometry, and then the same tile with ever fewer blocks on a multiprocessor."""
    return [geometry._replace(blocks=blocks) for blocks in range(geometry.blocks, 0, -1)]


def with_half_the_tile(geometry: Geometry, backward: bool, shared_limit: int) -> Geometry:
    """For a kernel with no filters. It frees registers where a single block fills the multiprocessor."""
    n_fft = geometry.radices.first * geometry.radices.columns
    return _with_frames(max(geometry.frames // 2, 1), n_fft, None, False, backward, shared_limit)
