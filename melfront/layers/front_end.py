"""The stages as one module, which fuses them while nothing has to see between them."""

import dataclasses
import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import Proxy
from typing_extensions import Self, Unpack

from melfront import presets
from melfront.config.front_end import FrontEndConfig, FrontEndOptions, option_names
from melfront.config.plan import Plan, make_plan, without_duration
from melfront.kernels.op import Choice
from melfront.kernels.ops.bank import bank_weights
from melfront.kernels.ops.features import FEATURES, Operands, Sizes
from melfront.layers.base import Layer
from melfront.layers.compression import LogCompression
from melfront.layers.dct import DCT
from melfront.layers.filterbank import MelFilterbank
from melfront.layers.fx import record_call
from melfront.layers.inputs import (
    as_lengths,
    as_rows,
    as_samples,
    as_waveform,
    count_frames,
    kernel_lengths,
    require_device,
    row_lengths,
    with_leading,
    working_type,
)
from melfront.layers.stft import STFT
from melfront.portable import chain
from melfront.portable.dither import repeating_noise
from melfront.portable.energy import adjust_energy, without_c0
from melfront.torch_private import has_global_hooks, is_hooked

_KINDS: dict[str, Any] = {"stft": STFT, "filterbank": MelFilterbank, "compression": LogCompression, "dct": DCT}


