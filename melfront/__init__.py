"""A fast, exact, differentiable MFCC front-end for PyTorch.

Names load on first use, so that importing the package costs nothing and the command starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

import melfront.kernels.cpu.threads  # noqa: F401 (it must see every fork from here on)

if TYPE_CHECKING:
    from melfront.corpus.run import extract as extract
    from melfront.corpus.store.dataset import FeatureDataset as FeatureDataset
    from melfront.export import export_onnx as export_onnx
    from melfront.interop import from_htk as from_htk
    from melfront.interop import from_kaldi as from_kaldi
    from melfront.interop import from_torchaudio as from_torchaudio
    from melfront.interop import from_transformers as from_transformers
    from melfront.inverse import to_mel as to_mel
    from melfront.inverse import to_waveform as to_waveform
    from melfront.layers.chroma import Chroma as Chroma
    from melfront.layers.cmvn import CMVN as CMVN
    from melfront.layers.compression import LogCompression as LogCompression
    from melfront.layers.cqt import CQT as CQT
    from melfront.layers.dct import DCT as DCT
    from melfront.layers.deltas import Deltas as Deltas
    from melfront.layers.filterbank import MelFilterbank as MelFilterbank
    from melfront.layers.mfcc import MFCC as MFCC
    from melfront.layers.mfcc import LogMel as LogMel
    from melfront.layers.mfcc import MelSpectrogram as MelSpectrogram
    from melfront.layers.pad_frames import PadFrames as PadFrames
    from melfront.layers.pcen import PCEN as PCEN
    from melfront.layers.pipeline import Pipeline as Pipeline
    from melfront.layers.presets import preset as preset
    from melfront.layers.stack_frames import StackFrames as StackFrames
    from melfront.layers.stft import STFT as STFT
    from melfront.losses import SpectralLoss as SpectralLoss
    from melfront.storage import from_json as from_json
    from melfront.storage import to_json as to_json
    from melfront.streaming import Stream as Stream
    from melfront.streaming import StreamStep as StreamStep
    from melfront.training import freeze as freeze
    from melfront.training import parameter_groups as parameter_groups

__version__ = "0.1.0"

_HOMES = {
    "MFCC": "layers.mfcc",
    "LogMel": "layers.mfcc",
    "MelSpectrogram": "layers.mfcc",
    "STFT": "layers.stft",
    "MelFilterbank": "layers.filterbank",
    "LogCompression": "layers.compression",
    "DCT": "layers.dct",
    "Deltas": "layers.deltas",
    "CMVN": "layers.cmvn",
    "PCEN": "layers.pcen",
    "StackFrames": "layers.stack_frames",
    "PadFrames": "layers.pad_frames",
    "CQT": "layers.cqt",
    "Chroma": "layers.chroma",
    "Pipeline": "layers.pipeline",
    "Stream": "streaming",
    "StreamStep": "streaming",
    "from_torchaudio": "interop",
    "from_htk": "interop",
    "from_kaldi": "interop",
    "from_transformers": "interop",
    "SpectralLoss": "losses",
    "preset": "layers.presets",
    "to_json": "storage",
    "from_json": "storage",
    "to_mel": "inverse",
    "to_waveform": "inverse",
    "parameter_groups": "training",
    "freeze": "training",
    "export_onnx": "export",
    "extract": "corpus.run",
    "FeatureDataset": "corpus.store.dataset",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in ("plot", "music"):
        return importlib.import_module(f"melfront.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'melfront' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"melfront.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
