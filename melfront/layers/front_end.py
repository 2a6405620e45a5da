"""The four stages as one module, which fuses them while nothing has to see between them."""

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.fx import Proxy
from typing_extensions import Self, Unpack

from melfront import presets
from melfront.config.front_end import FrontEndConfig, FrontEndOptions, option_names
from melfront.config.plan import FramePlan, Plan, make_plan, without_duration
from melfront.kernels.op import Choice
from melfront.kernels.ops.features import FEATURES, Operands, Sizes
from melfront.layers.base import OpUse, Traits, Transform
from melfront.layers.compat.module import is_ours, layers_inside, record_call, shallow_copy
from melfront.layers.compression import LogCompression
from melfront.layers.dct import DCT
from melfront.layers.energy import EnergyRow
from melfront.layers.filterbank import MelFilterbank
from melfront.layers.inputs import (
    as_lengths,
    as_rows,
    as_samples,
    as_waveform,
    kernel_lengths,
    require_device,
    row_lengths,
    with_leading,
    working_type,
)
from melfront.layers.steps import FramingStep, Step, refuse_to_stream
from melfront.layers.stft import STFT
from melfront.portable import chain
from melfront.portable.dither import repeating_noise
from melfront.torch_private import has_global_hooks, is_hooked

_SIZES = ("n_fft", "win_length", "hop_length", "n_mels", "n_mfcc")  # the options that are also attributes


