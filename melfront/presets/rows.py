"""What a preset is: a row of options.

A value is a constant, or a rule: a function of the constants and of the rules before it, for what the original derives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

Row = dict[str, Any]


class Preset(NamedTuple):
    equals: str
    options: Row
    cepstral: Row = {}  # applies only where there is a DCT
    layer: str = "MFCC"  # the front-end at which the original ends
    stages: tuple[tuple[str, Row], ...] = ()  # the original's later steps: each layer's name and options


def milliseconds(duration: float, rounding: int = 0) -> Callable[[Row], int]:
    """So long in samples: rounded down, or to the nearest with `rounding=500`."""
    return lambda row: int((row["sample_rate"] * duration + rounding) // 1000)


def half_window(row: Row) -> int:
    return row["win_length"] // 2


def whole_fft(row: Row) -> int:
    return row["n_fft"]
