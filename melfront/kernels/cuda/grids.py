"""What a call's shapes decide: each kernel's binary, its grid, and the sizes among its arguments.

Working that out takes several microseconds, so it is kept. It holds no tensor, and so cannot go stale.
"""

import functools
from typing import NamedTuple

import torch
from numpy import int32

from melfront.config.plan import Plan, decode, encode, with_no_later_stage, without_limit
from melfront.kernels.cuda import program
from melfront.kernels.cuda.device import Argument, Device
from melfront.kernels.cuda.geometry import WARP, ceil_div
from melfront.kernels.cuda.program import Program, Task
from melfront.kernels.ops.complex_spectrum import SpectrumPlan
from melfront.portable.framing import frame_count

_TOP_DB_THREADS = _SUM_THREADS = 256  # as in top_db.cu and backward.cu
_MOST_BLOCK_SUMS = 2**25  # floats of scratch for the weights' gradient
_MOST_PARTS = 256  # each reads all of its item's peaks


class Grid(NamedTuple):
    cubin: bytes
    blocks: int
    threads: int
    sizes: tuple[int32, ...]  # in the kernel's order
    shared_bytes: int = 0

    def launch(self, device: Device, name: str, *arguments: Argument) -> None:
        device.launch(self.cubin, name, (self.blocks, 1, 1), (self.threads, 1, 1), arguments, self.shared_bytes)


class BackwardGrids(NamedTuple):
    tiles: Grid
    gather: Grid
    sum_blocks: Grid
    spans_shape: tuple[int, int, int]


class _Tiling:
    """For `batch` items of `samples` samples and `frames` frames."""

    def __init__(self, plan: Plan, device: Device, batch: int, samples: int, frames: int) -> None:
        self.plan, self.device, self.batch, self.samples, self.frames = plan, device, batch, samples, frames
        self.bins = plan.frames.n_fft // 2 + 1

    def _tiles(self, built: Program) -> int:
        return ceil_div(self.frames, built.geometry.frames)

    def _over_tiles(self, built: Program) -> Grid:
        """As many blocks as the GPU holds at once."""
        cubin, geometry = built
        blocks = min(self.batch * self._tiles(built), geometry.blocks * self.device.multiprocessors)
        sizes = int32(self.batch), int32(self.samples), int32(self.frames)
        return Grid(cubin, blocks, geometry.threads, sizes, geometry.shared_bytes)

    def _spans_shape(self, built: Program) -> tuple[int, int, int]:
        hop, win = self.plan.frames.hop, self.plan.frames.win
        return self.batch, self._tiles(built), (built.geometry.frames - 1) * min(hop, win) + win  # as in overlap.cuh

    def _covering_tiles(self, built: Program) -> tuple[int, int]:
        """The first of the tiles whose strides hold an item's samples, and how many they are."""
        lead, stride = self.plan.frames.lead, built.geometry.frames * self.plan.frames.hop
        return lead // stride, ceil_div(self.samples + lead, stride) - lead // stride

    def _gather(self, built: Program) -> Grid:
        first_tile, blocks = self._covering_tiles(built)
        sizes = int32(self.samples), int32(self._tiles(built)), int32(first_tile), int32(blocks)
        return Grid(built.cubin, self.batch * blocks, program.gather_threads(self.plan, built.geometry), sizes)


