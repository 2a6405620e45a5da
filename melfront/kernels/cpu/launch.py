"""From tensors to kernel calls. The operands have passed `Operands.check`."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from melfront.config.plan import decode
from melfront.kernels.cpu import threads
from melfront.kernels.cpu.compiler import compiled
from melfront.kernels.cpu.driver import work_through
from melfront.kernels.cpu.pages import on_huge_pages
from melfront.kernels.cpu.program import Lists, Program
from melfront.kernels.cpu.records import ENTRY
from melfront.kernels.cpu.stages.dct import pack_dct
from melfront.kernels.cpu.stages.filters import gather_weight_grad
from melfront.kernels.cpu.stages.packing import note_changes, pack_by_rows, prepare
from melfront.kernels.cpu.stages.refine import order_wide_window
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.operands import Operands
from melfront.portable.framing import frame_count

_MAX_SHARES = 64
_POINTS_PER_THREAD = 1 << 17  # frames times n_fft; on less, waking a thread costs more than it saves
_WAITING_FLOATS = 1 << 18  # log bands held at once while top_db waits for their peak


@functools.cache
def _entry(function: Callable[[int], None]) -> Any:
    return ctypes.CFUNCTYPE(None, ctypes.c_int64)(compiled(function, ENTRY))


@functools.lru_cache(maxsize=64)
def _idle_programs(key: str, n_mels: int, n_dct: int | None) -> list[Program]:
    return []


class _Call:
    """Borrows a program, and points its job at the operands."""

    def __init__(self, operands: Operands, key: str) -> None:
        self.operands = wave, lengths, window, residual, weights, dct = operands.laid_out()
        sizes = weights.shape[0], None if dct is None else dct.shape[0]
        self._idle = _idle_programs(key, *sizes)
        try:
            self.program = self._idle.pop()
        except IndexError:
            self.program = Program(decode(key), *sizes)
        self.job = job = self.program.job
        job.wave, job.wave_pitch = wave.data_ptr(), wave.stride(0)
        job.window, job.residual, job.weights = window.data_ptr(), residual.data_ptr(), weights.data_ptr()
        job.lengths, job.dct = 0 if lengths is None else lengths.data_ptr(), 0 if dct is None else dct.data_ptr()
        job.batch, job.samples = batch, samples = wave.shape
        job.frames = frames = frame_count(samples, self.program.plan.frames)
        job.chunks = chunks = frames // job.chunk_frames or 1
        self.shape = batch, job.n_rows, frames
        wanted = min(batch * chunks, batch * frames * self.program.plan.frames.n_fft // _POINTS_PER_THREAD, _MAX_SHARES)
        self.threads = min(wanted, torch.get_num_threads()) if wanted > 1 else 1
        self.program.reserve(self.threads)
        self._pack()

    def _pack(self) -> None:
        job, address = self.job, self.program.address
        _entry(note_changes)(address)
        if job.changed:
            _entry(prepare)(address)
            _entry(pack_by_rows)(address)
            if self.program.refined:
                _entry(order_wide_window)(address)
            if self.operands.dct is not None:
                _entry(pack_dct)(address)
        job.changed = False

    def run(self, lists: Lists, parity: int = 0, parity_mask: int = 0) -> None:
        job = self.job
        job.chunk_steps, job.tile_steps, job.share_steps = lists
        job.next_share, job.next_thread, job.parity, job.parity_mask = 0, 0, parity, parity_mask
        job.shares = min(job.batch * job.chunks, _MAX_SHARES)
        threads.run(_entry(work_through), self.program.address, self.threads)

    def finish(self) -> None:
        self._idle.append(self.program)


def _forward_limited(call: _Call, out: Tensor) -> None:
    """top_db: the log bands of a few items and their peaks first, then the limit and the DCT."""
    job, program, (batch, n_rows, frames) = call.job, call.program, call.shape
    group = min(batch, max(call.threads * _WAITING_FLOATS // (job.n_mels * frames), 4 * call.threads // job.chunks, 1))
    logs, peaks = out.new_empty(group if job.dct else 0, job.n_mels, frames), out.new_empty(group, job.chunks, LANES)
    job.peaks = peaks.data_ptr()
    for start in range(0, batch, group):
        job.batch, job.logs = min(group, batch - start), logs.data_ptr() if job.dct else job.out
        call.run(program.lists(Program.forward_to_peaks))
        call.run(program.lists(Program.forward_from_peaks))
        job.wave += 4 * group * job.wave_pitch
        job.out += 4 * group * n_rows * frames
        job.lengths += 8 * group if job.lengths else 0


def forward(operands: Operands, key: str) -> Tensor:
    call = _Call(operands, key)
    program, out = call.program, on_huge_pages(operands.wave.new_empty(*call.shape))
    if 0 not in call.shape:
        call.job.out = out.data_ptr()
        if program.plan.log.span >= 0:
            _forward_limited(call, out)
        else:
            call.run(program.lists(Program.forward))
    call.finish()
    return out


def backward(grad: Tensor, operands: Operands, key: str, need_wave: bool, need_weights: bool) -> tuple[Tensor, Tensor]:
    """The gradients of the pre-emphasised waveform and of the weights; one that is not needed is empty."""
    call = _Call(operands, key)
    job, grad = call.job, grad.resolve_neg().contiguous()
    wave_grad = on_huge_pages(grad.new_empty(operands.wave.shape if need_wave else 0))
    weight_grad = grad.new_zeros(operands.weights.shape if need_weights else 0)
    job.out, job.wave_grad, job.weight_grad = grad.data_ptr(), wave_grad.data_ptr(), weight_grad.data_ptr()
    if need_weights:
        lane_sums = grad.new_zeros(call.threads, job.n_weights // 2, LANES)
        share_sums = grad.new_zeros(min(job.batch * job.chunks, _MAX_SHARES), job.n_weights)
        job.lane_sums, job.share_sums = lane_sums.data_ptr(), share_sums.data_ptr()
    lists, in_turns = call.program.lists(Program.backward, need_wave, need_weights), need_wave and job.chunks > 1
    for parity in range(1 + in_turns):
        call.run(lists, parity, int(in_turns))
    if need_weights:
        _entry(gather_weight_grad)(call.program.address)
    call.finish()
    return wave_grad, weight_grad
