"""The stages as one module, which hands its tensors to a fused kernel where one serves."""

import dataclasses
import math
from typing import Any, TypeVar

import torch
from torch import Tensor

from melfront import presets
from melfront.config.front_end import FrontEndConfig, option_names
from melfront.config.plan import Plan, encode, make_plan
from melfront.kernels import dispatch
from melfront.kernels.operands import Operands
from melfront.layers.base import Layer, exact
from melfront.layers.compression import LogCompression
from melfront.layers.dct import DCT
from melfront.layers.energy import adjust_energy
from melfront.layers.filterbank import MelFilterbank
from melfront.layers.inputs import as_lengths, as_rows, as_samples, require_device, with_leading, working_type
from melfront.layers.stft import STFT
from melfront.portable import chain
from melfront.portable.learned_bank import Centres

T = TypeVar("T", bound="FrontEnd")


class FrontEnd(Layer):
    """The base of `MelSpectrogram`, `LogMel` and `MFCC`, which differ only in how many stages they have."""

    __jit_unused_properties__ = ["config"]
    _stages: tuple[str, ...] = ()
    plan: Plan
    _energy_silence: float | None

    def __init__(self, options: dict[str, Any]) -> None:
        backend = options.pop("backend", "auto")
        config = FrontEndConfig.build(self._stages, options, type(self).__name__)
        super().__init__(config)
        self.plan = make_plan(config)
        self._plan_key = encode(self.plan)
        self.backend = dispatch.checked_backend(backend, self.plan, config.filterbank.n_mels)
        self.sample_rate = config.filterbank.sample_rate
        self.stft = STFT(**config.stft.options(), backend="portable" if backend == "portable" else "auto")
        self.filterbank = MelFilterbank(**config.filterbank.options())
        if config.compression:
            self.compression = LogCompression(**config.compression.options())
        if config.dct:
            self.dct = DCT(**config.dct.options())

        energy = config.energy
        self._replaces_c0 = energy.energy is not None and energy.energy_position == "c0"
        limited = energy.energy is not None and energy.energy_top_db is not None
        self._energy_span = (energy.energy_top_db or 0.0) * math.log(10) / 10 if limited else -1.0
        self._energy_scale = energy.energy_scale
        self._energy_silence = energy.energy_silence if energy.energy else None
        extra_rows = int(energy.energy is not None and not self._replaces_c0)
        self.n_features = (config.dct.n_mfcc if config.dct else config.filterbank.n_mels) + extra_rows

    @property  # type: ignore[override]
    def config(self) -> FrontEndConfig:
        return dataclasses.replace(self._config, filterbank=self.filterbank.config)  # freezing changes that one

    @config.setter
    def config(self, config: FrontEndConfig) -> None:
        self._config = config

    @classmethod
    def preset(cls: type[T], name: str, **overrides: Any) -> T:
        """The front-end of a classic implementation, by name. Keywords override the preset's options."""
        return cls(**presets.options(name, overrides, option_names(cls._stages)))  # type: ignore[arg-type]

    def forward(self, waveform: Tensor, lengths: Tensor | None = None) -> Tensor:
        """(..., samples) -> (..., n_features, frames). Frames past an item's `lengths` are 0."""
        return self._features(waveform, lengths, 0)

    @torch.jit.export
    def frame_lengths(self, lengths: Tensor) -> Tensor:
        """How many frames items of these many samples have."""
        return self.stft.frame_lengths(lengths)

    def explain_backend(self, waveform: Tensor) -> dispatch.Choice:
        """Which back end serves this input, and why."""
        wave = as_rows(as_samples(waveform))
        return dispatch.choose(self.backend, self._operands(wave, None), self.plan, self._plan_key, self._centres(wave))

    def _centres(self, rows: Tensor) -> Centres | None:
        bank = self.filterbank
        return bank._centres(bank.offsets, working_type(rows)) if bank.learnable else None

    def _operands(self, rows: Tensor, lengths: Tensor | None) -> Operands:
        # `_constants` with nothing to cast or compute, minus nn.Module's lookups: they cost as much as a short clip.
        stages: Any = self._modules
        taper, bank = stages["stft"]._buffers, stages["filterbank"]
        window, weights = taper["window"], bank._buffers["weights"]
        if rows.dtype is window.dtype is weights.dtype is torch.float32 and rows.device == window.device:
            dct = stages["dct"]._buffers["basis"] if "dct" in stages else None
            if not (bank.learnable or self._replaces_c0) and (dct is None or dct.dtype is torch.float32):
                return Operands(rows, lengths, window, taper["window_residual"], weights, dct)
        dtype = working_type(rows)
        require_device(rows, window)
        weights, residual = exact(weights, bank.weights_residual, dtype), taper["window_residual"].to(dtype)
        return Operands(rows, lengths, self.stft._window(dtype), residual, weights, self._basis(dtype))

    def _constants(self, wave: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        dtype = wave.dtype
        window, weights = self.stft._window(dtype), self.filterbank._matrix(dtype)
        require_device(wave, window)
        return window, weights, self._basis(dtype)

    def _basis(self, dtype: torch.dtype) -> Tensor | None:
        if hasattr(self, "dct"):
            dct = self.dct._basis(dtype)
            if self._replaces_c0:
                dct = dct[1:] if self.plan.energy_first else dct[:-1]
            return dct
        else:
            return None

    def _features(self, waveform: Tensor, lengths: Tensor | None, first_sample: int) -> Tensor:
        wave = self.stft._prepare(waveform, first_sample)
        rows, sizes = as_rows(wave), as_lengths(lengths, wave, 1)
        if sizes is not None:
            sizes = sizes.reshape(-1)
        if torch.jit.is_scripting():
            window, weights, dct = self._constants(rows)
            result = chain.features(rows, sizes, window, weights, dct, self.plan)
        else:
            operands = self._operands(rows, sizes)
            result = dispatch.features(self.backend, operands, self.plan, self._plan_key, self._centres(rows))
        if self._energy_span >= 0 or self._energy_silence is not None:
            value = self._energy_silence  # as a tensor: a trace would save a float this large as an int
            silence = None if value is None else result.new_full([], value)
            result = adjust_energy(result, sizes, silence, self._energy_span, self._energy_scale, self.plan)
        return with_leading(result, wave)

    def __setattr__(self, name: str, value: Any) -> None:
        # The kernel runs the plan that these stages gave, so another stage would be ignored without a word.
        stage = self.__dict__.get("_modules", {}).get(name)
        if name in self._stages and stage is not None and getattr(value, "config", None) != stage.config:
            raise AttributeError(f"{name} cannot be replaced: build a new front-end, or use melfront.Pipeline")
        super().__setattr__(name, value)
