"""Layers as versioned JSON."""

import json
from typing import Any

import torch
from torch import nn

from melfront.config.checks import nearest
from melfront.json_text import check_version, parse_json
from melfront.layers.chroma import Chroma
from melfront.layers.cmvn import CMVN
from melfront.layers.compression import LogCompression
from melfront.layers.cqt import CQT
from melfront.layers.dct import DCT
from melfront.layers.deltas import Deltas
from melfront.layers.filterbank import MelFilterbank
from melfront.layers.front_end import FrontEnd
from melfront.layers.mfcc import MFCC, LogMel, MelSpectrogram
from melfront.layers.pad_frames import PadFrames
from melfront.layers.pcen import PCEN
from melfront.layers.pipeline import Pipeline, split_stages
from melfront.layers.presets import preset
from melfront.layers.stack_frames import StackFrames
from melfront.layers.stft import STFT
from melfront.presets import as_in_config_version

# Version 2 added options, layers and presets by name. In 3, a preset reads its keywords as its original does.
FORMAT, VERSION = "melfront-config", 3
_KEYS = ("type", "preset", "options", "learned")
_LAYERS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        MFCC,
        LogMel,
        MelSpectrogram,
        STFT,
        MelFilterbank,
        LogCompression,
        DCT,
        Deltas,
        CMVN,
        PCEN,
        StackFrames,
        PadFrames,
        CQT,
        Chroma,
    )
}


def _describe(layer: Any) -> dict[str, Any]:
    if _LAYERS.get(type(layer).__name__) is not type(layer):
        raise TypeError(f"{type(layer).__name__} has no JSON form; these have: {', '.join(_LAYERS)}")
    options = layer.config.options()
    if isinstance(layer, FrontEnd | STFT) and layer.backend != "auto":
        options["backend"] = layer.backend
    learned = {name: values.tolist() for name, values in layer.state_dict().items()}
    return {"type": type(layer).__name__, "options": options, "learned": learned}


def to_json(module: nn.Module) -> str:
    """A layer or a Pipeline, with every option spelled out and its learned values."""
    layers = [module]
    if isinstance(module, Pipeline | nn.Sequential):
        front_end, stages = split_stages(module)
        layers = [front_end, *stages]
    record = {"format": FORMAT, "version": VERSION, "layers": [_describe(layer) for layer in layers]}
    return json.dumps(record, indent=1, allow_nan=False)


def _load(layer: nn.Module, learned: dict[str, Any]) -> None:
    try:
        values = {name: torch.tensor(numbers, dtype=torch.float64, device="cpu") for name, numbers in learned.items()}
        if not all(one.isfinite().all() for one in values.values()):
            raise ValueError("they must be finite")
        layer.load_state_dict(values)
    except (RuntimeError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"the learned values do not fit the {type(layer).__name__}: {error}") from None


def _rebuild(entry: Any) -> list[Any]:
    """An entry names one layer by its "type", or a chain of them by its "preset"."""
    if not isinstance(entry, dict) or not all(isinstance(entry.get(key, {}), dict) for key in ("options", "learned")):
        raise ValueError('each layer must be an object with a "type" or a "preset", and an object of "options"')
    if unknown := sorted(entry.keys() - _KEYS):
        raise ValueError(f"a layer has no key {unknown[0]!r}. {nearest(unknown[0], _KEYS)}")
    kind, options = entry.get("type"), entry.get("options", {})
    if "preset" in entry and kind is None:
        front_end, stages = split_stages(preset(entry["preset"], **options))
        layers = [front_end, *stages]
    elif str(kind) not in _LAYERS:
        raise ValueError(f"there is no layer {kind!r}. {nearest(kind, _LAYERS)}")
    elif "preset" not in entry:
        layers = [_LAYERS[str(kind)](**options)]
    elif issubclass(_LAYERS[str(kind)], FrontEnd):
        layers = [_LAYERS[str(kind)].preset(entry["preset"], **options)]
    else:
        raise ValueError(f"a preset is for MFCC, LogMel or MelSpectrogram, not for {kind}")
    _load(layers[0], entry.get("learned", {}))
    return layers


def from_json(text: str | bytes) -> Any:
    """The layer that `to_json` described, or the Pipeline if there are several."""
    record = parse_json(text, "the config")
    check_version(record, FORMAT, VERSION)
    if not isinstance(record.get("layers"), list) or not record["layers"]:
        raise ValueError('the config needs a list of "layers"')
    with as_in_config_version(record["version"]):
        first, *rest = (layer for entry in record["layers"] for layer in _rebuild(entry))
    return Pipeline(first, *rest) if rest else first
