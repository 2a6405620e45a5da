"""Warnings that point at the user's own line."""

import sys
import warnings
from types import FrameType

# A call passes through these on its way from the user's code.
_LIBRARIES = ("melfront", "torch", "contextlib", "copy", "dataclasses", "functools")


class EmptyBandWarning(UserWarning):
    """Some filters hold no FFT bin, so their bands are always empty."""


def _is_library(frame: FrameType) -> bool:
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in _LIBRARIES


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the innermost line that belongs to neither melfront nor torch."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_library(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