class Grids(_Tiling):
    """For a waveform, and a bank and a DCT if there are any, of these shapes."""

    def __init__(
        self, key: str, device: Device, dtype: torch.dtype, wave: torch.Size, weights: torch.Size, dct: torch.Size
    ) -> None:
        plan, (batch, samples) = decode(key), wave
        super().__init__(plan, device, batch, samples, frame_count(samples, plan.frames))
        self.task = Task(key, dtype, weights[0] if weights else None, dct[0] if dct else None)
        self.rows = (dct or weights or [self.bins])[0] + (self.plan.energy != "none")
        self._forward: Grid | None = None
        self._backward: dict[tuple[bool, bool], BackwardGrids] = {}

    def forward(self) -> Grid:
        if self._forward is None:  # a cached_property's lock would cost a new length more than this does
            self._forward = self._over_tiles(program.forward(self.task, self.device))
        return self._forward

    @functools.cached_property
    def logs(self) -> tuple[Grid, int]:
        """The forward kernel as far as top_db, and how many tiles an item has in it."""
        built = program.forward(self.task._replace(coefficients=None), self.device)
        return self._over_tiles(built), self._tiles(built)

    @functools.cached_property
    def top_db(self) -> Grid:
        parts = min(ceil_div(self.frames, WARP), _MOST_PARTS)  # the blocks that share an item
        sizes = int32(self.samples), int32(self.frames), int32(parts)
        return Grid(program.top_db(self.task, self.device).cubin, self.batch * parts, _TOP_DB_THREADS, sizes)

    def backward(self, need_wave: bool, need_weights: bool) -> BackwardGrids:
        if (found := self._backward.get((need_wave, need_weights))) is None:
            found = self._backward[need_wave, need_weights] = self._backward_grids(need_wave, need_weights)
        return found

    def _backward_grids(self, need_wave: bool, need_weights: bool) -> BackwardGrids:
        task = self.task._replace(wave_grad=need_wave, weight_grad=need_weights)
        if self.plan.log.has_top_db:  # top_db.cu takes the gradient as far as the logarithms
            task = task._replace(key=_key_without_limit(task.key), coefficients=None)
        built, n_weights = program.backward(task, self.device), (task.bands or 1) * self.bins
        tiles = self._over_tiles(built)
        if need_weights:
            tiles = tiles._replace(blocks=min(tiles.blocks, _MOST_BLOCK_SUMS // n_weights))
        sum_blocks = Grid(built.cubin, ceil_div(n_weights, WARP), _SUM_THREADS, (int32(tiles.blocks),))
        return BackwardGrids(tiles, self._gather(built), sum_blocks, self._spans_shape(built))


class SpectrumGrids(_Tiling):
    """For the complex STFT, or its inverse, between so many samples and so many frames."""

    def __init__(
        self, plan: SpectrumPlan, inverse: bool, device: Device, dtype: torch.dtype, wave: torch.Size, frames: int
    ) -> None:
        self.task = _spectrum_task(plan, inverse, dtype)
        super().__init__(decode(self.task.key), device, wave[0], wave[1], frames)

    @functools.cached_property
    def analysis(self) -> Grid:
        return self._over_tiles(program.analysis(self.task, self.device))

    @functools.cached_property
    def synthesis(self) -> tuple[Grid, Grid, tuple[int, int, int]]:
        """The two launches of the STFT's gradient, and the shape of the spans between them."""
        built = program.synthesis(self.task, self.device)
        return self._over_tiles(built), self._gather(built), self._spans_shape(built)

    @functools.cached_property
    def inverse(self) -> Grid:
        built = program.synthesis(self.task, self.device)
        grid, (first_tile, tiles) = self._over_tiles(built), self._covering_tiles(built)
        blocks = min(self.batch * tiles, built.geometry.blocks * self.device.multiprocessors)
        return grid._replace(blocks=blocks, sizes=(*grid.sizes, int32(first_tile), int32(tiles)))


@functools.cache
def _spectrum_task(plan: SpectrumPlan, inverse: bool, dtype: torch.dtype) -> Task:
    frames = plan.frames._replace(power=2.0, power_offset=0.0)  # these play no part, so they get no binary of their own
    if inverse:  # it drops what lies outside the signal, whatever the transform put there
        frames = frames._replace(pad_mode="constant")
    return Task(encode(with_no_later_stage(frames)), dtype, None, None, inset=plan.inset, inverse=inverse)


@functools.cache
def _key_without_limit(key: str) -> str:
    return encode(without_limit(decode(key)))


grids_for = functools.lru_cache(maxsize=4096)(Grids)
spectrum_grids_for = functools.lru_cache(maxsize=4096)(SpectrumGrids)
