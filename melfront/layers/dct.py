"""The discrete cosine transform across bands."""

import torch
from torch import Tensor
from typing_extensions import Unpack

from melfront.config.cepstrum import CoefficientsOption, DCTConfig, DCTOptions
from melfront.config.options import Backend, BackendOption, BandsOption, documented
from melfront.layers.base import FramewiseStage, Traits, exact
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.cepstrum import apply_dct
from melfront.portable.framing import keep_frames


@documented(BandsOption, CoefficientsOption, DCTOptions, BackendOption)
class DCT(FramewiseStage):
    """The DCT-II across bands, orthonormal by default: (..., n_mels, frames) -> (..., n_mfcc, frames).

    >>> melfront.DCT(n_mels=40, n_mfcc=13)(torch.zeros(2, 40, 100)).shape
    torch.Size([2, 13, 100])
    """

    config: DCTConfig
    basis: Tensor
    basis_residual: Tensor

    def __init__(
        self, n_mels: int = 40, n_mfcc: int = 13, *, backend: Backend = "auto", **options: Unpack[DCTOptions]
    ) -> None:
        super().__init__(DCTConfig.build({"n_mels": n_mels, "n_mfcc": n_mfcc, **options}))
        self.n_mels = self.config.n_mels
        self.n_mfcc = self.config.n_mfcc
        self._shift = self.config.dct_shift
        self._register_constant("basis", self.config.basis())
        self.backend = backend

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features, self.n_mels)
        counts = as_lengths(frame_lengths, features, 2)
        return keep_frames(apply_dct(features, self.matrix(features.dtype), self._shift), counts)

    @torch.jit.export
    def matrix(self, dtype: torch.dtype | None = None) -> Tensor:
        """The basis, (n_mfcc, n_mels), in the layer's type unless one is given."""
        if not torch.jit.is_scripting():
            if dtype is torch.float32:
                return self.constant("basis", dtype)
            self.restore_constants()
        return exact(self.basis, self.basis_residual, self.basis.dtype if dtype is None else dtype)

    def output_rows(self, rows: int) -> int:
        return self.n_mfcc

    def traits(self) -> Traits:
        return Traits(gives_negative=True)

    def extra_repr(self) -> str:
        return f"n_mels={self.n_mels}, n_mfcc={self.n_mfcc}"
