"""The logarithm, the frame energy and the DCT."""

import math
from typing import Annotated, Literal, TypedDict

import numpy as np

from melfront.config.checks import BANDS, optional, real
from melfront.config.options import BandsOption, Config, Option
from melfront.dsp.dft import dct_matrix, lifter_gains

Logarithm = Literal["db", "ln", "log10"]
EnergySource = Literal[None, "raw", "windowed", "spectrum"]
EnergyPosition = Literal["first", "last", "c0"]
C0Position = Literal["first", "last", None]
DCTNorm = Literal["ortho", "htk", None]
LifterStyle = Literal["htk", "librosa", "sphinx"]
_PER_NEPER = {"db": 10 / math.log(10), "ln": 1.0, "log10": 1 / math.log(10)}
_FLOOR = real(1e-30, 1e30)  # float32 must hold the floor and its reciprocal


# fmt: off
class TopDBOption(TypedDict, total=False):
    top_db: Annotated[float | None, Option(
        None, "Raise every value to at least this many dB below the largest value of its own item.", optional(real(0)))]


class LogarithmOptions(TypedDict, total=False):
    log: Annotated[Logarithm, Option(
        "db", "The kind of logarithm, where 'db' is 10 * log10. The result is log_gain * log(max(x + log_offset, "
        "log_floor)) + log_shift.")]
    log_floor: Annotated[float, Option(1e-10, "The least value that the logarithm sees.", _FLOOR)]
    log_offset: Annotated[float, Option(0.0, "Added to each value before the floor and the logarithm.", real(0))]
    log_gain: Annotated[float, Option(1.0, "A factor on the logarithm.", real(1e-10))]
    log_shift: Annotated[float, Option(0.0, "Added to the result.", real())]
    log_first: Annotated[bool, Option(
        False, "Take the logarithm of the spectrum and then apply the filters, as Logan does.")]


class EnergyOptions(TypedDict, total=False):
    energy: Annotated[EnergySource, Option(
        None, "Add a row with the natural logarithm of each frame's energy. 'raw' sums the squared samples before the "
        "window, 'windowed' sums them after it, and 'spectrum' sums the frame's spectrum.")]
    energy_position: Annotated[EnergyPosition, Option(
        "last", "Whether the energy row comes first, comes last, or replaces the coefficient c0.")]
    energy_floor: Annotated[float, Option(
        1e-10, "A smaller energy is raised to this before its logarithm is taken.", _FLOOR)]
    energy_silence: Annotated[float | None, Option(
        None, "The energy row's value for a frame whose energy is at the floor. HTK's is -1e10.",
        optional(real(-1e30, 1e30)))]
    energy_top_db: Annotated[float | None, Option(
        None, "Normalise the energy row as HTK's ENORMALISE does. Each frame is raised to at least this many dB "
        "(SILFLOOR) below the item's loudest, and the loudest gets the value 1.", optional(real(0)))]
    energy_scale: Annotated[float, Option(
        0.1, "With energy_top_db, the factor on how far a frame lies below the loudest (HTK's ESCALE).", real(0))]


class CoefficientsOption(TypedDict, total=False):
    n_mfcc: Annotated[int, Option(13, "How many coefficients, at most n_mels.", BANDS)]


class DCTOptions(TypedDict, total=False):
    c0: Annotated[C0Position, Option(
        "first", "Whether the coefficient of order 0 comes first or last. With None it is left out, and the orders run "
        "from 1 to n_mfcc.")]
    dct_norm: Annotated[DCTNorm, Option(
        "ortho", "The scale of the DCT-II. 'ortho' is orthonormal. 'htk' is the same, except that c0 is sqrt(2) times "
        "as large. None is the plain sum of the bands times the cosines.")]
    lifter: Annotated[float, Option(
        0.0, "The length of the sinusoidal lifter, which raises the higher coefficients. 22 is usual, and 0 is none.",
        real(0))]
    lifter_style: Annotated[LifterStyle, Option(
        "htk", "'htk' multiplies order i by 1 + lifter / 2 * sin(pi * i / lifter), as Kaldi does too. 'librosa' has i "
        "+ 1 in place of i. 'sphinx' rounds lifter / 2 down.")]
    dct_gain: Annotated[float, Option(1.0, "A factor on the coefficients.", real())]
    dct_shift: Annotated[float, Option(0.0, "Added to the coefficients.", real())]
# fmt: on


class LogOptions(LogarithmOptions, TopDBOption, total=False):
    """The keywords of `LogCompression`."""


class LogConfig(Config, options=[LogOptions]):
    """log_gain * log(max(x + log_offset, log_floor)) + log_shift, then at most top_db below the clip's peak."""

    log: Logarithm
    log_floor: float
    log_offset: float
    log_gain: float
    log_shift: float
    log_first: bool
    top_db: float | None

    @property
    def multiplier(self) -> float:
        """The factor on the natural logarithm."""
        return self.log_gain * _PER_NEPER[self.log]

    @property
    def span(self) -> float | None:
        """top_db in the output's units."""
        return None if self.top_db is None else self.top_db * self.multiplier / _PER_NEPER["db"]


class EnergyConfig(Config, options=[EnergyOptions]):
    energy: EnergySource
    energy_position: EnergyPosition
    energy_floor: float
    energy_silence: float | None
    energy_top_db: float | None
    energy_scale: float


class DCTConfig(Config, options=[BandsOption, CoefficientsOption, DCTOptions]):
    n_mels: int
    n_mfcc: int
    c0: C0Position
    dct_norm: DCTNorm
    lifter: float
    lifter_style: LifterStyle
    dct_gain: float
    dct_shift: float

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
