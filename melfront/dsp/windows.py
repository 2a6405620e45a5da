"""Analysis windows, each a function of the position x in [0, 1]."""

from collections.abc import Callable

import numpy as np


def _hann(x: np.ndarray) -> np.ndarray:
    return 0.5 - 0.5 * np.cos(2 * np.pi * x)


WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "hann": _hann,
    "hanning": _hann,
    "hamming": lambda x: 0.54 - 0.46 * np.cos(2 * np.pi * x),
    "povey": lambda x: _hann(x) ** 0.85,
    "blackman": lambda x: 0.42 - 0.5 * np.cos(2 * np.pi * x) + 0.08 * np.cos(4 * np.pi * x),
    "sine": lambda x: np.sin(np.pi * x),
    "rectangular": np.ones_like,
}


def window(name: str, length: int, *, periodic: bool) -> np.ndarray:
    if length == 1:
        return np.ones(1)
    return WINDOWS[name](np.arange(length) / (length if periodic else length - 1))
