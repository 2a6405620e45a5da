"""What a preset is: a row of options.

A value is a constant, or a rule: a function of the constants and of the rules before it, for what the original derives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from melfront.config.checks import BANDS

Row = dict[str, Any]
Reader = Callable[[Row, Row], None]  # see keywords.py


class Preset(NamedTuple):
    equals: str
    options: Row
    cepstral: Row = {}  # applies only where there is a DCT
    layer: str = "MFCC"  # the front-end at which the original ends
    stages: tuple[tuple[str, Row], ...] = ()  # the original's later steps: each layer's name and options
    readers: tuple[Reader, ...] = ()
    cepstral_readers: tuple[Reader, ...] = ()  # apply only where there is a DCT


def milliseconds(duration: float, rounding: int = 0) -> Callable[[Row], int]:
    """So long in samples: rounded down, or to the nearest with `rounding=500`."""
    return lambda row: int((row["sample_rate"] * duration + rounding) // 1000)


def half_window(row: Row) -> int:
    return row["win_length"] // 2


def whole_fft(row: Row) -> int:
    return row["n_fft"]


def half_rate(row: Row) -> int:
    return row["sample_rate"] // 2


def bins_up_to_nyquist(row: Row) -> float:
    """The bin width of a program that spaces its bins evenly from 0 to half the rate."""
    return half_rate(row) / (row["n_fft"] // 2)


def at_most_the_bands(n_mfcc: int) -> Callable[[Row], int]:
    """For a program that cuts its coefficients out of a full DCT, and so returns fewer if it has few bands."""
    return lambda row: min(n_mfcc, BANDS("n_mels", row["n_mels"]))
