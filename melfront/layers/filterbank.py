"""Triangular filters on a warped frequency scale, fixed or learnable."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from melfront.config.filterbank import FilterbankConfig
from melfront.layers.base import Layer, exact
from melfront.layers.inputs import as_features, as_lengths
from melfront.portable.corners import curve, movable_part, shifts
from melfront.portable.framing import keep_frames
from melfront.portable.learned_bank import Centres, learned_weights
from melfront.portable.products import matmul
from melfront.portable.triangles import filter_matrix


class MelFilterbank(Layer):
    """(..., n_fft // 2 + 1, frames) -> (..., n_mels, frames).

    With `learnable=True` the parameter `offsets` moves the centres. docs/layers.md lists the other options.
    """

    __constants__ = ["learnable"]
    config: FilterbankConfig
    weights: Tensor
    weights_residual: Tensor
    corners: Tensor  # (2, n_mels + 2): in bins, and on the triangles' axis
    corners_residual: Tensor
    bins: Tensor
    bins_residual: Tensor
    movable: Tensor
    movable_residual: Tensor
    axis: Tensor
    axis_residual: Tensor

    def __init__(self, sample_rate: int, n_fft: int | None = None, n_mels: int = 40, **options: Any) -> None:
        config = FilterbankConfig.build({"sample_rate": sample_rate, "n_fft": n_fft, "n_mels": n_mels, **options})
        super().__init__(config)
        self.learnable = config.learnable
        self.n_mels = config.n_mels
        self.n_bins = config.n_fft // 2 + 1
        self._hz_per_bin = config.sample_rate / config.n_fft
        self._area_bin_hz = config.bin_hz if config.norm else 0.0
        self._fold = config.above_nyquist == "fold" and config.f_max > config.nyquist
        self._curved = config.triangles == "scale"
        self._frozen_offsets: list[float] = []

        corners, index = config.corner_bins(), np.arange(config.n_fft // 2 + 1.0)
        mirror = config.n_fft - index
        has_mirror = (index > 0) & (mirror > index)
        bins = np.stack([config.on_axis(index), config.bin_gains(), config.on_axis(mirror), has_mirror])
        self._register_constant("corners", np.stack([corners, config.on_axis(corners)]))
        self._register_constant("bins", bins)
        # Two gaps of over half a bin hold one; where the bins at the limits are dropped, it takes 1.5.
        self._register_constant("movable", movable_part(corners, 0.8 if config.drop_edge_bins else 0.55))
        self._register_constant("axis", curve(config.on_axis(np.arange(max(corners[-1], 0) + 2))))
        if config.filters is None:
            self._fix(corners)
        else:
            self._register_constant("weights", np.array(config.filters))
        self._warn_of_empty_bands()
        if config.learnable:
            self.offsets = nn.Parameter(torch.zeros(config.n_mels + 1))

    def forward(self, spectrogram: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        spectrogram = as_features(spectrogram, self.n_bins)
        counts = as_lengths(frame_lengths, spectrogram, 2)
        return matmul(self._matrix(spectrogram.dtype), keep_frames(spectrogram, counts))

    @torch.jit.export
    def matrix(self) -> Tensor:
        """The weights, (n_mels, n_fft // 2 + 1)."""
        return self._matrix(self.weights.dtype)

    @torch.jit.export
    def centers(self) -> Tensor:
        """The frequency of each filter's peak in Hz, (n_mels,)."""
        return self._corners(self.weights.dtype)[1:-1] * self._hz_per_bin

    def movement(self) -> Tensor:
        """How far each centre has moved from the fixed bank's, in Hz, (n_mels,)."""
        start = self.config.corner_bins()[1:-1]
        corners = self._corners(self.weights.dtype).detach()
        return (corners[1:-1] - corners.new_tensor(start)) * self._hz_per_bin

    def freeze(self) -> "MelFilterbank":
        """Fix the bank where it stands, in place. `state_dict` keeps the learned values."""
        if self.learnable:
            offsets = self.offsets.detach()
            del self.offsets
            self.learnable = False
            self.config = dataclasses.replace(self.config, learnable=False)
            self._adopt(offsets)
        return self

    def _corners(self, dtype: torch.dtype) -> Tensor:
        corners = exact(self.corners, self.corners_residual, dtype)[0]
        if self.learnable:
            return corners + shifts(self.offsets.to(dtype), exact(self.movable, self.movable_residual, dtype))
        else:
            return corners

    def _centres(self, offsets: Tensor, dtype: torch.dtype) -> Centres:
        return Centres(
            offsets.to(dtype),
            exact(self.corners, self.corners_residual, dtype),
            exact(self.bins, self.bins_residual, dtype),
            exact(self.movable, self.movable_residual, dtype),
            exact(self.axis, self.axis_residual, dtype),
            self._area_bin_hz,
            self._fold,
            self._curved,
        )

    def _matrix(self, dtype: torch.dtype) -> Tensor:
        if self.learnable:
            return learned_weights(self._centres(self.offsets, dtype))
        else:
            return exact(self.weights, self.weights_residual, dtype)

    def _fix(self, corners: Any) -> None:
        knots: Any = self.config.on_axis(corners)
        bins: Any = self._masters["bins"]
        weights: Any = filter_matrix(corners, knots, bins, self._area_bin_hz, self._fold)
        self._register_constant("corners", np.stack([corners, knots]))
        self._register_constant("weights", weights + 0.0)  # adding 0 turns -0 into 0

    def _adopt(self, offsets: Tensor) -> None:
        self._frozen_offsets = offsets.tolist()
        moved = shifts(offsets.detach().cpu().double(), torch.from_numpy(self._masters["movable"]))
        self._fix(self.config.corner_bins() + moved.numpy())

    def _warn_of_empty_bands(self) -> None:
        empty = np.flatnonzero(~self._masters["weights"].any(1))
        if empty.size:
            warnings.warn(
                f"{empty.size} of {self.n_mels} mel bands hold no FFT bin and stay empty (bands "
                f"{', '.join(map(str, empty))}): lower n_mels, or raise n_fft above {self.config.n_fft}",
                stacklevel=2,
            )

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._frozen_offsets:
            destination[prefix + "offsets"] = torch.tensor(self._frozen_offsets, dtype=torch.float64)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        offsets = state_dict.get(prefix + "offsets")
        has_triangles = self.config.filters is None
        if has_triangles and not self.learnable and offsets is not None and offsets.shape == (self.n_mels + 1,):
            self._adopt(state_dict.pop(prefix + "offsets"))  # a fixed bank takes learned centres as frozen
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def extra_repr(self) -> str:
        config = self.config
        return (
            f"n_mels={config.n_mels}, f_min={config.f_min:g}, f_max={config.f_max:g}, "
            f"scale={config.scale!r}, learnable={config.learnable}"
        )
