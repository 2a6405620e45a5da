"""Distances between two waveforms' spectra, at several scales."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self, Unpack

from melfront import presets
from melfront.config.loss import LossConfig, LossOptions, LossPresetOptions
from melfront.config.options import documented
from melfront.config.plan import FramePlan, frame_plan
from melfront.config.stft import STFTConfig
from melfront.kernels.ops.distance import Scale, distances
from melfront.kernels.ops.frames import is_for_cuda
from melfront.layers.base import Stage, Transform, traits_of
from melfront.layers.compat.adapter import Adapter
from melfront.layers.compat.module import is_ours
from melfront.layers.inputs import as_lengths, as_rows, as_waveform, is_readable
from melfront.layers.mfcc import LogMel, MelSpectrogram
from melfront.layers.presets import without_band_warning
from melfront.layers.stft import STFT
from melfront.portable.distance import Weights, distance
from melfront.portable.framing import frames_of, keep_frames

_LAYERS: dict[str, Any] = {kind.__name__: kind for kind in (STFT, MelSpectrogram, LogMel)}


class ReflectThenZeros(nn.Module):
    """EnCodec's padding: (n_fft - hop) / 2 reflected samples at each end, and only then the layer's own zeros."""

    plan: FramePlan

    def __init__(self, layer: MelSpectrogram) -> None:
        super().__init__()
        self.layer, self.added = layer, (layer.stft.n_fft - layer.stft.hop_length) // 2
        # Frames of one sample each are the padded signal itself.
        framing = self.added, 2 * self.added
        self.plan = frame_plan(STFTConfig(win_length=1, hop_length=1, framing=framing, pad_mode="reflect"))

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(batch, samples) -> (batch, bands, frames)."""
        if waveform.shape[-1] == 0:
            return self.layer(waveform, lengths)
        padded = frames_of(waveform, lengths, self.plan).squeeze(-1)
        return self.layer(padded, None if lengths is None else self._padded_lengths(lengths))

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        return self.layer.frame_lengths(self._padded_lengths(lengths))

    def _padded_lengths(self, lengths: Tensor) -> Tensor:
        return torch.where(lengths > 0, lengths + 2 * self.added, 0)


def _check_signs(scale: nn.Module, takes_logarithms: bool) -> None:
    """Refuse a scale that would take a logarithm or a root of a negative value, and so give NaN."""
    signed = ""  # the last layer so far that can give one
    for layer in scale.modules():
        traits, name = traits_of(layer), type(layer).__name__
        if signed and traits.needs_nonnegative:
            raise ValueError(f"{name} would give NaN, as {signed} before it gives negative values: use MelSpectrogram")
        if traits.gives_negative and not signed:
            signed = name
    if signed and takes_logarithms:
        raise ValueError(
            f"{signed} gives negative values, such as logarithms already are: use l1 and l2, not log_l1 and log_l2"
        )


def _check_scales(scales: list[Any], config: LossConfig) -> None:
    if not scales:
        raise ValueError("layers is empty: give one for each scale")
    for scale in scales:
        if isinstance(scale, Stage) or not (hasattr(scale, "frame_lengths") or hasattr(scale, "forward_with_lengths")):
            raise TypeError(f"a loss takes STFT, MelSpectrogram, LogMel, MFCC or Pipeline, not {type(scale).__name__}")
        if traits_of(scale).gives_complex:
            raise ValueError("a loss compares real features, but power=None gives a complex spectrum: use power=1")
        if drawn := [type(layer).__name__ for layer in scale.modules() if traits_of(layer).is_random]:
            raise ValueError(f"{drawn[0]} would change the estimate and the target in different ways: leave it out")
        _check_signs(scale, config.takes_logarithms)
    if len(rates := {getattr(layer, "sample_rate", None) for layer in scales} - {None}) > 1:
        raise ValueError(f"every scale sees the same waveform, but their sample rates are {rates}: give one")


