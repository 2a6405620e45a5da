"""The short-time Fourier transform."""

from typing import Any

import torch
from torch import Tensor

from melfront.config.plan import FrameFields, FramePlan, Plan, encode, frame_plan, spectrum_plan
from melfront.config.stft import STFTConfig, with_framing
from melfront.kernels import dispatch
from melfront.kernels.operands import Operands
from melfront.layers.base import Layer, exact
from melfront.layers.dither import dithered
from melfront.layers.inputs import (
    as_lengths,
    as_rows,
    as_samples,
    as_waveform,
    count_frames,
    require_device,
    with_leading,
    working_type,
)
from melfront.portable import chain, framing
from melfront.portable.capture import is_empty
from melfront.portable.spectrum import centred, tapered


@torch.jit.script_if_tracing
def _transform(wave: Tensor, lengths: Tensor | None, window: Tensor, inset: int, fields: FrameFields) -> Tensor:
    plan = FramePlan(*fields)
    require_device(wave, window)
    rows, count = as_rows(wave), framing.frame_count(wave.shape[-1], plan)
    if is_empty(rows.shape[0]) or is_empty(count):
        nothing = wave.flatten()[:0].sum().expand(rows.shape[0], plan.n_fft // 2 + 1, count)
        return with_leading(torch.complex(nothing, nothing), wave)
    sizes = None if lengths is None else lengths.reshape(-1)
    frames = framing.frames_of(rows, sizes, plan)
    frames = torch.nn.functional.pad(tapered(centred(frames, plan), window, plan), [inset, 0])
    spectrum = torch.fft.rfft(frames, plan.n_fft).transpose(1, 2)
    counts = None if sizes is None else framing.frame_counts(sizes, plan)
    return with_leading(framing.keep_frames(spectrum, counts), wave)


class STFT(Layer):
    """(..., samples) -> (..., n_fft // 2 + 1, frames): the power spectrogram, or |X| ** `power`.

    With `sample_rate`, the window is 25 ms and the hop 10 ms unless given; without it, the window fills
    `n_fft` and the hop is a quarter of it. docs/layers.md lists the other options.
    """

    config: STFTConfig
    plan: FramePlan
    _whole_plan: Plan
    window: Tensor
    window_residual: Tensor

    def __init__(self, sample_rate: int | None = None, **options: Any) -> None:
        backend = options.pop("backend", "auto")
        super().__init__(STFTConfig.build(with_framing({"sample_rate": sample_rate, **options})))
        self.plan = frame_plan(self.config)
        self._whole_plan = spectrum_plan(self.config)
        self._plan_key = encode(self._whole_plan)
        self.backend = dispatch.checked_backend(backend, self._whole_plan, None)
        self._dither_in_eval = self.config.dither_in_eval
        self.n_fft = self.config.n_fft
        self.win_length = self.config.win_length
        self.hop_length = self.config.hop_length
        self._inset = self.config.window_inset()
        self._deviation = self.config.dither / self.config.input_gain
        self._seed = -1 if self.config.dither_seed is None else self.config.dither_seed
        self._register_constant("window", self.config.taper())

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        wave = self._prepare(waveform, 0)
        rows, sizes, window = as_rows(wave), as_lengths(lengths, wave, 1), self._window(working_type(wave))
        require_device(wave, window)
        if sizes is not None:
            sizes = sizes.reshape(-1)
        if torch.jit.is_scripting():
            result = chain.features(rows, sizes, window, None, None, self._whole_plan)
        else:
            operands = Operands(rows, sizes, window, self.window_residual.to(window.dtype), None, None)
            result = dispatch.features(self.backend, operands, self._whole_plan, self._plan_key)
        return with_leading(result, wave)

    def explain_backend(self, waveform: Tensor) -> dispatch.Choice:
        """Which back end serves this input, and why."""
        operands = Operands(as_rows(as_samples(waveform)), None, self.window, self.window_residual, None, None)
        return dispatch.choose(self.backend, operands, self._whole_plan, self._plan_key)

    def __setstate__(self, state: dict[str, Any]) -> None:
        plan = spectrum_plan(state["config"])
        added = {"backend": "auto", "_whole_plan": plan, "_plan_key": encode(plan), "_dither_in_eval": True}
        super().__setstate__(added | state)

    @torch.jit.export
    def complex(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The complex spectrum, (..., n_fft // 2 + 1, frames)."""
        wave = as_waveform(self._prepare(waveform, 0))
        return _transform(wave, as_lengths(lengths, wave, 1), self._window(wave.dtype), self._inset, self.plan)

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames items of these many samples have."""
        return count_frames(lengths, self.plan)

    def _prepare(self, waveform: Tensor, first_sample: int) -> Tensor:
        if self._deviation > 0 and (self.training or self._dither_in_eval):
            return dithered(as_waveform(waveform), self._deviation, self._seed, first_sample)
        return as_waveform(waveform) if torch.jit.is_scripting() or torch.jit.is_tracing() else as_samples(waveform)

    def _window(self, dtype: torch.dtype) -> Tensor:
        return exact(self.window, self.window_residual, dtype)

    def extra_repr(self) -> str:
        return f"n_fft={self.n_fft}, win_length={self.win_length}, hop_length={self.hop_length}"
