"""The matrices of the discrete Fourier and cosine transforms."""

from typing import NamedTuple

import numpy as np


class TwoStages(NamedTuple):
    first: np.ndarray  # (2 groups, R): for each j, the row of real parts and the row of imaginary parts
    second: np.ndarray  # (groups, 2 M, 2 M): from (real, imaginary) over b to (real, imaginary) over q
    order: np.ndarray  # (N // 2 + 1,): each bin's place j M + q among the results

    def imaginary_signs(self) -> np.ndarray:
        """For each bin, -1 if its place holds bin N - k, which is its complex conjugate, and otherwise 1."""
        rows, columns = self.first.shape[1], self.second.shape[1] // 2
        held = self.order // columns + rows * (self.order % columns)
        return np.where(held == np.arange(len(held)), 1.0, -1.0)

    def part_places(self) -> np.ndarray:
        """(N // 2 + 1, 2): where each bin's real and imaginary parts lie among all the rows of the second stage."""
        columns = self.second.shape[1] // 2
        real = self.order + self.order // columns * columns
        return np.stack([real, real + columns], 1)


def two_stages(n_fft: int) -> TwoStages:
    """A real DFT as two matrix products, for hardware and runtimes that multiply faster than they transform.

    With n = M a + b and k = j + R q, for N = R M:

        Y[j, b] = sum_a x[M a + b] exp(-2 pi i a j / R)        X[j + R q] = sum_b Y[j, b] exp(-2 pi i b k / N)

    The input is real, so j = 0 ... R/2 is enough: a bin k above N/2 gives the power of bin N - k.
    """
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


def lifter_gains(orders: np.ndarray, length: float, style: str = "htk") -> np.ndarray:
    """The factor on each order i: 1 + length / 2 * sin(pi i / length), or 1 if the length is 0."""
    if not length:
        return np.ones(len(orders))
    height = length // 2 if style == "sphinx" else length / 2
    return 1 + height * np.sin(np.pi * (orders + 1 if style == "librosa" else orders) / length)


def dct_matrix(
    orders: np.ndarray, n_bands: int, *, norm: str | None, lifter: float, lifter_style: str = "htk"
) -> np.ndarray:
    """(orders, n_bands): row i is cos(pi i (b + 1/2) / n_bands), scaled and liftered.

    "ortho" scales by sqrt(2 / n_bands) and order 0 by a further sqrt(1/2); "htk" leaves that last factor out.
    """
    order = orders[:, None]
    basis = np.cos(np.pi * order * (np.arange(n_bands) + 0.5) / n_bands)
    basis = (basis + (-1) ** order * basis[:, ::-1]) / 2  # exactly even or odd, which the CPU kernel makes use of
    basis[np.abs(basis) < 1e-12] = 0  # order n_bands vanishes exactly
    if norm is not None:
        basis *= np.sqrt(2 / n_bands)
    if norm == "ortho":
        basis[orders == 0] *= np.sqrt(0.5)
    return basis * lifter_gains(orders, lifter, lifter_style)[:, None]
