"""The three kernels. Each program takes every n-th tile, for n programs; a tile is FRAMES frames of one item.

`n_dct` is negative where there is no DCT, and a tensor that a call does not use is any other of its type. Index
tensors stay inside the loop over tiles (`disable_licm`): hoisted, they would fill the registers.
"""

import triton
import triton.language as tl
from triton.language import constexpr, int32, int64, tensor

from melfront.kernels.triton import bands, fft, frames

# Triton would otherwise build another binary whenever one of these is 1, or a multiple of 16.
_ANY_VALUE = [
    "wave",
    "lengths",
    "window",
    "weights",
    "dct",
    "out",
    "peaks",
    "logs",
    "grad",
    "wave_grad",
    "weight_grad",
    "pitch",
    "batch",
    "samples",
    "n_frames",
    "has_lengths",
    "n_mels",
    "n_dct",
    "need_wave",
    "need_weights",
]
_kernel = triton.jit(do_not_specialize=_ANY_VALUE)


@triton.jit
def _tile_place(tile: tensor, n_frames: tensor, FRAMES: constexpr) -> tl.tuple:
    per_item = tl.cdiv(n_frames, FRAMES)
    return tl.cast(tile, int64) // per_item, tl.cast(tile, int64) % per_item * FRAMES


@triton.jit
def _row_offsets(plan: tl.tuple, item: tensor, n_frames: tensor, n_mels: tensor, n_dct: tensor) -> tl.tuple:
    """Where an item's bands or coefficients start in the output, and where its energy does."""
    rows, has_energy = tl.where(n_dct < 0, n_mels, n_dct), tl.cast(plan.has_energy, tl.int32)
    start, ahead = item * (rows + has_energy), has_energy & tl.cast(plan.energy_first, tl.int32)
    return (start + ahead) * n_frames, (start + rows * (1 - ahead)) * n_frames


@triton.jit
def _raised(plan: tl.tuple, squared: tensor) -> tensor:
    if plan.power == 1:
        squared = tl.sqrt(squared)
    return squared


@triton.jit
def _raised_adjoint(plan: tl.tuple, grad: tensor, power: tensor) -> tensor:
    """The factor that turns X into its gradient."""
    factor = 2 * grad
    if plan.power == 1:
        factor = tl.where(power == 0, 0.0, grad / tl.where(power == 0, 1.0, power))
    return factor


@triton.jit
def _energy(plan: tl.tuple, centred: tensor) -> tensor:
    return plan.energy_gain * tl.sum(centred * centred, 1)


# fmt: off
@_kernel
def forward(
    wave: tensor, lengths: tensor, window: tensor, weights: tensor, dct: tensor, out: tensor, peaks: tensor,
    plan: tl.tuple, turns: tensor, picks: tensor,
    pitch: int64, batch: int64, samples: int64, n_frames: int64, has_lengths: int32, n_mels: int32, n_dct: int32,
    HALF: constexpr, SLOTS: constexpr, FRAMES: constexpr, BANDS: constexpr,
) -> None:
    """Under top_db, also raise each item's entry of `peaks` to its largest log band."""
    taps, band, frame, bank = tl.arange(0, 2 * SLOTS), tl.arange(0, BANDS), tl.arange(0, FRAMES), (weights, n_mels)
    reach = bands.find_reach(weights + band * (HALF + 1), band < n_mels, HALF, 1)
    for tile in tl.range(tl.program_id(0), batch * tl.cdiv(n_frames, FRAMES), tl.num_programs(0), disable_licm=True):
        item, first = _tile_place(tile, n_frames, FRAMES)
        start, span = frames.locate(plan, lengths, has_lengths, item, first, samples)
        rows_at, energy_at = _row_offsets(plan, item, n_frames, n_mels, n_dct)
        centred = frames.centred_frames(plan, wave + item * pitch + start, span, taps, FRAMES)
        if plan.has_energy != 0:
            energy = tl.log(bands.at_least(_energy(plan, centred), plan.energy_floor))
            tl.store(out + energy_at + first + frame, tl.where(frame < span[2], energy, 0.0), frame < n_frames - first)
        re, im, nyquist = fft.real_fft(frames.tapered(plan, centred, window, taps), turns, picks, HALF)
        power, last_power = _raised(plan, re * re + im * im), _raised(plan, nyquist * nyquist)
        logs = bands.logarithm(plan, bands.filtered(power, last_power, bank, reach, HALF))
        if plan.span >= 0:
            counted = (frame < span[2])[:, None] & (band < n_mels)[None, :] & (logs == logs)
            tl.atomic_max(peaks + item, tl.max(tl.where(counted, logs, -1e30)), sem="relaxed")
        bands.write_rows(plan, (out + rows_at + first, n_frames, n_frames - first), logs, span[2], dct, n_dct, n_mels)


