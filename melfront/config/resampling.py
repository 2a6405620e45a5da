"""The stages that resample a waveform: to another rate, or to a random speed."""

import math
from fractions import Fraction
from typing import Annotated, Any, Literal, TypedDict

from melfront.config.checks import SAMPLE_RATE, Numbers, optional, real, sequence, whole
from melfront.config.options import Config, Option
from melfront.dsp.polyphase import Sinc, polyphases, sizes_of, weight_count

ResamplingMethod = Literal["sinc_interp_hann", "sinc_interp_kaiser"]
KAISER_BETA = 14.769656459379492
MAX_WEIGHTS, MAX_TAPS = 1 << 24, 1 << 16
MAX_FACTORS, MAX_DENOMINATOR = 256, 1000


def _fraction(factor: float) -> Fraction:
    return Fraction(factor).limit_denominator(MAX_DENOMINATOR)


def _factors(name: str, value: Any) -> tuple[float, ...]:
    factors = sequence(name, value)
    if len(factors) > MAX_FACTORS:
        raise ValueError(f"{name} holds {len(factors)} values, and the limit is {MAX_FACTORS}")
    for factor in factors:
        if not 0.1 <= factor <= 10:
            raise ValueError(f"{name} holds {factor:g}, but a speed must be from 0.1 to 10")
        if not math.isclose(_fraction(factor), factor, rel_tol=2e-7):  # a float32 0.9 means 9/10
            raise ValueError(
                f"{name} holds {factor!r}, which is no fraction with a denominator up to {MAX_DENOMINATOR}: "
                f"round it, for example to {round(factor, 3)}"
            )
    return tuple(float(_fraction(factor)) for factor in factors)


# fmt: off
class RatePairOptions(TypedDict, total=False):
    orig_freq: Annotated[int, Option(16000, "The input's rate in Hz.", SAMPLE_RATE)]
    new_freq: Annotated[int, Option(16000, "The output's rate in Hz.", SAMPLE_RATE)]


class SincOptions(TypedDict, total=False):
    resampling_method: Annotated[ResamplingMethod, Option("sinc_interp_hann", "The window on the sinc.")]
    lowpass_filter_width: Annotated[int, Option(
        6, "The sinc's zero crossings on each side. More make a sharper and slower filter.", whole(1, 4096))]
    rolloff: Annotated[float, Option(0.99, "The cutoff, as a share of the lower Nyquist frequency.", real(0.01, 1))]
    beta: Annotated[float | None, Option(
        None, "The shape of the Kaiser window; by default 14.77.", optional(real(0, 100)))]


class FactorsOption(TypedDict, total=False):
    factors: Annotated[Numbers, Option(
        (0.9, 1.0, 1.1), "The speeds to draw from, each as likely as the others. Below 1 is slower and lower.",
        _factors)]
# fmt: on


class SincConfig(Config):
    """What the two stages share: a list of filters, whose size is checked before any is built."""

    resampling_method: ResamplingMethod
    lowpass_filter_width: int
    rolloff: float
    beta: float | None

    def ratios(self) -> list[Fraction]:
        """For each filter, the input samples that go to one output sample."""
        raise NotImplementedError

    def sincs(self) -> list[Sinc]:
        beta = KAISER_BETA if self.beta is None else self.beta
        shape = self.lowpass_filter_width, self.rolloff, beta if self.resampling_method.endswith("kaiser") else None
        return [Sinc(ratio.numerator, ratio.denominator, *shape) for ratio in self.ratios()]

    def resolve(self) -> None:
        sizes = sizes_of(self.sincs())
        weights = weight_count(sizes)
        taps = max(filter.taps for filter in polyphases(sizes) + polyphases(sizes, adjoint=True))
        if weights > MAX_WEIGHTS:
            raise ValueError(
                f"this resampling needs a table of {weights:,} weights, and the limit is {MAX_WEIGHTS:,}: lower "
                f"lowpass_filter_width={self.lowpass_filter_width}, or choose a ratio of smaller whole numbers"
            )
        if taps > MAX_TAPS:
            raise ValueError(
                f"this resampling needs a filter of {taps:,} taps, and the limit is {MAX_TAPS:,}: lower "
                f"lowpass_filter_width={self.lowpass_filter_width}, or resample in two steps"
            )


class ResampleConfig(SincConfig, options=[RatePairOptions, SincOptions]):
    orig_freq: int
    new_freq: int

    def ratios(self) -> list[Fraction]:
        return [Fraction(self.orig_freq, self.new_freq)]


class SpeedPerturbConfig(SincConfig, options=[FactorsOption, SincOptions]):
    factors: tuple[float, ...]

    def ratios(self) -> list[Fraction]:
        return [_fraction(factor) for factor in self.factors]