class FrontEnd(Layer):
    """The base of `MelSpectrogram`, `LogMel` and `MFCC`, which differ only in how many stages they have."""

    __jit_unused_properties__ = ["config", "_itself"]
    __constants__ = ["_has_dct", "_has_energy", "_script_runs_stages"]
    stage_names: tuple[str, ...] = ()
    plan: Plan
    _excerpt_plan: Plan
    _energy_silence: float | None

    def __init__(self, options: dict[str, Any]) -> None:
        backend = options.pop("backend", "auto")
        super().__init__(config := FrontEndConfig.build(self.stage_names, options, type(self).__name__))
        self.stft = STFT(**config.stft.options())
        self.filterbank = MelFilterbank(**config.filterbank.options())
        if config.compression:
            self.compression = LogCompression(**config.compression.options())
        if config.dct:
            self.dct = DCT(**config.dct.options())

        self.plan = make_plan(config)
        self._excerpt_plan = without_duration(self.plan)
        self.backend, self.sample_rate = backend, config.filterbank.sample_rate
        self._stage_modules = [name for name in self.stage_names if name in _KINDS]
        self._has_dct, self._script_runs_stages = config.dct is not None, False
        self._has_dither = config.stft.dither > 0

        energy = config.energy
        self._has_energy = energy.energy is not None
        self._replaces_c0 = self._has_energy and energy.energy_position == "c0"
        top_db = energy.energy_top_db if self._has_energy else None
        self._energy_span = -1.0 if top_db is None else top_db * math.log(10) / 10
        self._energy_scale = energy.energy_scale
        self._energy_silence = energy.energy_silence if self._has_energy else None
        extra_rows = int(self._has_energy and not self._replaces_c0)
        self.n_features = (config.dct.n_mfcc if config.dct else config.filterbank.n_mels) + extra_rows

    @property  # type: ignore[override]
    def config(self) -> FrontEndConfig:
        return dataclasses.replace(self._config, filterbank=self._unwrapped("filterbank").config)  # it may be frozen

    @config.setter
    def config(self, config: FrontEndConfig) -> None:
        self._config = config

    @classmethod
    def preset(cls, name: str, **overrides: Unpack[FrontEndOptions]) -> Self:
        """The front-end of a model or a classic implementation, by name. Keywords override the preset's options."""
        return cls(**presets.options(name, dict(overrides), option_names(cls.stage_names)))  # type: ignore[arg-type]

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(..., samples) -> (..., n_features, frames). Frames past an item's `lengths` are 0."""
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips the block only in this form)
            if isinstance(waveform, Proxy):
                return record_call(self, "forward", waveform, lengths)
        return self._features(waveform, lengths, False)

    def excerpt(self, samples: Tensor) -> Tensor:
        """For streams: the features of samples from `stft.prepare`, with no more dither and no `duration`."""
        return self._features(samples, None, True)

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames items of these many samples have."""
        if not torch.jit.is_scripting():  # noqa: SIM102
            if isinstance(lengths, Proxy):
                return record_call(self, "frame_lengths", lengths)
        return count_frames(lengths, self.plan.frames)

    def explain_backend(self, waveform: Tensor) -> Choice:
        """Which back end serves this input, and why. "stages" means that each stage is called as a module."""
        if reason := self._why_not_fused():
            return Choice("stages", reason)
        operands = self._operands(as_rows(as_samples(waveform)), None)
        return FEATURES.choose(self.backend, operands, self.plan)

    def _features(self, waveform: Tensor, lengths: Tensor | None, is_excerpt: bool) -> Tensor:
        plan = self._excerpt_plan if is_excerpt else self.plan
        if torch.jit.is_scripting():
            if self._script_runs_stages:
                return self._by_stages(waveform, lengths, is_excerpt)
            else:
                return self._by_definition(waveform, lengths, is_excerpt, plan)
        else:
            if self._why_not_fused():
                return self._by_stages(waveform, lengths, is_excerpt)
            if torch.jit.is_tracing():
                return self._by_definition(waveform, lengths, is_excerpt, plan)
            stft: Any = self._modules["stft"]
            wave = waveform if is_excerpt else stft.prepare(waveform, lengths, 0)
            is_batch, sizes = wave.dim() == 2, None if lengths is None else kernel_lengths(lengths, wave)
            operands = self._operands(wave if is_batch else as_rows(wave), sizes)
            result = FEATURES(self.backend, operands, plan)
            if self._has_energy:
                result = self._adjust_energy(result, sizes, plan)
            return result if is_batch else with_leading(result, wave)

    # Stage by stage

    def _run_stages(self, wave: Tensor, lengths: Tensor | None, counts: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _why_not_fused(self) -> str:
        stages: Any = self._modules
        for name in self._stage_modules:
            if type(stage := stages[name]) is not _KINDS[name]:
                return f"{name} is a {type(stage).__name__}, so the stages run as modules"
            if is_hooked(stage):
                return f"{name} is hooked, so the stages run as modules"
        return "all modules are hooked, so the stages run as modules" if has_global_hooks() else ""

    def _by_stages(self, waveform: Tensor, lengths: Tensor | None, is_excerpt: bool) -> Tensor:
        if is_excerpt and (self._has_dither or self.plan.frames.duration > 0):
            raise ValueError("a front-end with dither or a duration cannot stream while a stage is hooked")
        wave = as_waveform(waveform)
        lengths = as_lengths(lengths, wave, 1)
        counts = None if lengths is None else self.frame_lengths(lengths)
        if self._has_energy:
            energy = self._energy_row(wave, lengths)
            rows = self._run_stages(wave, lengths, counts)
            if self._replaces_c0:
                rows = without_c0(rows, self.plan.energy_first)
            return torch.cat([energy, rows] if self.plan.energy_first else [rows, energy], -2)
        else:
            return self._run_stages(wave, lengths, counts)

    def _energy_row(self, wave: Tensor, lengths: Tensor | None) -> Tensor:
        """It comes from the samples, so it passes by the stages."""
        if torch.jit.is_scripting():
            wave, window = self.stft.prepare(wave, lengths, 0), self.stft.window_for(wave)
        else:
            stft = self._unwrapped("stft")
            with repeating_noise(wave, stft.config.dither):
                wave, window = stft.prepare(wave, lengths, 0), stft.window_for(wave)
        sizes = row_lengths(lengths, wave)
        rows = chain.features(as_rows(wave), sizes, window, None, None, self.plan)
        energy = rows[:, :1] if self.plan.energy_first else rows[:, -1:]
        return with_leading(self._adjust_energy(energy, sizes, self.plan), wave)

    def _unwrapped(self, name: str) -> Any:
        return next(one for one in self.get_submodule(name).modules() if isinstance(one, _KINDS[name]))

    # Fused

    def _operands(self, rows: Tensor, lengths: Tensor | None) -> Operands:
        stages: Any = self._modules  # nn.Module's own lookup takes as long as several frames do
        stft, dtype = stages["stft"], working_type(rows)
        require_device(rows, window := stft.constant("window", dtype))
        dct = stages["dct"].constant("basis", dtype) if self._has_dct else None
        if dct is not None and self._replaces_c0:
            dct = without_c0(dct, self.plan.energy_first)
        bank = stages["filterbank"]
        if bank.learnable:
            weights = bank_weights(self.backend, bank.for_kernel(dtype))
        else:
            weights = bank.constant("weights", dtype)
        return Operands(rows, lengths, window, stft.constant("window_residual", dtype), weights, dct)

    def _by_definition(self, waveform: Tensor, lengths: Tensor | None, is_excerpt: bool, plan: Plan) -> Tensor:
        """For TorchScript, which can hold no fused kernel."""
        wave = as_waveform(waveform if is_excerpt else self.stft.prepare(waveform, lengths, 0))
        sizes, window, weights = (
            row_lengths(lengths, wave),
            self.stft.window_for(wave),
            self.filterbank.matrix(wave.dtype),
        )
        dct: Tensor | None = None
        if self._has_dct:
            basis = self.dct.matrix(wave.dtype)
            dct = without_c0(basis, plan.energy_first) if self._replaces_c0 else basis
        result = chain.features(as_rows(wave), sizes, window, weights, dct, plan)
        return with_leading(self._adjust_energy(result, sizes, plan), wave)

    def _adjust_energy(self, result: Tensor, lengths: Tensor | None, plan: Plan) -> Tensor:
        value = self._energy_silence
        if value is None and self._energy_span < 0:
            return result
        silence = None if value is None else result.new_full([], value)  # a trace would save so large a float as an int
        return adjust_energy(result, lengths, silence, self._energy_span, self._energy_scale, plan)

    def __prepare_scriptable__(self) -> Self:
        self._script_runs_stages = bool(self._why_not_fused())
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("_stage_modules", ()):
            self._check_replacement(name, value)
        if name == "backend":
            FEATURES.require(value, self.plan, Sizes(self._config.filterbank.n_mels))
            self._unwrapped("stft").backend = "portable" if value == "portable" else "auto"
        super().__setattr__(name, value)

    def _check_replacement(self, name: str, value: Any) -> None:
        """The plan and the sizes follow from the stages, so only a stage's like, or a wrapper of one, can stand in."""
        inner = (
            [one.config for one in value.modules() if isinstance(one, _KINDS[name])]
            if isinstance(value, nn.Module)
            else []
        )
        if inner != [self._unwrapped(name).config]:
            raise AttributeError(f"{name} cannot be replaced: build a new front-end, or use melfront.Pipeline")
        try:
            inspect.signature(value.forward).bind("input", "lengths")
        except TypeError:
            raise AttributeError(
                f"a wrapper of {name} must take its two arguments, the input and the lengths"
            ) from None
