"""The backward kernel's entry points: each tile's spectrum is computed again, and then undone.

Neighbouring chunks add to the same samples, so the even chunks run first (phase 0), clearing the gradient
for themselves and the chunk after, and then the odd ones. No two threads meet, and the order of every sum is
fixed.
"""

from typing import Any

from melfront.kernels.cpu.compiler import helper
from melfront.kernels.cpu.filters import add_weight_grad, extents_of, spread_to_bins
from melfront.kernels.cpu.passes import run_pass
from melfront.kernels.cpu.records import SPECTRUM, job_at, layout_at, step_at
from melfront.kernels.cpu.rows import copy_rows, multiply
from melfront.kernels.cpu.samples import add_frames
from melfront.kernels.cpu.shaping import shape_frames_adjoint
from melfront.kernels.cpu.tiles import TINY, advance_table, analyse, chunk_bounds, next_tile, run_steps
from melfront.kernels.cpu.vector import (
    FLUSH_DENORMALS, LANES, at, first_lanes, floats, load, splat, store, swap_float_mode, take_ticket, total,
    zero_if_below,
)


@helper
def _to_bands(job: Any, layout: Any, work: Any, out_grad: Any, count: int, energy: Any) -> Any:
    """Replace the bands by their gradient, given the output's. Returns the energy's gradient."""
    rows, bands, zero = at(work, layout.row_grad), at(work, layout.bands), splat(0)
    copy_rows(out_grad, job.frames, rows, LANES, job.n_rows, count)
    energy_grad = zero
    if layout.energy:
        energy_grad = load(rows, 0 if layout.energy_first else (job.n_rows - 1) * LANES) / energy
        energy_grad = zero_if_below(energy_grad * splat(layout.energy_gain), energy, splat(layout.energy_floor))
        rows = at(rows, LANES * layout.energy_first)
    if job.dct:
        log_grad = at(work, layout.power_grad)
        multiply(floats(job.dct), layout.n_mels, 1, job.n_dct, layout.n_mels, 0.0, rows, log_grad)
        rows = log_grad
    floor, offset, multiplier = splat(layout.floor), splat(layout.offset), splat(layout.multiplier)
    for band in range(layout.n_mels):
        grad = load(rows, band * LANES)
        if layout.take_log:
            value = load(bands, band * LANES) + offset
            grad = zero_if_below(grad * multiplier / value, value, floor)
        store(bands, band * LANES, first_lanes(grad, count, zero))
    return energy_grad


@helper
def _to_frames(job: Any, layout: Any, work: Any, energy_grad: Any) -> None:
    """From the bands' gradient to the frames'. That of X is 2 X times that of |X|^2, or X / |X| times that of |X|."""
    power, power_grad, n_bins = at(work, layout.power), at(work, layout.power_grad), layout.n_bins
    gain = splat(1.0 if layout.magnitude else 2.0)
    start = energy_grad * gain if layout.energy == SPECTRUM else splat(0)
    for k in range(n_bins):
        store(power_grad, k * LANES, start)
    store(power_grad, n_bins * LANES, splat(0))  # the spare row
    spread_to_bins(job, layout, at(work, layout.bands), gain, power_grad)
    if layout.magnitude:
        for k in range(n_bins):
            magnitude = load(power, k * LANES)
            store(power_grad, k * LANES, zero_if_below(load(power_grad, k * LANES) / magnitude, magnitude, splat(TINY)))
    run_steps(layout, work, layout.adjoint_steps, power_grad, work, 0)
    last, grad = step_at(layout.first_adjoint), at(work, layout.frame_grad)
    run_pass(last.function, work, grad, last.offsets, floats(job.shared), last.count, last.stride, work, 0)


@helper
def _clear(job: Any, layout: Any, wave_grad: Any, frames: int, first: int) -> None:
    size = layout.chunk_tiles * LANES
    begin = 0 if first == 0 else first * layout.hop - layout.lead
    end = job.samples if first + 3 * size > frames else (first + 2 * size) * layout.hop - layout.lead
    for index in range(max(begin, 0), min(end, job.samples)):
        wave_grad[index] = 0


def backward(address: int) -> None:
    """`job.out` holds the output's gradient; `wave_grad` and `weight_sums` are filled unless they are null."""
    job = job_at(address)
    layout = layout_at(job.layout)
    mode = swap_float_mode(FLUSH_DENORMALS)
    work = at(floats(job.work), take_ticket(address + 8) * job.work_size)
    n_chunks, n_weights = job.batch * job.chunks, job.n_weights if job.weight_sums else 0
    sums, grad = at(work, layout.weight_grad), at(work, layout.frame_grad)
    steps = layout.kept_steps if job.wave_grad else layout.steps
    for _ in range(job.shares):
        share = take_ticket(address)
        if share >= job.shares:
            break
        for index in range(n_weights):
            store(sums, index * LANES, splat(0))
        for chunk in range(share * n_chunks // job.shares, (share + 1) * n_chunks // job.shares):
            item, length, frames, first, end = chunk_bounds(job, layout, chunk)
            if first < 0 or (job.wave_grad and chunk % job.chunks % 2 != job.phase):
                continue
            wave, wave_grad = at(floats(job.wave), item * job.wave_pitch), at(floats(job.wave_grad), item * job.samples)
            if job.wave_grad and job.phase == 0:
                _clear(job, layout, wave_grad, frames, first)
            for frame in range(first, end, LANES):
                count = min(LANES, end - frame)
                table = advance_table(layout, work, wave, length, frames, first, frame)
                mean, energy = analyse(job, layout, work, table, steps, next_tile(layout, wave, frame))
                out_grad = at(floats(job.out), item * job.n_rows * job.frames + frame)
                energy_grad = _to_bands(job, layout, work, out_grad, count, energy)
                if n_weights:
                    add_weight_grad(job, layout, at(work, layout.bands), at(work, layout.power), sums)
                if job.wave_grad:
                    _to_frames(job, layout, work, energy_grad)
                    if layout.shaped:
                        shaped = at(work, layout.frame)
                        shape_frames_adjoint(layout, table, mean, floats(job.window), shaped, energy_grad, grad)
                    add_frames(layout, grad, frame, count, wave_grad, length, at(work, layout.staging))
        for index in range(n_weights):
            floats(job.weight_sums)[share * n_weights + index] += total(load(sums, index * LANES))
    swap_float_mode(mode)


def gather_weight_grad(address: int) -> None:
    """Add up the shares' sums into the zeroed matrix at `job.out`. A zero weight gets no gradient."""
    job = job_at(address)
    layout = layout_at(job.layout)
    extents, sums, index = extents_of(job, layout), floats(job.weight_sums), 0
    for band in range(layout.n_mels):
        entry = 5 * (band // 4)
        first = band * layout.n_bins + extents[entry + 1 + band % 4]
        for place in range(first, first + extents[entry]):
            if floats(job.weights)[place] != 0:
                result = 0.0
                for share in range(job.shares):
                    result += sums[share * job.n_weights + index]
                floats(job.out)[place] = result
            index += 1
