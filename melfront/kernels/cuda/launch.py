"""From tensors to launches. Nothing here waits for the device, and all scratch memory is torch's and lasts for one
call, so that a CUDA graph can capture it."""

import functools

import numpy as np
import torch
from torch import Tensor

from melfront.kernels.cuda import device as devices
from melfront.kernels.cuda.device import Argument, Device
from melfront.kernels.cuda.grids import Grid, grids_for
from melfront.kernels.ops.features import Operands

_ABSENT = torch.Size()
_int64 = functools.lru_cache(maxsize=4096)(np.int64)  # NumPy is slow to make a scalar


def device_of(tensor: Tensor) -> Device:
    if (device := devices.device_for(tensor)) is None:
        raise ValueError(f"the CUDA kernel cannot read a tensor on {tensor.device}")
    return device


class _Call:
    """The launches of one forward or backward pass."""

    def __init__(self, operands: Operands, key: str) -> None:
        wave, self.lengths, self.window, _, weights, dct = operands.laid_out()
        bank, basis = _ABSENT if weights is None else weights.shape, _ABSENT if dct is None else dct.shape
        # The kernels read 16 bytes at once, but for a DCT with ragged rows. Only a view can start elsewhere.
        if weights is not None and weights.data_ptr() % 16:
            weights = weights.clone()
        if dct is not None and basis[1] % 4 == 0 and dct.data_ptr() % 16:
            dct = dct.clone()
        self.wave, self.weights, self.dct = wave, weights, dct
        self.grids = grids_for(key, device_of(wave), wave.dtype, wave.shape, bank, basis)

    def launch(self, name: str, grid: Grid, *arguments: Argument) -> None:
        grid.launch(self.grids.device, name, *arguments)

    def over_tiles(self, name: str, grid: Grid, *more: Argument) -> None:
        wave, pitch = self.wave, _int64(self.wave.stride(0))
        self.launch(name, grid, wave, pitch, self.lengths, *grid.sizes, self.window, self.weights, self.dct, *more)

    def over_parts(self, name: str, *more: Argument) -> None:
        self.launch(name, self.grids.top_db, self.lengths, *self.grids.top_db.sizes, *more)

    def logs_and_peaks(self) -> tuple[Tensor, Tensor]:
        """The bands' logarithms before top_db, and each tile's largest."""
        grids, (grid, tiles) = self.grids, self.grids.logs
        assert grids.task.bands is not None
        logs = self.window.new_empty(grids.batch, grids.task.bands, grids.frames)
        peaks = self.window.new_empty(grids.batch, tiles)
        self.over_tiles("melfront_forward", grid, logs, peaks)
        return logs, peaks

    def through_top_db(self, grad: Tensor) -> Tensor:
        """The gradient of the bands' logarithms."""
        logs, peaks = self.logs_and_peaks()
        logs_grad, tallies = torch.empty_like(logs), logs.new_empty(self.grids.top_db.blocks, 3)
        self.over_parts("melfront_top_db_adjoint", peaks, logs, self.dct, grad, logs_grad, tallies)
        self.over_parts("melfront_peak_adjoint", peaks, logs, logs_grad, tallies)
        return logs_grad


def forward(operands: Operands, key: str) -> Tensor:
    call = _Call(operands, key)
    grids, floats = call.grids, call.window.new_empty
    if grids.batch * grids.frames == 0:
        return floats(grids.batch, grids.rows, grids.frames)
    if grids.plan.log.has_top_db:
        logs, peaks = call.logs_and_peaks()
        features = logs if call.dct is None else floats(grids.batch, grids.rows, grids.frames)
        call.over_parts("melfront_top_db", peaks, logs, call.dct, features)
    else:
        features = floats(grids.batch, grids.rows, grids.frames)
        call.over_tiles("melfront_forward", grids.forward(), features, None)
    return features


def backward(grad: Tensor, operands: Operands, key: str, need_wave: bool, need_weights: bool) -> tuple[Tensor, Tensor]:
    call, grad = _Call(operands, key), grad.resolve_neg().contiguous()
    wave, weights, floats = call.wave, call.weights if need_weights else None, call.window.new_empty
    wave_grad = wave.new_empty(*wave.shape) if need_wave else wave.new_empty(0)
    weight_grad = floats(0) if weights is None else torch.empty_like(weights)
    if not (need_wave or need_weights):
        return wave_grad, weight_grad
    if call.grids.plan.log.has_top_db:
        grad = call.through_top_db(grad)

    tiles, gather, sum_blocks, spans_shape = call.grids.backward(need_wave, need_weights)
    spans = floats(*spans_shape) if need_wave else None
    block_sums = None if weights is None else floats(tiles.blocks, *weights.shape)
    call.over_tiles("melfront_backward", tiles, grad, spans, block_sums)
    if wave_grad.numel() > 0:
        call.launch("melfront_gather", gather, spans, call.lengths, *gather.sizes, wave_grad)
    if need_weights:
        call.launch("melfront_sum_blocks", sum_blocks, block_sums, *sum_blocks.sizes, weights, weight_grad)
    return wave_grad, weight_grad
