"""The filterbank over each filter's own bins, the logarithm and the DCT, with their adjoints.

A `bank` is the (n_mels, HALF + 1) weights and n_mels. A `reach` is the first weight other than zero along each
row or column, and the longest run of them.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from melfront.kernels.triton.fft import pick

_ROWS = constexpr(8)  # of the DCT at a time


@triton.jit
def find_reach(lines: tensor, live: tensor, count: tensor, stride: constexpr) -> tl.tuple:
    """Scan `count` weights from each of the pointers `lines`. Each program does so once, so nothing can be stale."""
    STEP: constexpr = 1024 // lines.shape[0]
    first, last = tl.zeros(lines.shape, tl.int32) + count, tl.zeros(lines.shape, tl.int32)
    for start in range(0, count, STEP):
        place = start + tl.arange(0, STEP)[None, :]
        used = tl.load(lines[:, None] + place * stride, live[:, None] & (place < count), 0.0) != 0
        first = tl.minimum(first, tl.min(tl.where(used, place, count), 1))
        last = tl.maximum(last, tl.max(tl.where(used, place, 0), 1))
    return tl.minimum(first, last), tl.max(tl.maximum(last - first, 0), 0) + 1


@triton.jit
def _next_bins(power: tensor, bank: tl.tuple, first: tensor, start: tensor, HALF: constexpr) -> tl.tuple:
    """Some more of each filter's bins: their power, (frames, bands, taps), their weights and the weights' places."""
    BANDS: constexpr = first.shape[0]
    TAPS: constexpr = 2 * power.shape[1] // BANDS
    band, bins = tl.arange(0, BANDS)[:, None], first[:, None] + start + tl.arange(0, TAPS)[None, :]
    places = band * (HALF + 1) + bins
    weights = tl.load(bank[0] + places, (band < bank[1]) & (bins < HALF), 0.0)
    values = pick(power, tl.minimum(bins, HALF - 1).reshape(TAPS * BANDS))
    return values.reshape(power.shape[0], BANDS, TAPS), weights, places


@triton.jit
def _nyquist_weights(bank: tl.tuple, BANDS: constexpr, HALF: constexpr) -> tensor:
    band = tl.arange(0, BANDS)
    return tl.load(bank[0] + band * (HALF + 1) + HALF, band < bank[1], 0.0)


@triton.jit
def filtered(power: tensor, nyquist: tensor, bank: tl.tuple, reach: tl.tuple, HALF: constexpr) -> tensor:
    BANDS: constexpr = reach[0].shape[0]
    TAPS: constexpr = 2 * power.shape[1] // BANDS
    sums = tl.zeros([power.shape[0], BANDS, TAPS], tl.float32)
    for start in range(0, reach[1], TAPS):
        values, weights, _ = _next_bins(power, bank, reach[0], start, HALF)
        sums += values * weights[None, :, :]
    return tl.sum(sums, 2) + nyquist[:, None] * _nyquist_weights(bank, BANDS, HALF)[None, :]


@triton.jit
def add_weight_grad(
    target: tensor, grad: tensor, power: tensor, nyquist: tensor, bank: tl.tuple, reach: tl.tuple, HALF: constexpr
) -> None:
    BANDS: constexpr = grad.shape[1]
    for start in range(0, reach[1], 2 * power.shape[1] // BANDS):
        values, weights, places = _next_bins(power, bank, reach[0], start, HALF)
        tl.atomic_add(target + places, tl.sum(values * grad[:, :, None], 0), weights != 0, sem="relaxed")
    last, used = tl.arange(0, BANDS) * (HALF + 1) + HALF, _nyquist_weights(bank, BANDS, HALF) != 0
    tl.atomic_add(target + last, tl.sum(nyquist[:, None] * grad, 0), used, sem="relaxed")


@triton.jit
def filtered_adjoint(grad: tensor, bank: tl.tuple, reach: tl.tuple, HALF: constexpr) -> tl.tuple:
    """The gradients of the power below Nyquist and at it; `reach` is the columns'."""
    slot = tl.arange(0, reach[0].shape[0])
    sums = tl.zeros([grad.shape[0], slot.shape[0]], tl.float32)
    for step in range(reach[1]):
        band = reach[0] + step
        weights = tl.load(bank[0] + band * (HALF + 1) + slot, (band < bank[1]) & (slot < HALF), 0.0)
        sums += pick(grad, tl.minimum(band, grad.shape[1] - 1)) * weights[None, :]
    return sums, tl.sum(grad * _nyquist_weights(bank, grad.shape[1], HALF)[None, :], 1)


@triton.jit
def at_least(values: tensor, floor: tensor) -> tensor:
    return tl.where(values < floor, floor, values)  # unlike tl.maximum, this keeps NaN


@triton.jit
def logarithm(plan: tl.tuple, bands: tensor) -> tensor:
    if plan.logged != 0:
        logs = tl.log(at_least(bands + plan.offset, plan.floor))
        bands = plan.multiplier * logs + plan.shift
    return bands


@triton.jit
def logarithm_adjoint(plan: tl.tuple, grad: tensor, bands: tensor) -> tensor:
    if plan.logged != 0:
        values, floor = bands + plan.offset, plan.floor
        grad = tl.where(values < floor, 0.0, grad * plan.multiplier / at_least(values, floor))
    return grad


@triton.jit
def _dct_rows(dct: tensor, row: tensor, n_dct: tensor, n_mels: tensor, BANDS: constexpr) -> tensor:
    band = tl.arange(0, BANDS)[None, :]
    return tl.load(dct + row[:, None] * n_mels + band, (row < n_dct)[:, None] & (band < n_mels), 0.0)


@triton.jit
def write_rows(
    plan: tl.tuple, out: tl.tuple, bands: tensor, count: tensor, dct: tensor, n_dct: tensor, n_mels: tensor
) -> None:
    """Store the coefficients, or the bands if `n_dct` is negative. `out` is (pointer, pitch, frames left)."""
    frame, band = tl.arange(0, bands.shape[0])[:, None], tl.arange(0, bands.shape[1])[None, :]
    if n_dct < 0:
        tl.store(
            out[0] + band * out[1] + frame, tl.where(frame < count, bands, 0.0), (frame < out[2]) & (band < n_mels)
        )
    for start in range(0, n_dct, _ROWS):
        row = start + tl.arange(0, _ROWS)
        products = bands[:, None, :] * _dct_rows(dct, row, n_dct, n_mels, bands.shape[1])[None, :, :]
        values = tl.where(frame < count, tl.sum(products, 2) + plan.dct_shift, 0.0)
        tl.store(out[0] + row[None, :] * out[1] + frame, values, (frame < out[2]) & (row < n_dct)[None, :])


@triton.jit
def read_rows(
    source: tensor,
    pitch: tensor,
    count: tensor,
    dct: tensor,
    n_dct: tensor,
    n_mels: tensor,
    FRAMES: constexpr,
    BANDS: constexpr,
) -> tensor:
    """The adjoint of `write_rows`."""
    frame, band = tl.arange(0, FRAMES)[:, None], tl.arange(0, BANDS)[None, :]
    bands = tl.load(source + band * pitch + frame, (n_dct < 0) & (frame < count) & (band < n_mels), 0.0)
    for start in range(0, n_dct, _ROWS):
        row = start + tl.arange(0, _ROWS)
        values = tl.load(source + row[None, :] * pitch + frame, (frame < count) & (row < n_dct)[None, :], 0.0)
        bands += tl.sum(values[:, :, None] * _dct_rows(dct, row, n_dct, n_mels, BANDS)[None, :, :], 1)
    return bands
