"""Triangular filters on a warped frequency scale, fixed or learnable."""

import types
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self, Unpack

from melfront import torch_private
from melfront.config.filterbank import FilterbankConfig, FilterbankOptions
from melfront.config.options import BandsOption, FFTSizeOption, RateOption, documented
from melfront.layers.base import Layer, exact
from melfront.layers.constants import wide_tensor
from melfront.layers.inputs import as_features, as_lengths
from melfront.messages import warn
from melfront.portable.bank import Centres, bank_constants, learned_corners, learned_weights, triangle_settings
from melfront.portable.framing import keep_frames
from melfront.portable.products import matmul


@documented(RateOption, FFTSizeOption, BandsOption, FilterbankOptions)
class MelFilterbank(Layer):
    """(..., n_fft // 2 + 1, frames) -> (..., n_mels, frames).

    With `learnable=True` the parameter `offsets` moves the centres. A frozen bank keeps it as a buffer.
    """

    __jit_ignored_attributes__ = [*Layer.__jit_ignored_attributes__, "_followed"]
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

    def __init__(
        self, sample_rate: int, n_fft: int | None = None, n_mels: int = 40, **options: Unpack[FilterbankOptions]
    ) -> None:
        config = FilterbankConfig.build({"sample_rate": sample_rate, "n_fft": n_fft, "n_mels": n_mels, **options})
        super().__init__(config)
        self.learnable, self.n_mels, self.n_bins = config.learnable, config.n_mels, config.n_fft // 2 + 1
        self._hz_per_bin = config.sample_rate / config.n_fft
        self._area_bin_hz, self._fold, self._curved = triangle_settings(config)
        self._frozen_offsets: list[float] = []
        self._followed = types.SimpleNamespace(offsets=None, writes=0)  # the buffer that those values came from
        for name, values in bank_constants(config).items():
            self._register_constant(name, values)
        self._warn_of_empty_bands()
        if config.learnable:
            self.offsets = nn.Parameter(torch.zeros(config.n_mels + 1))

    def forward(self, spectrogram: Tensor, frame_lengths: Tensor | None = None) -> Tensor:
        spectrogram = as_features(spectrogram, self.n_bins)
        counts = as_lengths(frame_lengths, spectrogram, 2)
        return matmul(self.matrix(spectrogram.dtype), keep_frames(spectrogram, counts))

    @torch.jit.export
    def matrix(self, dtype: torch.dtype | None = None) -> Tensor:
        """The weights, (n_mels, n_fft // 2 + 1), in the layer's type unless one is given."""
        if not torch.jit.is_scripting():
            self.restore_constants()
        dtype = self.weights.dtype if dtype is None else dtype
        if self.learnable:
            return learned_weights(self.for_kernel(dtype))
        else:
            return exact(self.weights, self.weights_residual, dtype)

    @torch.jit.export
    def centers(self) -> Tensor:
        """The frequency of each filter's peak in Hz, (n_mels,)."""
        if not torch.jit.is_scripting():
            if self.config.filters is not None:
                return self.matrix().argmax(1).to(self.weights.dtype) * self._hz_per_bin
            self.restore_constants()
        corners = self.corners[0]
        if self.learnable:
            corners = learned_corners(self.offsets.to(corners.dtype), self.corners, self.movable)
        return corners[1:-1] * self._hz_per_bin

    def movement(self) -> Tensor:
        """How far each centre has moved from the fixed bank's, in Hz, (n_mels,)."""
        now = self.centers().detach()
        if self.config.filters is not None:
            return torch.zeros_like(now)
        return now - wide_tensor(self.config.corner_bins()[1:-1], now) * self._hz_per_bin

    def for_kernel(self, dtype: torch.dtype) -> Centres:
        """What a back end needs to build a learnable bank's weights. It does so at each call, so none is stale."""
        offsets: Tensor = self.offsets
        if torch.jit.is_scripting():
            corners = exact(self.corners, self.corners_residual, dtype)
            bins = exact(self.bins, self.bins_residual, dtype)
            movable = exact(self.movable, self.movable_residual, dtype)
            axis = exact(self.axis, self.axis_residual, dtype)
        else:
            corners, bins = self.constant("corners", dtype), self.constant("bins", dtype)
            movable, axis = self.constant("movable", dtype), self.constant("axis", dtype)
        if offsets.dtype != dtype:
            offsets = offsets.to(dtype)
        return Centres(offsets, corners, bins, movable, axis, self._area_bin_hz, self._fold, self._curved)

    def freeze(self) -> Self:
        """Fix the bank where it stands, in place. `state_dict` keeps the learned values."""
        if self.learnable:
            offsets = getattr(self, "offsets", None)
            is_whole = type(offsets) is nn.Parameter and offsets.shape == (self.n_mels + 1,)
            if offsets is None or not is_whole or (offsets.is_meta and torch_private.is_hooked(self)):
                raise RuntimeError("the bank is sharded or offloaded: freeze it before that, or load it into a new one")
            del self.offsets
            self.__dict__.update(learnable=False, config=self.config.replace(learnable=False))
            self._fix_at([0.0] * len(offsets) if offsets.is_meta else offsets.tolist())
        return self

    def _warn_of_empty_bands(self) -> None:
        empty = np.flatnonzero(~self._masters["weights"].any(1))
        if empty.size and self.config.filters is None:
            warn(
                f"{empty.size} of {self.n_mels} mel bands hold no FFT bin and stay empty (bands "
                f"{', '.join(map(str, empty))}): lower n_mels, or raise n_fft above {self.config.n_fft}"
            )

    # A frozen bank's weights follow its buffer `offsets`, which loaders replace or overwrite without a word.

    def constant(self, name: str, dtype: torch.dtype) -> Tensor:
        if self._frozen_offsets and self._has_new_offsets():
            self._run_eagerly(self._follow_offsets)
        return Layer.constant(self, name, dtype)

    def restore_constants(self) -> None:
        if self._frozen_offsets and self._has_new_offsets():
            self._run_eagerly(self._follow_offsets)
        super().restore_constants()

    def _writes(self) -> int:
        """DistributedDataParallel writes every buffer at each step. Writes that reach the weights too do not count."""
        buffers: Any = self._buffers
        return torch_private.write_count(buffers["offsets"]) - torch_private.write_count(buffers["weights"])

    def _has_new_offsets(self) -> bool:
        if self._buffers["offsets"] is not self._followed.offsets:
            return True
        return not torch.compiler.is_compiling() and self._writes() != self._followed.writes

    def _follow_offsets(self) -> None:
        offsets = self.offsets
        if offsets.is_meta or type(offsets) is not Tensor or torch_private.is_under_transform():
            return
        if torch.equal(offsets, wide_tensor(self._frozen_offsets, offsets).to(offsets.dtype)):
            self._followed = types.SimpleNamespace(offsets=offsets, writes=self._writes())
        else:
            self._fix_at(offsets.tolist())

    def _fix_at(self, offsets: list[float]) -> None:
        self._frozen_offsets = offsets
        for name, values in bank_constants(self.config, offsets).items():
            self._register_constant(name, values)
        self._place_offsets()

    def _place_offsets(self) -> None:
        self.register_buffer("offsets", wide_tensor(self._frozen_offsets, self.weights))
        self._followed = types.SimpleNamespace(offsets=self.offsets, writes=self._writes())

    def _refill(self) -> None:
        super()._refill()
        if self._frozen_offsets:
            self._place_offsets()

    def _reset_learned(self, name: str) -> None:
        if self._frozen_offsets:
            self._place_offsets()
        else:
            super()._reset_learned(name)

    def _can_refill(self, name: str) -> bool:
        return name == "offsets" or super()._can_refill(name)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        key, can_freeze = prefix + "offsets", not self.learnable and self.config.filters is None
        if local_metadata.get("assign_to_params_buffers"):
            self._leave_meta()
        if can_freeze and key in state_dict and state_dict[key].shape == (self.n_mels + 1,):
            self._fix_at(state_dict.pop(key).tolist())  # a fixed bank takes learned centres as frozen
        if self._frozen_offsets:
            self.restore_constants()
            state_dict.setdefault(key, self.offsets)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "offsets" and not (self.learnable or self._frozen_offsets):
            raise AttributeError("a fixed bank has no offsets: build it with learnable=True, or use load_state_dict")
        if name == "offsets" and self._frozen_offsets and isinstance(value, nn.Parameter):
            raise AttributeError("a frozen bank cannot learn: load its state_dict into one with learnable=True")
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        config = self.config
        return (
            f"n_mels={config.n_mels}, f_min={config.f_min:g}, f_max={config.f_max:g}, "
            f"scale={config.scale!r}, learnable={config.learnable}"
        )
