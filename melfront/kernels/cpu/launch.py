"""From tensors to kernel calls. The tensors have passed `ops.check_arguments`, or come from a layer."""

import ctypes
import functools
from typing import Any

import torch
from torch import Tensor

from melfront.kernels.cpu import backward as backward_kernel
from melfront.kernels.cpu import forward as forward_kernel
from melfront.kernels.cpu import threads
from melfront.kernels.cpu.compiler import compile_function
from melfront.kernels.cpu.program import Program
from melfront.kernels.cpu.records import WORKER, Job
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.plan import decode
from melfront.kernels.portable.chain import row_count
from melfront.kernels.portable.framing import frame_count

_MAX_SHARES = 64
_POINTS_PER_THREAD = 1 << 17  # frames times n_fft; on less, waking a thread costs more than it saves
_LIMIT_FLOATS = 1 << 20  # log bands held at once while top_db waits for their peak


@functools.cache
def _worker(function: Any) -> Any:
    return compile_function(function, WORKER, function.__name__).ctypes


@functools.lru_cache(maxsize=256)
def _program(key: str, n_mels: int, n_rows: int, adjoint: bool) -> Program:
    return Program(decode(key), n_mels, n_rows, adjoint)


def _floats(*shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float32, device="cpu")


class _Call:
    """A `Job`, and the tensors that must outlive it."""

    def __init__(
        self, wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None,
        key: str, adjoint: bool = False,
    ) -> None:  # fmt: skip
        plan = decode(key)
        n_rows = row_count(weights, dct, plan)
        self.program = program = _program(key, weights.shape[0], n_rows, adjoint)
        if wave.stride(1) != 1 or wave.is_neg():
            wave = wave.resolve_neg().contiguous()
        window, weights = window.contiguous(), weights.contiguous()
        batch, samples = wave.shape
        frames = frame_count(samples, plan.frames)
        self.job = job = Job(
            0, 0, program.address, wave.data_ptr(), wave.stride(0), batch, samples, 0,
            window.data_ptr(), weights.data_ptr(), 0, 0, 0, n_rows, frames, max(1, frames // program.chunk_frames),
        )  # fmt: skip
        if lengths is not None:
            lengths = lengths.contiguous()
            job.lengths = lengths.data_ptr()
        if dct is not None:
            dct = dct.contiguous()
            job.dct, job.n_dct = dct.data_ptr(), dct.shape[0]
        self.shape, self.address = (batch, n_rows, frames), ctypes.addressof(job)
        wanted = min(batch * job.chunks, batch * frames * plan.frames.n_fft // _POINTS_PER_THREAD, _MAX_SHARES)
        self.threads = min(wanted, torch.get_num_threads()) if wanted > 1 else 1
        scratch = _floats(program.shared_size + self.threads * program.work_size)
        job.shared = scratch.data_ptr()
        job.work, job.work_size = job.shared + 4 * program.shared_size, program.work_size
        self.keep = [wave, lengths, window, weights, dct, scratch]
        _worker(forward_kernel.prepare)(self.address)

    def run(self, kernel: Any) -> None:
        job = self.job
        job.next_share = job.next_thread = 0
        job.shares = min(job.batch * job.chunks, _MAX_SHARES)
        threads.run(_worker(kernel), self.address, self.threads)


def _forward_limited(call: _Call, out: Tensor) -> None:
    """top_db: the log bands of a few items and their peaks first, then the limit and the DCT."""
    job, n_mels = call.job, call.program.layout.n_mels
    (batch, n_rows, frames), wave, lengths, dct = call.shape, job.wave, job.lengths, job.dct
    group = min(batch, max(call.threads // job.chunks, _LIMIT_FLOATS // (n_mels * frames), 1))
    logs, peaks = _floats(group if dct else 0, n_mels, frames), _floats(group, job.chunks)
    job.peaks = peaks.data_ptr()
    for start in range(0, batch, group):
        target = out.data_ptr() + 4 * start * n_rows * frames
        job.batch, job.wave = min(group, batch - start), wave + 4 * start * job.wave_pitch
        job.lengths = lengths and lengths + 8 * start
        job.source, job.out, job.n_rows, job.dct = 0, logs.data_ptr() if dct else target, n_mels, 0
        call.run(forward_kernel.forward)
        job.source, job.out, job.n_rows, job.dct = job.out, target, n_rows, dct
        call.run(forward_kernel.forward)


def forward(
    wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None, key: str
) -> Tensor:
    call = _Call(wave, lengths, window, weights, dct, key)
    out = _floats(*call.shape)
    if 0 in call.shape:
        return out
    if call.program.plan.log.span >= 0:
        _forward_limited(call, out)
    else:
        call.job.out = out.data_ptr()
        call.run(forward_kernel.forward)
    return out


def backward(
    grad: Tensor, wave: Tensor, lengths: Tensor | None, window: Tensor, weights: Tensor, dct: Tensor | None,
    key: str, need_wave: bool, need_weights: bool,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The gradients of the pre-emphasised waveform and of the weights; one that is not needed is empty."""
    call = _Call(wave, lengths, window, weights, dct, key, adjoint=need_wave)
    job, grad = call.job, grad.resolve_neg().contiguous()
    wave_grad, weight_grad = _floats(0), _floats(0)
    job.out = grad.data_ptr()
    if need_wave:
        wave_grad = _floats(*wave.shape)
        job.wave_grad = wave_grad.data_ptr()
    if need_weights:
        job.work_size += job.n_weights * max(LANES, 16)
        work, sums = _floats(call.threads, job.work_size), _floats(_MAX_SHARES, job.n_weights).zero_()
        job.work, job.weight_sums = work.data_ptr(), sums.data_ptr()
    for job.phase in range(2 if need_wave and job.chunks > 1 else 1):
        call.run(backward_kernel.backward)
    if need_weights:
        weight_grad = _floats(*weights.shape).zero_()
        job.out = weight_grad.data_ptr()
        _worker(backward_kernel.gather_weight_grad)(call.address)
    return wave_grad, weight_grad
