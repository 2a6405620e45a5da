"""The cosine transform across bands."""

from torch import Tensor

from melfront.portable.products import matmul


def apply_dct(logs: Tensor, basis: Tensor, shift: float) -> Tensor:
    """(..., bands, frames) -> (..., coefficients, frames). `basis` holds the norm and the lifter."""
    cepstra = matmul(basis, logs)
    return cepstra + shift if shift != 0 else cepstra
