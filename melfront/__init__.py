"""A fast, exact, differentiable MFCC front-end for PyTorch.

Names load on first use, so that importing the package costs nothing and the command starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

import melfront.kernels.cpu.threads  # noqa: F401 (it must see every fork from here on)

if TYPE_CHECKING:
    from melfront.layers.compression import LogCompression as LogCompression
    from melfront.layers.dct import DCT as DCT
    from melfront.layers.filterbank import MelFilterbank as MelFilterbank
    from melfront.layers.mfcc import MFCC as MFCC
    from melfront.layers.mfcc import LogMel as LogMel
    from melfront.layers.mfcc import MelSpectrogram as MelSpectrogram
    from melfront.layers.stft import STFT as STFT

__version__ = "0.1.0"

_HOMES = {
    "MFCC": "layers.mfcc",
    "LogMel": "layers.mfcc",
    "MelSpectrogram": "layers.mfcc",
    "STFT": "layers.stft",
    "MelFilterbank": "layers.filterbank",
    "LogCompression": "layers.compression",
    "DCT": "layers.dct",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'melfront' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"melfront.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
