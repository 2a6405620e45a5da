"""From tensors to kernel calls. The operands have passed `Operands.check`."""

import functools

import torch
from torch import Tensor

from melfront.config.plan import decode
from melfront.kernels.cpu import threads
from melfront.kernels.cpu.compiler import c_function
from melfront.kernels.cpu.driver import run_tasks
from melfront.kernels.cpu.pages import on_huge_pages
from melfront.kernels.cpu.program import Program
from melfront.kernels.cpu.records import StepLists
from melfront.kernels.cpu.stages.dct import pack_dct
from melfront.kernels.cpu.stages.filters import reduce_tasks
from melfront.kernels.cpu.stages.packing import (
    detect_changes,
    pack_areas,
    pack_filters,
    pack_filters_by_bin,
    pack_window,
)
from melfront.kernels.cpu.vector import LANES
from melfront.kernels.ops.features import Operands
from melfront.portable.framing import frame_count

_MAX_TASKS = 64
# Frames times n_fft. On less, waking a pooled thread, or starting a plain one, costs more than it saves.
_POINTS_PER_POOLED_THREAD, _POINTS_PER_PLAIN_THREAD = 1 << 17, 1 << 20
_WAITING_FLOATS = 1 << 18  # log bands held at once while top_db waits for their peak


@functools.lru_cache(maxsize=64)
def _idle_programs(key: str, n_bands: int | None, n_dct: int | None, is_pcm: bool) -> list[Program]:
    return []