@_kernel
def limit(
    logs: tensor, lengths: tensor, dct: tensor, out: tensor, peaks: tensor, plan: tl.tuple,
    batch: int64, samples: int64, n_frames: int64, has_lengths: int32, n_mels: int32, n_dct: int32,
    FRAMES: constexpr, BANDS: constexpr,
) -> None:
    """The second launch under top_db: the limit below each item's peak, and the DCT."""
    for tile in tl.range(tl.program_id(0), batch * tl.cdiv(n_frames, FRAMES), tl.num_programs(0), disable_licm=True):
        item, first = _tile_place(tile, n_frames, FRAMES)
        count = frames.locate(plan, lengths, has_lengths, item, first, samples)[1][2]
        source = logs + item * n_mels * n_frames + first
        values = bands.read_rows(source, n_frames, count, dct, -1, n_mels, FRAMES, BANDS)
        values = bands.at_least(values, tl.load(peaks + item) - plan.span)
        target = out + _row_offsets(plan, item, n_frames, n_mels, n_dct)[0] + first
        bands.write_rows(plan, (target, n_frames, n_frames - first), values, count, dct, n_dct, n_mels)


@_kernel
def backward(
    wave: tensor, lengths: tensor, window: tensor, weights: tensor, dct: tensor,
    grad: tensor, wave_grad: tensor, weight_grad: tensor, plan: tl.tuple, turns: tensor, picks: tensor,
    pitch: int64, batch: int64, samples: int64, n_frames: int64, has_lengths: int32, n_mels: int32, n_dct: int32,
    need_wave: int32, need_weights: int32,
    HALF: constexpr, SLOTS: constexpr, FRAMES: constexpr, BANDS: constexpr,
) -> None:
    """Compute each tile's spectrum again, and add its share to the two zeroed gradients."""
    taps, slot, band, frame = tl.arange(0, 2 * SLOTS), tl.arange(0, SLOTS), tl.arange(0, BANDS), tl.arange(0, FRAMES)
    bank, reach = (weights, n_mels), bands.find_reach(weights + band * (HALF + 1), band < n_mels, HALF, 1)
    column_reach = bands.find_reach(weights + slot, slot < HALF, n_mels, HALF + 1)
    for tile in tl.range(tl.program_id(0), batch * tl.cdiv(n_frames, FRAMES), tl.num_programs(0), disable_licm=True):
        item, first = _tile_place(tile, n_frames, FRAMES)
        start, span = frames.locate(plan, lengths, has_lengths, item, first, samples)
        rows_at, energy_at = _row_offsets(plan, item, n_frames, n_mels, n_dct)
        if span[2] > 0:
            centred = frames.centred_frames(plan, wave + item * pitch + start, span, taps, FRAMES)
            re, im, nyquist = fft.real_fft(frames.tapered(plan, centred, window, taps), turns, picks, HALF)
            power, last_power = _raised(plan, re * re + im * im), _raised(plan, nyquist * nyquist)
            log_grad = bands.read_rows(grad + rows_at + first, n_frames, span[2], dct, n_dct, n_mels, FRAMES, BANDS)
            band_grad = bands.logarithm_adjoint(plan, log_grad, bands.filtered(power, last_power, bank, reach, HALF))
            if need_weights:
                bands.add_weight_grad(weight_grad, band_grad, power, last_power, bank, reach, HALF)
            if need_wave:
                power_grad, last_grad = bands.filtered_adjoint(band_grad, bank, column_reach, HALF)
                gain, last_gain = _raised_adjoint(plan, power_grad, power), _raised_adjoint(plan, last_grad, last_power)
                frame_grad = fft.real_fft_adjoint(gain * re, gain * im, last_gain * nyquist, turns, picks, HALF)
                frame_grad = frames.tapered_adjoint(plan, frame_grad, window, taps)
                if plan.has_energy != 0:
                    again = frames.centred_frames(plan, wave + item * pitch + start, span, taps, FRAMES)
                    energy, floor = _energy(plan, again), plan.energy_floor
                    slope = 2 * plan.energy_gain * tl.load(grad + energy_at + first + frame, frame < span[2], 0.0)
                    frame_grad += tl.where(energy < floor, 0.0, slope / bands.at_least(energy, floor))[:, None] * again
                frames.add_frames(plan, wave_grad + item * samples + start, span, frame_grad, taps)
