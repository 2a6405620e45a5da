"""A real DFT as two matrix products, for hardware and runtimes that multiply faster than they transform.

With n = M a + b and k = j + R q, for N = R M:

    Y[j, b] = sum_a x[M a + b] exp(-2 pi i a j / R)        X[j + R q] = sum_b Y[j, b] exp(-2 pi i b k / N)

The input is real, so j = 0 ... R/2 is enough: a bin k above N/2 gives the power of bin N - k.
"""

from typing import NamedTuple

import numpy as np


class TwoStages(NamedTuple):
    first: np.ndarray  # (2 groups, R): for each j, the row of real parts and the row of imaginary parts
    second: np.ndarray  # (groups, 2 M, 2 M): from (real, imaginary) over b to (real, imaginary) over q
    order: np.ndarray  # (N // 2 + 1,): each bin's place j M + q among the results


def two_stages(n_fft: int) -> TwoStages:
    rows = min((r for r in range(1, n_fft + 1) if n_fft % r == 0), key=lambda r: r + 2 * n_fft / r)
    columns, group = n_fft // rows, np.arange(rows // 2 + 1)
    first = np.exp(-2j * np.pi * (np.outer(group, np.arange(rows)) % rows) / rows)
    bins = group[:, None] + rows * np.arange(columns)
    second = np.exp(-2j * np.pi * (bins[..., None] * np.arange(columns) % n_fft) / n_fft)
    order = np.zeros(n_fft // 2 + 1, dtype=np.int64)
    order[np.minimum(bins, n_fft - bins).ravel()] = np.arange(bins.size)
    return TwoStages(
        np.stack([first.real, first.imag], 1).reshape(-1, rows),
        np.block([[second.real, -second.imag], [second.imag, second.real]]),
        order,
    )


def smooth_sizes(low: int, high: int) -> frozenset[int]:
    """The even numbers in a range whose factors are 2, 3, 5 and 7."""
    sizes = {2}
    for prime in (2, 3, 5, 7):
        sizes = {size * prime**power for size in sizes for power in range(13) if size * prime**power <= high}
    return frozenset(size for size in sizes if size >= low)
