"""From tensors to launches. Nothing here waits for the device, and all scratch memory is torch's and lasts for one
call, so that a CUDA graph can capture it."""

import functools

import numpy as np
import torch
from torch import Tensor

from melfront.config.plan import decode, encode, without_limit
from melfront.kernels.cuda import device as devices
from melfront.kernels.cuda import program
from melfront.kernels.cuda.device import Argument, Device
from melfront.kernels.cuda.geometry import WARP, Geometry, ceil_div
from melfront.kernels.cuda.program import Task
from melfront.kernels.operands import Operands
from melfront.portable.framing import frame_count

_TOP_DB_BLOCK = _SUM_BLOCK = (256, 1, 1)  # as in top_db.cu and backward.cu
_MOST_BLOCK_SUMS = 2**25  # floats of scratch for the weights' gradient
int32, int64 = map(functools.lru_cache(4096), (np.int32, np.int64))  # NumPy is slow to make a scalar


def device_of(tensor: Tensor) -> Device:
    if (device := devices.device_for(tensor)) is None:
        raise ValueError(f"the CUDA kernel cannot read a tensor on {tensor.device}")
    return device


def _aligned(matrix: Tensor | None) -> Tensor | None:
    """The kernels read 16 bytes at once. Only a view into a larger tensor can start elsewhere."""
    return matrix if matrix is None or matrix.data_ptr() % 16 == 0 else matrix.clone()


@functools.cache
def _task_and_rows(key: str, sample_type: torch.dtype, bands: int | None, coefficients: int | None) -> tuple[Task, int]:
    plan = decode(key)
    features = coefficients if coefficients is not None else bands or plan.frames.n_fft // 2 + 1
    return Task(key, sample_type, bands, coefficients), features + (plan.energy != "none")


class _Call:
    """The launches of one forward or backward pass."""

    def __init__(self, operands: Operands, key: str) -> None:
        wave, self.lengths, self.window, _, weights, dct = operands.laid_out()
        self.wave, self.device, self.plan = wave, device_of(wave), decode(key)
        self.batch, self.samples = wave.shape
        self.frames = frame_count(self.samples, self.plan.frames)
        bands, coefficients = None if weights is None else weights.shape[0], None if dct is None else dct.shape[0]
        self.task, self.rows = _task_and_rows(key, wave.dtype, bands, coefficients)
        self.weights = _aligned(weights)
        self.dct = dct if bands and bands % 4 else _aligned(dct)  # ragged rows are read a float at a time

    def floats(self, *shape: int) -> Tensor:
        return self.window.new_empty(*shape)

    def tiles(self, geometry: Geometry) -> int:
        return ceil_div(self.frames, geometry.frames)

    def resident_blocks(self, geometry: Geometry) -> int:
        return min(self.batch * self.tiles(geometry), geometry.blocks * self.device.multiprocessors)

    def over_tiles(self, name: str, built: program.Program, blocks: int, *more: Argument) -> None:
        sizes = int32(self.batch), int32(self.samples), int32(self.frames)
        inputs = self.wave, int64(self.wave.stride(0)), self.lengths, *sizes, self.window, self.weights, self.dct
        cubin, geometry = built
        self.device.launch(cubin, name, (blocks, 1, 1), (geometry.threads, 1, 1), inputs + more, geometry.shared_bytes)

    @property
    def parts(self) -> int:
        """The blocks that share an item under top_db. Each reads all of its peaks, so a long item has no more."""
        return min(ceil_div(self.frames, WARP), 256)

    def over_parts(self, name: str, *more: Argument) -> None:
        sizes = int32(self.samples), int32(self.frames), int32(self.parts)
        cubin, grid = program.top_db(self.task, self.device).cubin, (self.batch * self.parts, 1, 1)
        self.device.launch(cubin, name, grid, _TOP_DB_BLOCK, (self.lengths, *sizes, *more))

    def logs_and_peaks(self) -> tuple[Tensor, Tensor]:
        """The bands' logarithms before top_db, and each tile's largest."""
        assert self.task.bands is not None
        built = program.forward(self.task._replace(coefficients=None), self.device)
        logs = self.floats(self.batch, self.task.bands, self.frames)
        peaks = self.floats(self.batch, self.tiles(built.geometry))
        self.over_tiles("melfront_forward", built, self.resident_blocks(built.geometry), logs, peaks)
        return logs, peaks

    def gather(self, built: program.Program, spans: Tensor, wave_grad: Tensor) -> None:
        lead, stride = self.plan.frames.lead, built.geometry.frames * self.plan.frames.hop
        first_tile = lead // stride
        blocks = ceil_div(self.samples + lead, stride) - first_tile
        sizes = map(int32, (self.samples, self.tiles(built.geometry), first_tile, blocks))
        grid, block = (self.batch * blocks, 1, 1), (program.gather_threads(self.plan, built.geometry), 1, 1)
        self.device.launch(built.cubin, "melfront_gather", grid, block, (spans, self.lengths, *sizes, wave_grad))


