"""Cepstral mean and variance normalisation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from melfront.config.options import documented
from melfront.config.postprocessing import CMVNConfig, CMVNOptions
from melfront.kernels.ops import cmvn, sliding_cmvn
from melfront.layers.base import Layer, exact
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.cmvn import deviation, standardise, standardise_by
from melfront.portable.framing import keep_frames


@documented(CMVNOptions)
class CMVN(Layer):
    """(..., rows, frames) -> the same shape. With no arguments, each row of each item gets mean 0 and variance 1."""

    config: CMVNConfig
    moments: Tensor
    moments_residual: Tensor

    def __init__(self, **options: Unpack[CMVNOptions]) -> None:
        super().__init__(config := CMVNConfig.build(options))
        self.variance, self.center, self.min_window = config.variance, config.center, config.min_window
        self.window, self.rows = config.window or 0, config.rows or 0
        self.unbiased, self.eps, self.eps_mode = config.unbiased, config.eps, config.eps_mode
        if config.mean is not None:
            moments = config.moments()
            self._n_moments = moments.shape[1] if moments.ndim == 2 else -1
            self._register_constant("moments", moments.reshape(2, -1, 1))

    @classmethod
    def from_statistics(cls, statistics: Any, *, variance: bool = True) -> "CMVN":
        """From Kaldi's (2, rows + 1) layout: the sums and the frame count, over the sums of squares."""
        return cls(**_moments(statistics, CMVNConfig()), variance=variance)

    def forward(self, features: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        features = as_features(features)
        counts = as_lengths(frame_lengths, features, 2)
        if self.rows == 0:
            return self._normalise(features, counts)
        top, rest = features[..., : self.rows, :], features[..., self.rows :, :]
        return torch.cat([self._normalise(top, counts), keep_frames(rest, counts)], -2)

    def _normalise(self, features: Tensor, counts: Tensor | None) -> Tensor:
        if hasattr(self, "moments"):
            mean, std = exact(self.moments, self.moments_residual, features.dtype).unbind(0)
            return standardise_by(as_features(features, self._n_moments), counts, mean, std)
        else:
            scaling = self.variance, self.unbiased, self.eps, self.eps_mode
            if not torch.jit.is_scripting():
                if self.window == 0:
                    return cmvn.CMVN("auto", cmvn.CMVNInputs(features, counts), cmvn.CMVNPlan(*scaling))
                plan = sliding_cmvn.SlidingCMVNPlan(self.window, self.min_window, self.center, *scaling)
                return sliding_cmvn.SLIDING_CMVN("auto", sliding_cmvn.SlidingCMVNInputs(features, counts), plan)
            return standardise(features, counts, *scaling, self.window, self.min_window, self.center)

    def extra_repr(self) -> str:
        scope = f"window={self.window}" if self.window else "per item" if self.config.mean is None else "fixed"
        return f"{scope}, variance={self.variance}"


def _moments(statistics: Any, config: CMVNConfig) -> dict[str, Any]:
    table = np.asarray(statistics, dtype=np.float64)
    if table.ndim != 2 or len(table) != 2 or table.shape[1] < 2 or not table[0, -1] > 0:
        raise ValueError(f"statistics must be (2, rows + 1) with a frame count above 0, not {table.shape}")
    sums, squares, n = (torch.tensor(part, device="cpu") for part in (table[0, :-1], table[1, :-1], table[0, -1]))
    std = deviation(squares - sums**2 / n, n, config.unbiased, config.eps, config.eps_mode)
    return {"mean": sums / n, "std": std}


def with_statistics(layer: CMVN, statistics: Any) -> CMVN:
    """The fixed layer that does to a clip what this per-item one does, given the statistics of the rows it takes."""
    return CMVN(**_moments(statistics, layer.config), variance=layer.variance, rows=layer.config.rows)
