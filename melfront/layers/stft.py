"""The short-time Fourier transform."""

import torch
from torch import Tensor
from torch.fx import Proxy
from typing_extensions import Unpack

from melfront.config.options import RateOption, documented
from melfront.config.plan import FramePlan, Plan, spectrum_plan, without_duration
from melfront.config.stft import STFTConfig, STFTOptions, with_framing
from melfront.kernels.op import Choice
from melfront.kernels.ops.complex_spectrum import COMPLEX_SPECTRUM, SpectrumInputs, SpectrumPlan
from melfront.kernels.ops.features import FEATURES, Operands, Sizes
from melfront.layers.base import OpUse, Traits, Transform, exact
from melfront.layers.compat.module import record_call, shallow_copy
from melfront.layers.inputs import (
    MOST_CHANNELS,
    as_counts,
    as_rows,
    as_samples,
    as_waveform,
    is_readable,
    kernel_lengths,
    refuse_legacy_onnx,
    require_device,
    row_lengths,
    warn_of_channels_last,
    warn_of_integer_range,
    with_leading,
    working_type,
)
from melfront.layers.steps import FramingStep, Step
from melfront.portable import chain
from melfront.portable.dither import add_dither
from melfront.portable.spectrum import complex_spectrum


@documented(RateOption, STFTOptions)
class STFT(Transform):
    """(..., samples) -> (..., n_fft // 2 + 1, frames): the power spectrogram, or |X| ** `power`.

    With `power=None` it gives the complex spectrum, which `ISTFT` turns back into samples. With `sample_rate`, the
    window is 25 ms and the hop 10 ms unless given; without it, the window fills `n_fft` and the hop is a quarter of it.

    >>> spectrum = melfront.STFT(n_fft=512, hop_length=128, power=None)(torch.zeros(2, 4000))
    >>> spectrum.shape, spectrum.dtype
    (torch.Size([2, 257, 32]), torch.complex64)
    """

    config: STFTConfig
    plan: FramePlan
    _whole_plan: Plan
    window: Tensor
    window_residual: Tensor

    def __init__(self, sample_rate: int | None = None, **options: Unpack[STFTOptions]) -> None:
        backend = options.pop("backend", "auto")
        super().__init__(config := STFTConfig.build(with_framing({"sample_rate": sample_rate, **options})))
        self._whole_plan = spectrum_plan(config)
        self.plan, self._inset, self._is_complex = self._whole_plan.frames, config.window_inset(), config.power is None
        self.backend = backend
        self.n_fft, self.win_length, self.hop_length = config.n_fft, config.win_length, config.hop_length
        self._deviation, self._dither_in_eval = config.dither / config.input_gain, config.dither_in_eval
        self._seed = -1 if config.dither_seed is None else config.dither_seed
        self._range_checks_left = 2  # a first call is often on silence
        self._register_constant("window", config.taper())

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(waveform, Proxy):
                return record_call(self, "forward", waveform, lengths)
        if self._is_complex:
            return self.complex(waveform, lengths)
        if self._op_key is not None:
            wave = self.prepare(waveform, lengths, 0)
            rows, sizes, (window, residual) = as_rows(wave), row_lengths(lengths, wave), self.window_with_residual(wave)
            power = torch.ops.melfront.features(rows, sizes, window, residual, None, None, self._op_key, "auto")
            return with_leading(power, wave)
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if not torch.jit.is_tracing():
                wave = self.prepare(waveform, lengths, 0)
                operands = self._operands(as_rows(wave), kernel_lengths(lengths, wave))
                return with_leading(FEATURES(self.backend, operands, self._whole_plan), wave)
        wave = as_waveform(self.prepare(waveform, lengths, 0))
        rows, sizes = as_rows(wave), row_lengths(lengths, wave)
        return with_leading(chain.features(rows, sizes, self.window_for(wave), None, None, self._whole_plan), wave)

    @torch.jit.export
    def complex(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The complex spectrum, (..., n_fft // 2 + 1, frames), laid out in memory as torch.stft's is.

        With `power=None` this is the layer's `forward`. With any other power, it takes the CUDA kernel under
        `backend="cuda"`, unless the waveform is float64. Under another kernel's name it chooses as "auto" does.
        """
        if not torch.jit.is_scripting():  # noqa: SIM102
            if isinstance(waveform, Proxy):
                return record_call(self, "complex", waveform, lengths)
        if self._op_key is not None:  # noqa: SIM102
            if self._is_complex:
                wave = self.prepare(waveform, lengths, 0)
                rows, sizes, window = as_rows(wave), row_lengths(lengths, wave), self.window_with_residual(wave)[0]
                parts = torch.ops.melfront.complex_spectrum(rows, sizes, window, self._op_key, "auto")
                return with_leading(torch.view_as_complex(parts).transpose(1, 2), wave)
        if not torch.jit.is_scripting():  # noqa: SIM102
            if not torch.jit.is_tracing() and not torch.compiler.is_exporting():
                wave = self.prepare(waveform, lengths, 0)
                inputs = self._spectrum_inputs(as_rows(wave), kernel_lengths(lengths, wave))
                is_binding = self._is_complex or self.backend == "portable"
                takes_cuda = self.backend == "cuda" and wave.dtype is not torch.float64
                backend = self.backend if is_binding or takes_cuda else "auto"
                parts = COMPLEX_SPECTRUM(backend, inputs, SpectrumPlan(self.plan, self._inset))
                return with_leading(torch.view_as_complex(parts).transpose(1, 2), wave)
        wave = as_waveform(self.prepare(waveform, lengths, 0))
        rows, sizes = as_rows(wave), row_lengths(lengths, wave)
        return with_leading(complex_spectrum(rows, sizes, self.window_for(wave), self._inset, self.plan), wave)

    def explain_backend(self, waveform: Tensor) -> Choice:
        """Which back end serves this input, and why."""
        rows, use = as_rows(as_samples(waveform)), self.op_use()
        inputs = self._spectrum_inputs(rows, None) if self._is_complex else self._operands(rows, None)
        return use.op.choose(self.backend, inputs, use.plan)

    def prepare(self, waveform: Tensor, lengths: Tensor | None, first_sample: int) -> Tensor:
        """The samples that are framed: checked and dithered. Without dither they keep their type.

        `first_sample` is their place in a longer signal, on which seeded dither depends.
        """
        wave = waveform
        if not torch.jit.is_scripting():
            if torch.jit.is_tracing():
                refuse_legacy_onnx()
            else:
                wave = as_samples(waveform)
                if not torch.compiler.is_compiling() and (self._range_checks_left or wave.shape[-1] <= MOST_CHANNELS):
                    self._warn_of_mistakes(wave, lengths)
        if self._deviation > 0 and (self.training or self._dither_in_eval):
            return add_dither(as_waveform(wave), self._deviation, self._seed, first_sample)
        return wave

    def window_for(self, wave: Tensor) -> Tensor:
        """The window, with the gains folded in, in the type of a float32 or float64 waveform."""
        if not torch.jit.is_scripting():
            self.restore_constants()
        require_device(wave, self.window)
        return exact(self.window, self.window_residual, wave.dtype)

    def window_with_residual(self, wave: Tensor) -> tuple[Tensor, Tensor]:
        """As an op takes them, for a waveform of any type."""
        dtype = working_type(wave)
        require_device(wave, self.window)
        return exact(self.window, self.window_residual, dtype), self.window_residual.to(dtype)

    def _operands(self, rows: Tensor, lengths: Tensor | None) -> Operands:
        dtype = working_type(rows)
        require_device(rows, window := self.constant("window", dtype))
        return Operands(rows, lengths, window, self.constant("window_residual", dtype), None, None)

    def _spectrum_inputs(self, rows: Tensor, lengths: Tensor | None) -> SpectrumInputs:
        require_device(rows, window := self.constant("window", working_type(rows)))
        return SpectrumInputs(rows, lengths, window)

    def _warn_of_mistakes(self, wave: Tensor, lengths: Tensor | None) -> None:
        warn_of_channels_last(wave)
        if self._range_checks_left and is_readable(wave) and wave.is_floating_point() and wave.numel():
            sizes = None if lengths is None else as_counts(lengths)
            if sizes is None or (is_readable(sizes) and sizes.numel()):
                has_sound = warn_of_integer_range(wave, sizes, self.config.input_gain)
                self._range_checks_left = 0 if has_sound else self._range_checks_left - 1
        elif not wave.is_cpu:
            self._range_checks_left = 0

    def frame_plan(self) -> FramePlan:
        return self.plan

    def traits(self) -> Traits:
        return Traits(gives_complex=self._is_complex)

    def output_rows(self, rows: int) -> int:
        return self.n_fft // 2 + 1

    def streaming_step(self) -> Step:
        return FramingStep(self.without_dither_and_duration(), self, self.plan, self.output_rows(1), self._is_complex)

    def without_dither_and_duration(self) -> "STFT":
        """A twin that shares this layer's window and hooks, for a stream, which applies those two by itself."""
        plan = without_duration(self._whole_plan)
        return shallow_copy(self, plan=plan.frames, _whole_plan=plan, _deviation=0.0, _range_checks_left=0)

    def op_use(self) -> OpUse:
        if self._is_complex:
            return OpUse(COMPLEX_SPECTRUM, SpectrumPlan(self.plan, self._inset), Sizes())
        return OpUse(FEATURES, self._whole_plan, Sizes())

    def extra_repr(self) -> str:
        sizes = f"n_fft={self.n_fft}, win_length={self.win_length}, hop_length={self.hop_length}"
        return f"{sizes}, power=None" if self._is_complex else sizes
