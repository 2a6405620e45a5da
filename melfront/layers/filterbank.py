"""Triangular filters on a warped frequency scale, fixed or learnable."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self, Unpack

from melfront import torch_private
from melfront.config.filterbank import FilterbankConfig, FilterbankOptions
from melfront.config.options import Backend, BackendOption, BandsOption, FFTSizeOption, RateOption, documented
from melfront.kernels.ops.bank import bank_weights
from melfront.layers.base import FramewiseStage, exact
from melfront.layers.compat.constants import wide_tensor
from melfront.layers.inputs import as_features, as_lengths, is_readable
from melfront.messages import EmptyBandWarning, warn
from melfront.portable.bank import Centres, bank_constants, learned_corners, learned_weights, triangle_settings
from melfront.portable.framing import keep_frames
from melfront.portable.products import matmul


class _Built(NamedTuple):
    offsets: list[float]
    weights: Tensor


@documented(RateOption, FFTSizeOption, BandsOption, FilterbankOptions, BackendOption)
class MelFilterbank(FramewiseStage):
    """Triangular filters on a power spectrogram: (..., n_fft // 2 + 1, frames) -> (..., n_mels, frames).

    With `learnable=True` the parameter `offsets` moves the centres. A frozen bank keeps it as a buffer. The
    buffer `weights` is always the fixed bank; `matrix()` gives the filters where the offsets put them.

    >>> bank = melfront.MelFilterbank(16000, n_fft=512, n_mels=40)
    >>> bank(torch.zeros(2, 257, 100)).shape, bank.matrix().shape
    (torch.Size([2, 40, 100]), torch.Size([40, 257]))
    """

    __jit_ignored_attributes__ = [*FramewiseStage.__jit_ignored_attributes__, "_last_built"]
    __constants__ = ["learnable", "_has_offsets"]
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
    _last_built: dict[tuple[torch.dtype, bool], _Built]  # by the type, and whether the bank was learnable
    _built_for_script: tuple[Tensor, Tensor] | None  # a frozen bank's offsets, and their weights

    def __init__(
        self,
        sample_rate: int,
        n_fft: int | None = None,
        n_mels: int = 40,
        *,
        backend: Backend = "auto",
        **options: Unpack[FilterbankOptions],
    ) -> None:
        config = FilterbankConfig.build({"sample_rate": sample_rate, "n_fft": n_fft, "n_mels": n_mels, **options})
        super().__init__(config)
        self.learnable, self.n_mels, self.n_bins = config.learnable, config.n_mels, config.n_fft // 2 + 1
        self._hz_per_bin = config.sample_rate / config.n_fft
        self._area_bin_hz, self._fold, self._curved = triangle_settings(config)
        self._has_offsets = config.learnable
        self._last_built = {}
        self._built_for_script = None
        for name, values in bank_constants(config).items():
            self._register_constant(name, values)
        self._warn_of_empty_bands()
        if config.learnable:
            self.offsets = nn.Parameter(torch.zeros(config.n_mels + 1))
        self.backend = backend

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
        if self._has_offsets:
            if torch.jit.is_scripting():
                built, offsets = self._built_for_script, self.offsets
                if built is not None and offsets.is_cpu and built[0].is_cpu and torch.equal(built[0], offsets):
                    return built[1].to(dtype)
            elif self._can_reuse_weights():
                return self._reused_weights(dtype).clone()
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
        if self._has_offsets:
            corners = learned_corners(self.offsets.to(corners.dtype), self.corners, self.movable)
        return corners[1:-1] * self._hz_per_bin

    def movement(self) -> Tensor:
        """How far each centre has moved from the fixed bank's, in Hz, (n_mels,)."""
        now = self.centers().detach()
        if self.config.filters is not None:
            return torch.zeros_like(now)
        return now - wide_tensor(self.config.corner_bins()[1:-1], now) * self._hz_per_bin

    def weights_by(self, backend: str, dtype: torch.dtype) -> Tensor:
        """`matrix` for a fused kernel, whose back end builds the weights if they must be built."""
        if not self._has_offsets:
            return self.constant("weights", dtype)
        if backend != "cuda" and self._can_reuse_weights():
            return self._reused_weights(dtype)
        return bank_weights(backend, self.for_kernel(dtype))

    def for_kernel(self, dtype: torch.dtype) -> Centres:
        """All that the weights are built from."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if self.offsets.dtype != dtype:
                self.restore_constants()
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
            self._register_frozen("offsets", offsets, self.weights)
        return self

    def _warn_of_empty_bands(self) -> None:
        empty = np.flatnonzero(~self._exact_constants["weights"].any(1))
        if empty.size and self.config.filters is None:
            warn(
                f"{empty.size} of {self.n_mels} mel bands hold no FFT bin and stay empty (bands "
                f"{', '.join(map(str, empty))}): lower n_mels, or raise n_fft above {self.config.n_fft}",
                EmptyBandWarning,
            )

    # The offsets alone say where the centres are, however they were written. Where reading them is free, weights that
    # were built from the same values serve again. Elsewhere, such as on a GPU, each call builds them.

    def _can_reuse_weights(self) -> bool:
        offsets = self.offsets
        needs_graph = torch.jit.is_tracing() or torch_private.needs_plain_ops()
        return is_readable(offsets) and not needs_graph and not (offsets.requires_grad and torch.is_grad_enabled())

    def _reused_weights(self, dtype: torch.dtype) -> Tensor:
        if self.offsets.dtype != dtype:
            self.restore_constants()
        use, offsets = (dtype, self.learnable), self.offsets.tolist()
        if (built := self._last_built.get(use)) is None or built.offsets != offsets:
            with torch.inference_mode(False), torch.no_grad():  # a later call may want gradients
                if self.learnable:  # the same bits as with gradients
                    weights = learned_weights(self.for_kernel(dtype))
                else:
                    weights = torch.from_numpy(bank_constants(self.config, offsets)["weights"]).to(dtype)
            built = self._last_built[use] = _Built(offsets, weights)
        return built.weights

    def _before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        """A fixed bank takes learned centres as frozen."""
        offsets, can_freeze = state_dict.get(prefix + "offsets"), not self.learnable and self.config.filters is None
        if can_freeze and offsets is not None and offsets.shape == (self.n_mels + 1,):
            self._has_offsets = True
            self._register_frozen("offsets", state_dict.pop(prefix + "offsets"), self.weights)
        elif can_freeze and offsets is not None and offsets.dim() == 1:
            warn(
                f"the checkpoint's {prefix}offsets holds the centres of {len(offsets) - 1} bands, but this bank has "
                f"n_mels={self.n_mels}: give it the options that it was trained with"
            )

    def __prepare_scriptable__(self) -> Self:
        super().__prepare_scriptable__()
        if self._has_offsets and not self.learnable and self._can_reuse_weights():
            self._built_for_script = self.offsets.clone(), self._reused_weights(torch.float64)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_last_built": {}, "_built_for_script": None}

    def output_rows(self, rows: int) -> int:
        return self.n_mels

    def extra_repr(self) -> str:
        config = self.config
        return (
            f"n_mels={config.n_mels}, f_min={config.f_min:g}, f_max={config.f_max:g}, "
            f"scale={config.scale!r}, learnable={config.learnable}"
        )
