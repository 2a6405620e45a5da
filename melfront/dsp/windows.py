"""Analysis windows, each a function of the position x in [0, 1]."""

from collections.abc import Callable

import numpy as np


def _hann(x: np.ndarray) -> np.ndarray:
    return 0.5 - 0.5 * np.cos(2 * np.pi * x)


def _blackman(x: np.ndarray, constant: float = 0.42) -> np.ndarray:
    return constant - 0.5 * np.cos(2 * np.pi * x) + (0.5 - constant) * np.cos(4 * np.pi * x)


WINDOWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "hann": _hann,
    "hanning": _hann,
    "sqrt_hann": lambda x: np.sqrt(_hann(x)),
    "hamming": lambda x: 0.54 - 0.46 * np.cos(2 * np.pi * x),
    "povey": lambda x: _hann(x) ** 0.85,
    "blackman": _blackman,
    "sine": lambda x: np.sin(np.pi * x),
    "rectangular": np.ones_like,
}


def window(name: str, length: int, *, periodic: bool, blackman: float = 0.42) -> np.ndarray:
    if length == 1:
        return np.ones(1)
    x = np.arange(length) / (length if periodic else length - 1)
    return _blackman(x, blackman) if name == "blackman" else WINDOWS[name](x)
