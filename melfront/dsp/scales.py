"""Frequency scales, as pairs of functions from Hz and back to Hz, and filters of unusual shapes on them."""

from collections.abc import Callable

import numpy as np

Warp = Callable[[np.ndarray], np.ndarray]


def _linear_then_log(knee_hz: float, step_hz: float, ratio: float) -> tuple[Warp, Warp]:
    """One unit is `step_hz` below the knee and a factor of `ratio` above it."""

    def warp(hz: np.ndarray) -> np.ndarray:
        return np.minimum(hz, knee_hz) / step_hz + np.log(np.maximum(hz, knee_hz) / knee_hz) / np.log(ratio)

    def unwarp(units: np.ndarray) -> np.ndarray:
        knee = knee_hz / step_hz
        return np.minimum(units, knee) * step_hz * ratio ** np.maximum(units - knee, 0)

    return warp, unwarp


def _erb_to_hz(erb: np.ndarray) -> np.ndarray:
    ratio = np.exp((erb - 43) / 11.17)
    return (14675 * ratio - 312) / (1 - ratio)


SCALES: dict[str, tuple[Warp, Warp]] = {
    "slaney": _linear_then_log(1000, 200 / 3, 6.4 ** (1 / 27)),
    "htk": (lambda hz: 2595 * np.log10(1 + hz / 700), lambda mel: 700 * (10 ** (mel / 2595) - 1)),
    "bark": (lambda hz: 26.81 * hz / (hz + 1960) - 0.53, lambda bark: 1960 * (bark + 0.53) / (26.28 - bark)),
    "erb": (lambda hz: 11.17 * np.log((hz + 312) / (hz + 14675)) + 43, _erb_to_hz),
    "davis": _linear_then_log(1000, 100, 2 ** (1 / 5)),
    "auditory_toolbox": _linear_then_log(133.3333 + 12 * 66.66666666, 66.66666666, 1.0711703),
}


def evenly_spaced(scale: tuple[Warp, Warp], low: float, high: float, count: int) -> np.ndarray:
    """`count` frequencies in Hz from `low` to `high`, at equal steps on the scale."""
    warp, unwarp = scale
    first, last = warp(np.array([low, high]))
    hz = unwarp(np.linspace(first, last, count))
    hz[0], hz[-1] = low, high  # the round trip must not move an end across a bin
    return hz


def vtln_warp(hz: np.ndarray, factor: float, cutoffs: tuple[float, float], ends: tuple[float, float]) -> np.ndarray:
    """Divide by `factor` between the cutoffs, and join up linearly so that both ends stay in place."""
    low, high = cutoffs
    return np.interp(hz, [ends[0], low, high, ends[1]], [ends[0], low / factor, high / factor, ends[1]])


def symmetric_triangles(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Peaks of 1. Each filter falls as steeply as it rose, so on a mel scale it ends before the next one's peak."""
    peaks, widths = corners[1:-1, None], np.diff(corners)[:-1, None]
    return np.maximum(1 - np.abs(points - peaks) / widths, 0)


def unit_sum_triangles(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each filter's weights sum to 1, unless it holds no point."""
    weights = np.array([np.interp(points, corners[band : band + 3], [0, 1, 0]) for band in range(len(corners) - 2)])
    sums = weights.sum(1, keepdims=True)
    return weights / np.where(sums > 0, sums, 1)
