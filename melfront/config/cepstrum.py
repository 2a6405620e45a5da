"""The logarithm, the frame energy and the DCT."""

import math
from typing import Annotated, Literal, TypedDict

import numpy as np

from melfront.config.checks import BANDS, optional, real
from melfront.config.options import BandsOption, Config, Option
from melfront.dsp.dft import dct_matrix, lifter_gains

_PER_NEPER = {"db": 10 / math.log(10), "ln": 1.0, "log10": 1 / math.log(10)}
_FLOOR = real(1e-30, 1e30)  # float32 must hold the floor and its reciprocal


# fmt: off
class TopDBOption(TypedDict, total=False):
    top_db: Annotated[float | None, Option(
        None, "Keep values within this many dB of their own item's peak.", optional(real(0)))]


class LogarithmOptions(TypedDict, total=False):
    log: Annotated[Literal["db", "ln", "log10"], Option(
        "db", "The logarithm in log_gain * log(max(x + log_offset, log_floor)) + log_shift.")]
    log_floor: Annotated[float, Option(1e-10, "The least value that the logarithm sees.", _FLOOR)]
    log_offset: Annotated[float, Option(0.0, "Added before the floor.", real(0))]
    log_gain: Annotated[float, Option(1.0, "A factor on the logarithm.", real(1e-10))]
    log_shift: Annotated[float, Option(0.0, "Added to the result.", real())]
    log_first: Annotated[bool, Option(False, "Take the logarithm before the filters.")]


class EnergyOptions(TypedDict, total=False):
    energy: Annotated[Literal[None, "raw", "windowed", "spectrum"], Option(
        None, "Add a row with the natural logarithm of each frame's energy; 'raw' is before the window.")]
    energy_position: Annotated[Literal["first", "last", "c0"], Option("last", "Where that row goes; 'c0' replaces c0.")]
    energy_floor: Annotated[float, Option(1e-10, "The least energy.", _FLOOR)]
    energy_silence: Annotated[float | None, Option(
        None, "The value of a frame at that floor; HTK's is -1e10.", optional(real(-1e30, 1e30)))]
    energy_top_db: Annotated[float | None, Option(
        None, "HTK's SILFLOOR: the loudest frame becomes 1, and the rest lie within so many dB.", optional(real(0)))]
    energy_scale: Annotated[float, Option(0.1, "HTK's ESCALE: the factor on a frame's distance from that 1.", real(0))]


class CoefficientsOption(TypedDict, total=False):
    n_mfcc: Annotated[int, Option(13, "How many coefficients, at most n_mels.", BANDS)]


class DCTOptions(TypedDict, total=False):
    c0: Annotated[Literal["first", "last", None], Option("first", "Where order 0 goes; None starts at order 1.")]
    dct_norm: Annotated[Literal["ortho", "htk", None], Option(
        "ortho", "The DCT-II's scale; HTK's is orthonormal but for a c0 that is sqrt(2) larger.")]
    lifter: Annotated[float, Option(0.0, "The length of the sinusoidal lifter; 22 is usual.", real(0))]
    lifter_style: Annotated[Literal["htk", "librosa", "sphinx"], Option(
        "htk", "'htk' multiplies order i by 1 + lifter / 2 * sin(pi * i / lifter), as Kaldi does too. 'librosa' has "
        "i + 1 in place of i. 'sphinx' rounds lifter / 2 down.")]
    dct_gain: Annotated[float, Option(1.0, "A factor on the coefficients.", real())]
    dct_shift: Annotated[float, Option(0.0, "Added to the coefficients.", real())]
# fmt: on


class LogOptions(LogarithmOptions, TopDBOption, total=False):
    """The keywords of `LogCompression`."""


class LogConfig(Config, options=[LogOptions]):
    """log_gain * log(max(x + log_offset, log_floor)) + log_shift, then at most top_db below the clip's peak."""

    @property
    def multiplier(self) -> float:
        """The factor on the natural logarithm."""
        return self.log_gain * _PER_NEPER[self.log]

    @property
    def span(self) -> float | None:
        """top_db in the output's units."""
        return None if self.top_db is None else self.top_db * self.multiplier / _PER_NEPER["db"]


class EnergyConfig(Config, options=[EnergyOptions]):
    pass


class DCTConfig(Config, options=[BandsOption, CoefficientsOption, DCTOptions]):
    def resolve(self) -> None:
        if self.n_mfcc > self.n_mels:
            raise ValueError(f"n_mfcc={self.n_mfcc} is above n_mels={self.n_mels}: lower it, or add bands")

    def orders(self) -> np.ndarray:
        """The cepstral order of each row."""
        orders = np.arange(self.n_mfcc)
        return {"first": orders, "last": np.roll(orders, -1), None: orders + 1}[self.c0]

    def basis(self) -> np.ndarray:
        basis = dct_matrix(
            self.orders(), self.n_mels, norm=self.dct_norm, lifter=self.lifter, lifter_style=self.lifter_style
        )
        return self.dct_gain * basis

    def erased_orders(self) -> list[int]:
        """The orders that the lifter multiplies by 0."""
        gains = lifter_gains(self.orders(), self.lifter, self.lifter_style)
        return self.orders()[np.abs(gains) < 1e-6].tolist()