def forward(operands: Operands, key: str) -> Tensor:
    call = _Call(operands, key)
    if call.batch * call.frames == 0:
        return call.floats(call.batch, call.rows, call.frames)
    if call.plan.log.span >= 0:
        logs, peaks = call.logs_and_peaks()
        features = logs if call.dct is None else call.floats(call.batch, call.rows, call.frames)
        call.over_parts("melfront_top_db", peaks, logs, call.dct, features)
    else:
        built, features = program.forward(call.task, call.device), call.floats(call.batch, call.rows, call.frames)
        call.over_tiles("melfront_forward", built, call.resident_blocks(built.geometry), features, None)
    return features


@functools.cache
def _key_without_limit(key: str) -> str:
    return encode(without_limit(decode(key)))


def _through_top_db(call: _Call, grad: Tensor) -> Tensor:
    """The gradient of the bands' logarithms."""
    logs, peaks = call.logs_and_peaks()
    logs_grad, tallies = torch.empty_like(logs), call.floats(call.batch, call.parts, 3)
    call.over_parts("melfront_top_db_adjoint", peaks, logs, call.dct, grad, logs_grad, tallies)
    call.over_parts("melfront_peak_adjoint", peaks, logs, logs_grad, tallies)
    return logs_grad


def backward(grad: Tensor, operands: Operands, key: str, need_wave: bool, need_weights: bool) -> tuple[Tensor, Tensor]:
    call, grad = _Call(operands, key), grad.resolve_neg().contiguous()
    wave_grad, weight_grad = call.wave.new_empty(call.wave.shape if need_wave else 0), call.floats(0)
    if not (need_wave or need_weights):
        return wave_grad, weight_grad
    task = call.task
    if call.plan.log.span >= 0:
        grad, task = _through_top_db(call, grad), task._replace(key=_key_without_limit(key), coefficients=None)

    built = program.backward(task._replace(wave_grad=need_wave, weight_grad=need_weights), call.device)
    blocks, spans, block_sums = call.resident_blocks(built.geometry), None, None
    if need_wave:
        frames = call.plan.frames
        span = (built.geometry.frames - 1) * min(frames.hop, frames.win) + frames.win  # as in overlap.cuh
        spans = call.floats(call.batch, call.tiles(built.geometry), span)
    if need_weights:
        assert call.weights is not None
        blocks = min(blocks, _MOST_BLOCK_SUMS // call.weights.numel())
        weight_grad, block_sums = torch.empty_like(call.weights), call.floats(blocks, *call.weights.shape)
    call.over_tiles("melfront_backward", built, blocks, grad, spans, block_sums)

    if spans is not None and wave_grad.numel() > 0:
        call.gather(built, spans, wave_grad)
    if block_sums is not None:
        grid, arguments = (ceil_div(weight_grad.numel(), WARP), 1, 1), (block_sums, int32(blocks), call.weights)
        call.device.launch(built.cubin, "melfront_sum_blocks", grid, _SUM_BLOCK, (*arguments, weight_grad))
    return wave_grad, weight_grad