class FrontEnd(Transform):
    """The base of `MelSpectrogram`, `LogMel` and `MFCC`, which differ only in how many stages they have."""

    __jit_unused_properties__ = [*Transform.__jit_unused_properties__, "config"]
    __constants__ = ["_has_dct", "_has_energy", "_script_is_fused"]
    stage_names: tuple[str, ...] = ()
    plan: Plan

    def __init__(self, options: dict[str, Any]) -> None:
        backend = options.pop("backend", "auto")
        super().__init__(config := FrontEndConfig.build(self.stage_names, options, type(self).__name__))
        self.plan = make_plan(config)
        self._has_dct, self._has_energy = config.dct is not None, config.energy.energy is not None
        self._script_is_fused = True

        self.stft = STFT(**config.stft.options())
        self.filterbank = MelFilterbank(**config.filterbank.options())
        if config.compression:
            self.compression = LogCompression(**config.compression.options())
        if config.dct:
            self.dct = DCT(**config.dct.options())
        if self._has_energy:
            self.energy_row = EnergyRow(config.energy, self.plan)
        self._stage_kinds = {name: type(stage) for name, stage in self.named_children()}

        has_extra_row = self._has_energy and not self.energy_row.replaces_c0
        self.n_features = (config.dct.n_mfcc if config.dct else config.filterbank.n_mels) + int(has_extra_row)
        self.sample_rate, self.backend = config.filterbank.sample_rate, backend
        vars(self).update({name: value for name, value in config.options().items() if name in _SIZES})

    def _would_be_ignored(self, name: str, value: Any) -> bool:
        is_free = name in _SIZES and not is_ours(type(self))  # a subclass may use the name for something else
        return not is_free and super()._would_be_ignored(name, value)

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
        if torch.jit.is_scripting():
            if self._script_is_fused:
                return self._fused_in_graph(waveform, lengths)
            else:
                return self._by_stages(waveform, lengths)
        else:
            if isinstance(waveform, Proxy):
                return record_call(self, "forward", waveform, lengths)
            return self._by_stages(waveform, lengths) if self._why_not_fused() else self._fused(waveform, lengths)

    def explain_backend(self, waveform: Tensor) -> Choice:
        """Which back end serves this input, and why. "stages" means that each stage is called as a module."""
        if reason := self._why_not_fused():
            return Choice("stages", reason)
        return FEATURES.choose(self.backend, self._operands(as_rows(as_samples(waveform)), None), self.plan)

    def _why_not_fused(self) -> str:
        stages: Any = self._modules  # nn.Module's own lookup takes as long as several frames do
        for name, kind in self._stage_kinds.items():
            if type(stage := stages[name]) is not kind:
                return f"{name} is a {type(stage).__name__}, so the stages run as modules"
            if is_hooked(stage):
                return f"{name} is hooked, so the stages run as modules"
        return "all modules are hooked, so the stages run as modules" if has_global_hooks() else ""

    def __prepare_scriptable__(self) -> Self:
        self._script_is_fused = not self._why_not_fused()
        return self

    # Stage by stage

    def _by_stages(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        wave = as_waveform(waveform)
        lengths = as_lengths(lengths, wave, 1)
        counts = None if lengths is None else self.frame_lengths(lengths)
        if self._has_energy:
            energy = self._energy(wave, lengths)
            return self.energy_row.join(energy, self._run_stages(wave, lengths, counts))
        else:
            return self._run_stages(wave, lengths, counts)

    def _run_stages(self, wave: Tensor, lengths: Tensor | None, counts: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _energy(self, wave: Tensor, lengths: Tensor | None) -> Tensor:
        if torch.jit.is_scripting():
            return self.energy_row(self.stft.prepare(wave, lengths, 0), lengths, self.stft.window_for(wave))
        else:
            stft = self._unwrapped("stft")
            with repeating_noise(wave, stft.config.dither):  # the spectrum gets the same dither
                return self.energy_row(stft.prepare(wave, lengths, 0), lengths, stft.window_for(wave))

    def _unwrapped(self, name: str) -> Any:
        return layers_inside(self.get_submodule(name), self._stage_kinds[name])[0]

    # Fused

    def _fused(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        if self._op_key is not None or torch.jit.is_tracing():
            return self._fused_in_graph(waveform, lengths)
        stages: Any = self._modules
        wave = stages["stft"].prepare(waveform, lengths, 0)
        sizes = None if lengths is None else kernel_lengths(lengths, wave)
        return self._finished(FEATURES(self.backend, self._operands(as_rows(wave), sizes), self.plan), wave, sizes)

    def _fused_in_graph(self, waveform: Tensor, lengths: Tensor | None) -> Tensor:
        """A saved graph holds the op's definition, or after `keep_kernels` the op itself."""
        wave = self.stft.prepare(waveform, lengths, 0)
        rows, sizes, dtype = as_rows(wave), row_lengths(lengths, wave), working_type(wave)
        weights, basis = self.filterbank.matrix(dtype), self._basis(dtype)
        if self._op_key is not None:
            window, residual = self.stft.window_with_residual(wave)
            result = torch.ops.melfront.features(rows, sizes, window, residual, weights, basis, self._op_key, "auto")
        else:
            floats = as_waveform(rows)
            result = chain.features(floats, sizes, self.stft.window_for(floats), weights, basis, self.plan)
        return self._finished(result, wave, sizes)

    def _finished(self, result: Tensor, wave: Tensor, lengths: Tensor | None) -> Tensor:
        if self._has_energy:
            result = self.energy_row.adjust(result, lengths)
        return with_leading(result, wave)

    def _basis(self, dtype: torch.dtype) -> Tensor | None:
        if not self._has_dct:
            return None
        elif self._has_energy:
            return self.energy_row.make_room(self.dct.matrix(dtype))
        else:
            return self.dct.matrix(dtype)

    def _operands(self, rows: Tensor, lengths: Tensor | None) -> Operands:
        stages: Any = self._modules
        stft, dtype = stages["stft"], working_type(rows)
        require_device(rows, window := stft.constant("window", dtype))
        weights = stages["filterbank"].weights_by(self.backend, dtype)
        basis = stages["dct"].matrix(dtype) if self._has_dct else None
        if basis is not None and self._has_energy:
            basis = stages["energy_row"].make_room(basis)
        return Operands(rows, lengths, window, stft.constant("window_residual", dtype), weights, basis)

    # What it says of itself

    def frame_plan(self) -> FramePlan:
        return self.plan.frames

    def output_rows(self, rows: int) -> int:
        return self.n_features

    def traits(self) -> Traits:
        filters = self._config.filterbank.filters
        has_negative_filter = filters is not None and min(map(min, filters)) < 0
        return Traits(gives_negative=self._config.compression is not None or has_negative_filter)

    def streaming_step(self) -> Step:
        if self.plan.log.has_top_db:
            refuse_to_stream("top_db", "build the layer with top_db=None")
        if self._has_energy and self._config.energy.energy_top_db is not None:
            refuse_to_stream("energy_top_db (HTK's ENORMALISE)", "build the layer with energy_top_db=None")
        return FramingStep(
            self._without_dither_and_duration(), self._unwrapped("stft"), self.plan.frames, self.n_features
        )

    def _without_dither_and_duration(self) -> "FrontEnd":
        """A twin that shares this front-end's tensors and hooks."""
        if not (self._config.stft.dither or self._config.stft.duration):
            return self
        if type(self.stft) is not STFT:
            raise ValueError("a front-end with dither or a duration cannot stream while its stft is wrapped")
        plan = without_duration(self.plan)
        stages = self._modules | {"stft": self.stft.without_dither_and_duration()}
        if self._has_energy:
            stages["energy_row"] = shallow_copy(self.energy_row, plan=plan)
        return shallow_copy(self, _modules=stages, plan=plan)

    def op_use(self) -> OpUse:
        return OpUse(FEATURES, self.plan, Sizes(self._config.filterbank.n_mels))

    def _use_backend(self, backend: str) -> None:
        super()._use_backend(backend)
        self._unwrapped("stft").backend = "portable" if backend == "portable" else "auto"
