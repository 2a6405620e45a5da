"""The stages of a front-end together, made from one flat set of options."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from melfront.config.cepstrum import (
    CoefficientsOption,
    DCTConfig,
    DCTOptions,
    EnergyConfig,
    EnergyOptions,
    LogarithmOptions,
    LogConfig,
    LogOptions,
)
from melfront.config.checks import SAMPLE_RATE, reject_unknown
from melfront.config.filterbank import FilterbankConfig, FilterbankOptions, FilterOptions
from melfront.config.options import BandsOption, Config, RateOption
from melfront.config.stft import FRAMING_SWITCHES, FrameOptions, STFTConfig, STFTOptions, with_framing


class MelSpectrogramOptions(STFTOptions, FilterbankOptions, total=False):
    """The keywords of `MelSpectrogram`."""


class LogMelOptions(MelSpectrogramOptions, LogOptions, EnergyOptions, total=False):
    """The keywords of `LogMel`."""


class MFCCOptions(FrameOptions, FilterOptions, LogarithmOptions, EnergyOptions, DCTOptions, total=False):
    """The keywords of `MFCC`, beyond its named parameters."""


class OptionsButRate(BandsOption, LogMelOptions, CoefficientsOption, DCTOptions, total=False):
    """For a function that has `sample_rate` as a named parameter."""


class FrontEndOptions(RateOption, OptionsButRate, total=False):
    """Every option of a front-end: what may override a preset."""


STAGES: dict[str, type[Config]] = {
    "stft": STFTConfig,
    "filterbank": FilterbankConfig,
    "compression": LogConfig,
    "energy": EnergyConfig,
    "dct": DCTConfig,
}


def option_names(stages: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(name for stage in stages for name in STAGES[stage].names()))


@dataclass(frozen=True)
class FrontEndConfig:
    stft: STFTConfig
    filterbank: FilterbankConfig
    compression: LogConfig | None = None
    energy: EnergyConfig = EnergyConfig()  # noqa: RUF009 (frozen)
    dct: DCTConfig | None = None

    def __post_init__(self) -> None:
        if self.stft.power is None:
            raise ValueError("power=None gives a complex spectrum, which filters cannot take: use STFT(power=None)")
        if self.energy.energy and self.energy.energy_position == "c0" and not (self.dct and self.dct.c0):
            raise ValueError("energy_position='c0' needs a c0 to replace: use 'first' or 'last'")

    @classmethod
    def build(cls, stages: Sequence[str], options: Mapping[str, Any], owner: str) -> "FrontEndConfig":
        if lacking := sorted((options.keys() - option_names(stages)) & set(option_names(list(STAGES)))):
            raise TypeError(f"{owner} has no option {lacking[0]!r}. It is an option of a stage that this layer lacks.")
        reject_unknown(options, [*option_names(stages), *FRAMING_SWITCHES], owner)
        SAMPLE_RATE("sample_rate", options.get("sample_rate"))
        known = with_framing(options)
        built: dict[str, Any] = {}
        for stage in stages:
            names = STAGES[stage].names()
            built[stage] = STAGES[stage](**{name: known[name] for name in names if name in known})
            known.update(built[stage].options())  # a later stage takes the sizes that an earlier one chose
        return cls(**built)

    def options(self) -> dict[str, Any]:
        """The flat options that build this config again."""
        stages = [self.stft, self.filterbank]
        later = [self.compression, self.energy, self.dct] if self.compression else []
        return {name: value for stage in [*stages, *later] if stage for name, value in stage.options().items()}
