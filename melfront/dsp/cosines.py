"""DCT-II bases and the cepstral lifter."""

import numpy as np


def dct_matrix(orders: np.ndarray, n_bands: int, *, norm: str | None, lifter: float) -> np.ndarray:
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
    if lifter:
        basis *= 1 + lifter / 2 * np.sin(np.pi * order / lifter)
    return basis
