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
from melfront.layers.cmvn import CMVN
from melfront.layers.deltas import Deltas
from melfront.layers.inputs import as_lengths, as_rows, as_waveform
from melfront.layers.mfcc import MFCC, LogMel, MelSpectrogram
from melfront.layers.pad_frames import PadFrames
from melfront.layers.pipeline import Pipeline
from melfront.layers.presets import without_band_warning
from melfront.layers.stack_frames import StackFrames
from melfront.layers.stft import STFT
from melfront.portable.framing import frames_of, keep_frames
from melfront.presets.losses import SHARED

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


def _check_scales(scales: list[Any], config: LossConfig) -> None:
    if not scales:
        raise ValueError("layers is empty: give one for each scale")
    for layer in scales:
        if isinstance(layer, StackFrames | PadFrames) or not hasattr(layer, "frame_lengths"):
            raise TypeError(f"a loss takes STFT, MelSpectrogram, LogMel, MFCC or Pipeline, not {type(layer).__name__}")
        if config.takes_logarithms and any(isinstance(part, LogMel | MFCC) for part in layer.modules()):
            raise ValueError("LogMel and MFCC are logarithms already: use l1 and l2, not log_l1 and log_l2")
        if config.takes_logarithms and any(isinstance(part, CMVN | Deltas) for part in layer.modules()):
            raise ValueError("CMVN and Deltas give negative values: use l1 and l2, not log_l1 and log_l2")
    if len(rates := {getattr(layer, "sample_rate", None) for layer in scales} - {None}) > 1:
        raise ValueError(f"every scale sees the same waveform, but their sample rates are {rates}: give one")


@documented(LossOptions)
class SpectralLoss(nn.Module):
    """(estimate, target, lengths) -> a scalar: the sum, over `layers`, of weighted distances between their features.

    A layer is an `STFT`, a `MelSpectrogram`, a `LogMel`, an `MFCC` or a `Pipeline`. Means run over the frames of all
    items, and padding takes no part in them.

    >>> SpectralLoss([LogMel(16000, n_fft=size, hop_length=size // 4) for size in (256, 512, 1024)])
    >>> SpectralLoss.preset("dac", sample_rate=44100)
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
        self._has_stages = any(isinstance(layer, Pipeline) for layer in scales)
        self.l1, self.l2, self.convergence = config.l1, config.l2, config.convergence
        self.log_l1, self.log_l2 = config.log_l1, config.log_l2
        self.floor, self.offset = config.floor, config.offset

    @classmethod
    def preset(cls, name: str, **overrides: Unpack[LossPresetOptions]) -> Self:
        """The loss of "dac" (also BigVGAN-v2's), "hifigan", "encodec" or "auraloss".

        A keyword overrides one of the loss's own options, or else an option of every layer, such as `sample_rate`.
        """
        row = presets.find_loss(name)
        of_layers: dict[str, Any] = dict(overrides)
        distances = {key: of_layers.pop(key) for key in LossConfig.names() if key in of_layers}
        with without_band_warning():
            layers = [_LAYERS[row.layer](**presets.resolve(SHARED | scale, of_layers)) for scale in row.scales]
        return cls(map(ReflectThenZeros, layers) if row.reflect_then_zeros else layers, **row.distances | distances)

    def forward(self, estimate: Tensor, target: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Both waveforms are (..., samples), and `lengths` holds for both."""
        estimate, target = as_waveform(estimate), as_waveform(target)
        if estimate.shape != target.shape:
            remedy = "cut one" if estimate.dim() == target.dim() else "squeeze or unsqueeze one"
            raise ValueError(f"the estimate is {list(estimate.shape)} but the target {list(target.shape)}: {remedy}")
        sizes = as_lengths(lengths, estimate, 1)
        if sizes is not None:
            sizes = sizes.reshape(-1)
        estimate, target = as_rows(estimate), as_rows(target)
        # One scale at a time, so that only its differences outlive it.
        terms: list[Tensor] = []
        for layer in self.layers:
            counts = None if sizes is None else layer.frame_lengths(sizes)  # type: ignore[operator]
            terms.append(self._distance(layer(estimate, sizes), layer(target, sizes), counts))
        return torch.stack(terms).sum()

    def _distance(self, estimate: Tensor, target: Tensor, counts: Tensor | None) -> Tensor:
        if self._has_stages:  # one of them, such as a convolution, may write past an item's end
            estimate, target = keep_frames(estimate, counts), keep_frames(target, counts)
        # Past an item's end both hold the same values, so only the divisors need `counts`.
        if self.floor > 0:
            estimate, target = estimate.clamp(min=self.floor), target.clamp(min=self.floor)
        difference = estimate - target
        total = _weighted_sum(difference, self.l1, self.l2)
        if self.log_l1 > 0 or self.log_l2 > 0:
            logs = (estimate + self.offset).log() - (target + self.offset).log()
            total = total + _weighted_sum(logs, self.log_l1, self.log_l2)
        if counts is None:
            loss = total / max(difference.numel(), 1)
        else:
            loss = total / (counts.sum() * difference.shape[1]).clamp(min=1)
        if self.convergence > 0:
            loss = loss + self.convergence * _norm(difference) / _norm(keep_frames(target, counts)).clamp(min=1e-10)
        return loss

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value:g}" for name in LossConfig.names() if (value := getattr(self, name)))


def _weighted_sum(difference: Tensor, l1: float, l2: float) -> Tensor:
    total = difference.new_zeros([])
    if l1 > 0:
        total = total + l1 * difference.abs().sum()
    if l2 > 0:
        total = total + l2 * difference.square().sum()
    return total


def _norm(values: Tensor) -> Tensor:
    """Row by row first: torch adds up a norm in one running float32 sum, which drifts over a whole batch."""
    return torch.linalg.vector_norm(torch.linalg.vector_norm(values, dim=-1))