def _thread_count(points: int, chunks: int) -> int:
    if points < 2 * _POINTS_PER_POOLED_THREAD:
        return 1
    each = _POINTS_PER_POOLED_THREAD if threads.are_pooled() else _POINTS_PER_PLAIN_THREAD
    return max(min(points // each, chunks, _MAX_TASKS, torch.get_num_threads()), 1)


class Call:
    """Borrows a program, and points its job at the operands. The frames follow from the samples, unless the batch's
    `n_frames` and each item's `frame_counts` are given."""

    def __init__(
        self, operands: Operands, key: str, n_frames: int | None = None, frame_counts: Tensor | None = None
    ) -> None:
        self._operands = wave, lengths, window, residual, weights, dct = operands.laid_out()  # keeps copies alive
        if weights is None and dct is not None:
            raise ValueError("the Numba kernel takes a DCT only after filters")
        form = operands.n_bands, None if dct is None else dct.shape[0], wave.dtype is torch.int16
        self._idle = _idle_programs(key, *form)
        try:
            self.program = program = self._idle.pop()
        except IndexError:
            self.program = program = Program(decode(key), *form)
        constants, batch, queue = program.job.constants, program.job.batch, program.job.queue
        self.batch, self.queue, frames = batch, queue, program.plan.frames
        constants.window, constants.residual = window.data_ptr(), residual.data_ptr()
        constants.weights = 0 if weights is None else weights.data_ptr()
        constants.dct = 0 if dct is None else dct.data_ptr()
        batch.wave, batch.wave_pitch = wave.data_ptr(), wave.stride(0) * wave.itemsize
        batch.lengths = 0 if lengths is None else lengths.data_ptr()
        batch.n_items, batch.n_samples = n_items, n_samples = wave.shape
        batch.n_frames = n_frames = frame_count(n_samples, frames) if n_frames is None else n_frames
        self._frame_counts, batch.frame_counts = frame_counts, 0 if frame_counts is None else frame_counts.data_ptr()
        queue.item_chunks = item_chunks = n_frames // queue.chunk_frames or 1
        self.shape = n_items, batch.n_rows, n_frames
        self.threads = _thread_count(n_items * n_frames * frames.n_fft, n_items * item_chunks)
        program.reserve(self.threads)
        c_function(detect_changes)(program.address)
        if constants.changed:
            self._pack()
            constants.changed = False

    def _pack(self) -> None:
        address = self.program.address
        c_function(pack_window)(address)
        if self.program.has_filters:
            c_function(pack_filters)(address)
            c_function(pack_filters_by_bin)(address)
            if self.program.has_any_power:
                c_function(pack_areas)(address)
        if self.program.has_dct:
            c_function(pack_dct)(address)

    @property
    def n_tasks(self) -> int:
        return min(self.batch.n_items * self.queue.item_chunks, _MAX_TASKS)

    @property
    def n_grad_columns(self) -> int:
        """See `Gradients.n_columns`."""
        frames = self.program.plan.frames
        return self.batch.n_samples + (frames.duration > 0 and frames.signal_emphasis != 0)

    def run(self, lists: StepLists, parity: int = 0, parity_mask: int = 0) -> None:
        queue, self.program.job.steps = self.queue, lists
        queue.next_task, queue.next_thread, queue.n_tasks = 0, 0, self.n_tasks
        queue.parity, queue.parity_mask = parity, parity_mask
        threads.run(c_function(run_tasks), self.program.address, self.threads)

    def run_in_turns(self, lists: StepLists) -> None:
        """For steps that add to samples, which neighbouring chunks share: the even chunks, then the odd ones."""
        in_turns = self.queue.item_chunks > 1
        for parity in range(1 + in_turns):
            self.run(lists, parity, int(in_turns))

    def finish(self) -> None:
        self._idle.append(self.program)


def _forward_with_top_db(call: Call, out: Tensor) -> None:
    """The log bands of a few items and their peaks first, then the floor and the DCT."""
    batch, program, (n_items, n_rows, n_frames) = call.batch, call.program, call.shape
    n_bands, item_chunks = program.job.filters.n_bands, call.queue.item_chunks
    group = max(call.threads * _WAITING_FLOATS // (n_bands * n_frames), 4 * call.threads // item_chunks, 1)
    group = min(group, n_items)
    logs = out.new_empty(group if program.has_dct else 0, n_bands, n_frames)
    peaks = out.new_empty(group, item_chunks, LANES)
    batch.peaks = peaks.data_ptr()
    for start in range(0, n_items, group):
        batch.n_items, batch.logs = min(group, n_items - start), logs.data_ptr() if program.has_dct else batch.out
        call.run(program.lists(Program.forward_to_peaks))
        call.run(program.lists(Program.forward_from_peaks))
        batch.wave += group * batch.wave_pitch
        batch.out += 4 * group * n_rows * n_frames
        batch.lengths += 8 * group if batch.lengths else 0


def forward(operands: Operands, key: str) -> Tensor:
    call = Call(operands, key)
    program, out = call.program, on_huge_pages(operands.window.new_empty(*call.shape))
    if 0 not in call.shape:
        call.batch.out = out.data_ptr()
        if program.plan.log.has_top_db and program.plan.log_place != "none":
            _forward_with_top_db(call, out)
        else:
            call.run(program.lists(Program.forward))
    call.finish()
    return out


def backward(grad: Tensor, operands: Operands, key: str, need_wave: bool, need_weights: bool) -> tuple[Tensor, Tensor]:
    """The gradients of the pre-emphasised waveform (see `Gradients`) and of the weights. An unneeded one is empty."""
    call = Call(operands, key)
    program, grads, grad = call.program, call.program.job.grads, grad.resolve_neg().contiguous()
    grads.n_columns = call.n_grad_columns
    wave_grad = on_huge_pages(grad.new_empty((call.batch.n_items, grads.n_columns) if need_wave else 0))
    weight_grad = grad.new_zeros((program.job.filters.n_bands, program.job.spectrum.n_bins) if need_weights else 0)
    call.batch.out, grads.wave, grads.weights = grad.data_ptr(), wave_grad.data_ptr(), weight_grad.data_ptr()
    if need_weights:
        n_packed = program.job.filters.n_packed
        lane_sums = grad.new_zeros(call.threads, n_packed // 2, LANES)
        task_sums = grad.new_zeros(call.n_tasks, n_packed)
        grads.lane_sums, grads.task_sums = lane_sums.data_ptr(), task_sums.data_ptr()
    run = call.run_in_turns if need_wave else call.run
    run(program.lists(Program.backward, need_wave, need_weights))
    if need_weights:
        c_function(reduce_tasks)(program.address)
    call.finish()
    return wave_grad, weight_grad
