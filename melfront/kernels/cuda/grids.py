"""What a call's shapes decide: each kernel's binary, its grid, and the sizes among its arguments.

Working that out takes several microseconds, so it is kept. It holds no tensor, and so cannot go stale.
"""

import functools
from typing import NamedTuple

import torch
from numpy import int32

from melfront.config.plan import decode, encode, without_limit
from melfront.kernels.cuda import program
from melfront.kernels.cuda.device import Device
from melfront.kernels.cuda.geometry import WARP, ceil_div
from melfront.kernels.cuda.program import Program, Task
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


class BackwardGrids(NamedTuple):
    tiles: Grid
    gather: Grid
    sum_blocks: Grid
    spans_shape: tuple[int, int, int]


class Grids:
    """For a waveform, and a bank and a DCT if there are any, of these shapes."""

    def __init__(
        self, key: str, device: Device, dtype: torch.dtype, wave: torch.Size, weights: torch.Size, dct: torch.Size
    ) -> None:
        self.plan, self.device, (self.batch, self.samples) = decode(key), device, wave
        self.task = Task(key, dtype, weights[0] if weights else None, dct[0] if dct else None)
        self.frames, self.bins = frame_count(self.samples, self.plan.frames), self.plan.frames.n_fft // 2 + 1
        self.rows = (dct or weights or [self.bins])[0] + (self.plan.energy != "none")
        self._forward: Grid | None = None
        self._backward: dict[tuple[bool, bool], BackwardGrids] = {}

    def _tiles(self, built: Program) -> int:
        return ceil_div(self.frames, built.geometry.frames)

    def _over_tiles(self, built: Program) -> Grid:
        """As many blocks as the GPU holds at once."""
        cubin, geometry = built
        blocks = min(self.batch * self._tiles(built), geometry.blocks * self.device.multiprocessors)
        sizes = int32(self.batch), int32(self.samples), int32(self.frames)
        return Grid(cubin, blocks, geometry.threads, sizes, geometry.shared_bytes)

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
        task, frames = self.task._replace(wave_grad=need_wave, weight_grad=need_weights), self.plan.frames
        if self.plan.log.has_top_db:  # top_db.cu takes the gradient as far as the logarithms
            task = task._replace(key=_key_without_limit(task.key), coefficients=None)
        built, n_weights = program.backward(task, self.device), (task.bands or 1) * self.bins
        tiles = self._over_tiles(built)
        if need_weights:
            tiles = tiles._replace(blocks=min(tiles.blocks, _MOST_BLOCK_SUMS // n_weights))
        span = (built.geometry.frames - 1) * min(frames.hop, frames.win) + frames.win  # as in overlap.cuh
        sum_blocks = Grid(built.cubin, ceil_div(n_weights, WARP), _SUM_THREADS, (int32(tiles.blocks),))
        return BackwardGrids(tiles, self._gather(built), sum_blocks, (self.batch, self._tiles(built), span))

    def _gather(self, built: Program) -> Grid:
        lead, stride = self.plan.frames.lead, built.geometry.frames * self.plan.frames.hop
        first_tile = lead // stride
        blocks = ceil_div(self.samples + lead, stride) - first_tile
        sizes = int32(self.samples), int32(self._tiles(built)), int32(first_tile), int32(blocks)
        return Grid(built.cubin, self.batch * blocks, program.gather_threads(self.plan, built.geometry), sizes)


@functools.cache
def _key_without_limit(key: str) -> str:
    return encode(without_limit(decode(key)))


grids_for = functools.lru_cache(maxsize=4096)(Grids)
