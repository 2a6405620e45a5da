"""The logarithm, the frame energy and the DCT."""

import math
from dataclasses import dataclass

import numpy as np

from melfront.config.checks import BANDS, Options, flag, one_of, option, optional, real
from melfront.dsp.cosines import dct_matrix

_PER_NEPER = {"db": 10 / math.log(10), "ln": 1.0, "log10": 1 / math.log(10)}
_FLOOR = real(1e-30, 1e30)  # float32 must hold the floor and its reciprocal


@dataclass(frozen=True, kw_only=True)
class LogConfig(Options):
    """log_gain * log(max(x + log_offset, log_floor)) + log_shift, then at most top_db below the clip's peak."""

    log: str = option("db", one_of(*_PER_NEPER))
    log_floor: float = option(1e-10, _FLOOR)
    log_offset: float = option(0.0, real(0))
    log_gain: float = option(1.0, real(1e-10))
    log_shift: float = option(0.0, real())
    top_db: float | None = option(None, optional(real(0)))
    log_first: bool = option(False, flag)

    @property
    def multiplier(self) -> float:
        """The factor on the natural logarithm."""
        return self.log_gain * _PER_NEPER[self.log]

    @property
    def span(self) -> float | None:
        """top_db in the output's units."""
        return None if self.top_db is None else self.top_db * self.multiplier / _PER_NEPER["db"]


@dataclass(frozen=True, kw_only=True)
class EnergyConfig(Options):
    energy: str | None = option(None, one_of(None, "raw", "windowed", "spectrum"))
    energy_position: str = option("last", one_of("first", "last", "c0"))
    energy_floor: float = option(1e-10, _FLOOR)
    energy_silence: float | None = option(None, optional(real(-1e30, 1e30)))
    energy_top_db: float | None = option(None, optional(real(0)))
    energy_scale: float = option(0.1, real(0))


@dataclass(frozen=True, kw_only=True)
class DCTConfig(Options):
    n_mels: int = option(40, BANDS)
    n_mfcc: int = option(13, BANDS)
    c0: str | None = option("first", one_of("first", "last", None))
    dct_norm: str | None = option("ortho", one_of("ortho", "htk", None))
    lifter: float = option(0.0, real(0))
    dct_gain: float = option(1.0, real())
    dct_shift: float = option(0.0, real())

    def resolve(self) -> None:
        if self.n_mfcc > self.n_mels:
            raise ValueError(f"n_mfcc={self.n_mfcc} is above n_mels={self.n_mels}: lower it, or add bands")

    def orders(self) -> np.ndarray:
        """The cepstral order of each row."""
        orders = np.arange(self.n_mfcc)
        return {"first": orders, "last": np.roll(orders, -1), None: orders + 1}[self.c0]

    def basis(self) -> np.ndarray:
        return self.dct_gain * dct_matrix(self.orders(), self.n_mels, norm=self.dct_norm, lifter=self.lifter)
