"""The real FFT of a tile's frames, and its adjoint.

Even and odd samples are the real and imaginary parts of a Stockham FFT of HALF points, in (frames, slots)
tensors. The real split then gives X[k] = A[k] Z[k] + B[k] conj(Z[HALF - k]) for k below HALF. The Nyquist bin,
which would double the tensors' size, travels beside them.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor


@triton.jit
def pick(values: tensor, index: tensor) -> tensor:
    """values[:, index]. A flat gather goes through shared memory; one by rows would take far more warp shuffles."""
    FRAMES: constexpr = values.shape[0]
    places = tl.arange(0, FRAMES)[:, None] * values.shape[1] + index[None, :]
    return tl.gather(values.ravel(), places.ravel(), 0).reshape(FRAMES, index.shape[0])


@triton.jit
def _turned(re: tensor, im: tensor, turns: tensor, SLOTS: constexpr) -> tl.tuple:
    turns = turns[None, :].broadcast_to(re.shape)  # loaded in the values' own layout, they need no exchange
    cos, sin = tl.load(turns), tl.load(turns + SLOTS)
    return re * cos - im * sin, re * sin + im * cos


@triton.jit
def _quarters(values: tensor) -> tl.tuple:
    even, odd = values.reshape(values.shape[0], 2, 2, values.shape[1] // 4).permute(0, 3, 1, 2).split()
    first, third = even.split()
    second, fourth = odd.split()
    return first, second, third, fourth


@triton.jit
def _interleaved(first: tensor, second: tensor, third: tensor, fourth: tensor, RUN: constexpr) -> tensor:
    FRAMES: constexpr = first.shape[0]
    runs = tl.join(tl.join(first, third), tl.join(second, fourth)).reshape(FRAMES, first.shape[1] // RUN, RUN, 4)
    return runs.permute(0, 1, 3, 2).reshape(FRAMES, 4 * first.shape[1])


@triton.jit
def _radix_4(re: tensor, im: tensor, roots: tensor, STRIDE: constexpr) -> tl.tuple:
    SLOTS: constexpr = re.shape[1]
    re0, re1, re2, re3 = _quarters(re)
    im0, im1, im2, im3 = _quarters(im)
    re0, re2, re1, re3 = re0 + re2, re0 - re2, re1 + re3, re1 - re3
    im0, im2, im1, im3 = im0 + im2, im0 - im2, im1 + im3, im1 - im3
    re0, re1, re2, re3, im0, im1, im2, im3 = (
        re0 + re1, re2 + im3, re0 - re1, re2 - im3, im0 + im1, im2 - re3, im0 - im1, im2 + re3,
    )  # fmt: skip
    if 4 * STRIDE < SLOTS:
        step = tl.arange(0, SLOTS // 4) // STRIDE * STRIDE
        re1, im1 = _turned(re1, im1, roots + step, SLOTS)
        re2, im2 = _turned(re2, im2, roots + 2 * step, SLOTS)
        re3, im3 = _turned(re3, im3, roots + 3 * step, SLOTS)
    return _interleaved(re0, re1, re2, re3, STRIDE), _interleaved(im0, im1, im2, im3, STRIDE)


@triton.jit
def _radix_2(values: tensor) -> tensor:
    """As the last pass it has no twiddles, so it treats the real and imaginary parts alike."""
    first, second = values.reshape(values.shape[0], 2, values.shape[1] // 2).permute(0, 2, 1).split()
    return tl.join(first + second, first - second).permute(0, 2, 1).reshape(values.shape)


@triton.jit
def _radix_5(re: tensor, im: tensor, turns: tensor, picks: tensor) -> tl.tuple:
    SLOTS: constexpr = re.shape[1]
    slot, sum_re, sum_im = tl.arange(0, SLOTS), tl.zeros_like(re), tl.zeros_like(im)
    for term in range(5):
        index = tl.load(picks + term * SLOTS + slot)
        term_re, term_im = _turned(pick(re, index), pick(im, index), turns + 2 * term * SLOTS + slot, SLOTS)
        sum_re += term_re
        sum_im += term_im
    return sum_re, sum_im


@triton.jit
def _complex_fft(re: tensor, im: tensor, turns: tensor, picks: tensor, HALF: constexpr) -> tl.tuple:
    SLOTS: constexpr = re.shape[1]
    FIVES: constexpr = 0 if HALF == SLOTS else 2
    for done in range(FIVES):
        re, im = _radix_5(re, im, turns + (6 + 10 * done) * SLOTS, picks + 5 * done * SLOTS)
    PITCH: constexpr = SLOTS // (HALF & -HALF)
    for bit in tl.static_range(0, 10, 2):
        if (4 * PITCH << bit) <= SLOTS:
            re, im = _radix_4(re, im, turns + 4 * SLOTS, PITCH << bit)
        elif (2 * PITCH << bit) == SLOTS:
            re, im = _radix_2(re), _radix_2(im)
    if FIVES > 0:
        index = tl.load(picks + 5 * FIVES * SLOTS + tl.arange(0, SLOTS))
        re, im = pick(re, index), pick(im, index)
    return re, im


@triton.jit
def _real_split(re: tensor, im: tensor, turns: tensor, HALF: constexpr) -> tl.tuple:
    SLOTS: constexpr = re.shape[1]
    slot = tl.arange(0, SLOTS)
    partner = (2 * HALF - slot) % HALF
    own_re, own_im = _turned(re, im, turns + slot, SLOTS)
    other_re, other_im = _turned(pick(re, partner), -pick(im, partner), turns + 2 * SLOTS + slot, SLOTS)
    return own_re + other_re, own_im + other_im


@triton.jit
def real_fft(frames: tensor, turns: tensor, picks: tensor, HALF: constexpr) -> tl.tuple:
    """(frames, 2 slots) -> the real and imaginary parts of the bins below Nyquist, and that bin."""
    re, im = frames.reshape(frames.shape[0], frames.shape[1] // 2, 2).split()
    re, im = _complex_fft(re, im, turns, picks, HALF)
    nyquist = tl.sum(tl.where(tl.arange(0, re.shape[1])[None, :] == 0, re - im, 0.0), 1)
    re, im = _real_split(re, im, turns, HALF)
    return re, im, nyquist


@triton.jit
def real_fft_adjoint(re: tensor, im: tensor, nyquist: tensor, turns: tensor, picks: tensor, HALF: constexpr) -> tensor:
    """Both steps are their own adjoints but for conjugation, and for slot 0, which feeds DC and Nyquist."""
    first = tl.arange(0, re.shape[1])[None, :] == 0
    split_re, split_im = _real_split(re, -im, turns, HALF)
    split_re = tl.where(first, nyquist[:, None] + re, split_re)
    split_im = tl.where(first, nyquist[:, None] - re, split_im)
    even, odd = _complex_fft(split_re, split_im, turns, picks, HALF)
    return tl.interleave(even, -odd)