@documented(LossOptions)
class SpectralLoss(nn.Module):
    """Compares two waveforms by their spectra: an estimate and a target, both (..., samples) -> a scalar.

    The loss is the sum, over `layers`, of weighted distances between the two waveforms' features. For a padded batch,
    pass each item's number of samples as `lengths`.

    A layer is an `STFT`, a `MelSpectrogram`, a `LogMel`, an `MFCC` or a `Pipeline`. Means run over the frames of all
    items, and padding takes no part in them. With `reduction="none"`, waveforms of (..., samples) give a loss of (...).

    >>> estimate, target = torch.randn(2, 8000), torch.randn(2, 8000)
    >>> loss = melfront.SpectralLoss([melfront.LogMel(16000, n_fft=size) for size in (512, 1024)])
    >>> loss(estimate, target).shape
    torch.Size([])
    >>> melfront.SpectralLoss.preset("hifigan", reduction="none")(estimate, target).shape
    torch.Size([2])
    """

    def __init__(self, layers: nn.Module | Iterable[nn.Module], **options: Unpack[LossOptions]) -> None:
        super().__init__()
        if isinstance(layers, str):
            raise TypeError(f"for a loss by name, call SpectralLoss.preset({layers!r})")
        config = LossConfig.build(options)
        # An nn.Sequential can be iterated too, but its parts are no scales.
        scales = list(layers) if isinstance(layers, Iterable) and not isinstance(layers, nn.Sequential) else [layers]
        _check_scales(scales, config)
        self.layers = nn.ModuleList(scales)  # type: ignore[arg-type]
        self._inspect_scales()
        self.l1, self.l2, self.convergence = config.l1, config.l2, config.convergence
        self.log_l1, self.log_l2 = config.log_l1, config.log_l2
        self.floor, self.offset, self.reduction = config.floor, config.offset, config.reduction

    def _inspect_scales(self) -> None:
        parts = [part for scale in self.layers for part in scale.modules()]
        self.adapters = nn.ModuleList(map(Adapter, self.layers))
        self._has_stages = any(isinstance(part, nn.ModuleList) for part in parts)
        self._hides_padding = any(traits_of(part).hides_padding for part in parts)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"reduction": "mean"} | state)
        self._inspect_scales()

    @classmethod
    def preset(cls, name: str, **overrides: Unpack[LossPresetOptions]) -> Self:
        """The loss of "dac" (also BigVGAN-v2's), "hifigan", "encodec" or "auraloss".

        A keyword overrides one of the loss's own options, or else an option of every layer, such as `sample_rate`.
        """
        row = presets.find_loss(name)
        of_layers: dict[str, Any] = dict(overrides)
        distances = {key: of_layers.pop(key) for key in LossConfig.names() if key in of_layers}
        with without_band_warning():
            layers = [_LAYERS[row.layer](**presets.scale_options(row, scale, of_layers)) for scale in row.scales]
        return cls(map(ReflectThenZeros, layers) if row.reflect_then_zeros else layers, **row.distances | distances)

    def forward(self, estimate: Tensor, target: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Both waveforms are (..., samples), and `lengths` holds for both."""
        estimate, target = as_waveform(estimate), as_waveform(target)
        if estimate.shape != target.shape:
            remedy = "cut one" if estimate.dim() == target.dim() else "squeeze or unsqueeze one"
            raise ValueError(f"the estimate is {list(estimate.shape)} but the target {list(target.shape)}: {remedy}")
        sizes = as_lengths(lengths, estimate, 1)
        leading, by_item = list(estimate.shape[:-1]), self.reduction == "none"
        estimate, target = as_rows(estimate), as_rows(target)
        if sizes is not None:
            sizes = sizes.reshape(-1)
        elif self._hides_padding:  # only the lengths tell which frames count
            sizes = torch.full([estimate.shape[0]], estimate.shape[1], dtype=torch.long, device=estimate.device)
        if not torch.jit.is_scripting():
            if len(self.adapters) != len(self.layers):  # a ModuleList, which anyone may extend
                self._inspect_scales()
            if not by_item and is_for_cuda(self._backend(), estimate):  # the kernel sums over the batch
                return self._on_cuda(estimate, target, sizes)
        # One scale at a time, so that only its differences outlive it.
        terms: list[Tensor] = []
        for layer, adapter in zip(self.layers, self.adapters):
            if adapter.gives_lengths:
                features, counts = layer.forward_with_lengths(estimate, sizes)  # type: ignore[operator]
            else:
                features = layer(estimate, sizes)
                counts = None if sizes is None else layer.frame_lengths(sizes)  # type: ignore[operator]
            terms.append(self._distance(features, layer(target, sizes), counts))
        total = torch.stack(terms).sum(0)
        return total.reshape(leading) if by_item and len(leading) != 1 else total

    def _distance(self, estimate: Tensor, target: Tensor, counts: Tensor | None) -> Tensor:
        if self._has_stages:  # one of them, such as a convolution, may write past an item's end
            estimate, target = keep_frames(estimate, counts), keep_frames(target, counts)
            if self.floor == 0 and (self.log_l1 > 0 or self.log_l2 > 0):
                _require_positive(estimate, self.offset)
                _require_positive(target, self.offset)
        return distance(estimate, target, counts, self._weights(), by_item=self.reduction == "none")

    def _weights(self) -> Weights:
        return Weights(self.l1, self.l2, self.log_l1, self.log_l2, self.convergence, self.floor, self.offset)

    @torch.jit.unused
    def _backend(self) -> str:
        """The distance follows the first scale, and Triton has no kernel for it."""
        first = self.layers[0]
        backend = getattr(first.layer if isinstance(first, ReflectThenZeros) else first, "backend", "auto")
        return backend if backend in ("portable", "cuda") else "auto"

    @torch.jit.unused
    def _on_cuda(self, estimate: Tensor, target: Tensor, sizes: Tensor | None) -> Tensor:
        """The scales share the distance's launches, if the kernel can count their frames from `sizes`."""
        backend, weights = self._backend(), self._weights()
        terms: list[Tensor] = []
        shared: list[Scale] = []
        for layer, adapter in zip(self.layers, self.adapters):
            counts, rule = None, _frame_rule(layer)
            if rule is None and adapter.gives_lengths:
                features, counts = layer.forward_with_lengths(estimate, sizes)  # type: ignore[operator]
            else:
                features = layer(estimate, sizes)
                if rule is None and sizes is not None:
                    counts = layer.frame_lengths(sizes)  # type: ignore[operator]
            scale = Scale(features, layer(target, sizes), *(rule or (0, 1, 0)))
            if features.dtype is not torch.float32 or features.dim() != 3:
                counts = counts if rule is None or sizes is None else layer.frame_lengths(sizes)  # type: ignore[operator]
                terms.append(self._distance(scale.estimate, scale.target, counts))
            elif rule is not None or (sizes is None and counts is None):
                shared.append(scale)
            else:
                terms += distances(backend, [scale], counts, weights)
        terms += distances(backend, shared, sizes, weights)
        return terms[0] if len(terms) == 1 else torch.stack(terms).sum()

    def extra_repr(self) -> str:
        weights = ", ".join(f"{name}={value:g}" for name, value in self._weights()._asdict().items() if value)
        return weights if self.reduction == "mean" else f"{weights}, reduction={self.reduction!r}"


def _require_positive(features: Tensor, offset: float) -> None:
    """What someone else's stage gives cannot be known before it has run. On a GPU, looking would wait for it."""
    if is_readable(features) and features.numel() > 0 and float(features.detach().min()) + offset <= 0:
        raise ValueError("a stage gives negative values, which have no logarithm: give a floor, or use l1 and l2")


def _frame_rule(layer: nn.Module) -> tuple[int, int, int] | None:
    """The slack, the hop and the fewest frames, if they are all that decides a layer's frame counts."""
    if not (isinstance(layer, Transform) and is_ours(type(layer))) or (frames := layer.frame_plan()).duration > 0:
        return None
    return frames.slack, frames.hop, frames.min_frames
