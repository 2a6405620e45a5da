"""Layers as versioned JSON."""

import json
import os
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from melfront.config.checks import nearest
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
from melfront.layers.stack_frames import StackFrames
from melfront.layers.stft import STFT

FORMAT, VERSION = "melfront-config", 1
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


def check_version(record: Any, name: str, newest: int) -> None:
    """Refuse anything but a record of this format, in a version that this release reads."""
    if not isinstance(record, dict) or record.get("format") != name:
        raise ValueError(f'this is not a {name} file: it lacks "format": "{name}"')
    if record.get("version") not in range(1, newest + 1):
        raise ValueError(f"{name} version {record.get('version')!r} is not known: upgrade melfront to read it")


def _describe(layer: Any) -> dict[str, Any]:
    if _LAYERS.get(type(layer).__name__) is not type(layer):
        raise TypeError(f"{type(layer).__name__} has no JSON form; these have: {', '.join(_LAYERS)}")
    options = layer.config.options()
    if isinstance(layer, FrontEnd) and layer.backend != "auto":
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


def _rebuild(entry: Any) -> Any:
    if not isinstance(entry, dict) or not all(isinstance(entry.get(key, {}), dict) for key in ("options", "learned")):
        raise ValueError('each layer must be an object with a "type" and an object of "options"')
    if str(entry.get("type")) not in _LAYERS:
        raise ValueError(f"there is no layer {entry.get('type')!r}. {nearest(entry.get('type'), _LAYERS)}")
    layer = _LAYERS[entry["type"]](**entry.get("options", {}))
    try:
        layer.load_state_dict({k: torch.tensor(v, dtype=torch.float64) for k, v in entry.get("learned", {}).items()})
    except RuntimeError as error:
        raise ValueError(f"the learned values do not fit the {entry['type']}: {error}") from None
    return layer


def from_json(text: str | bytes) -> Any:
    """The layer that `to_json` described, or the Pipeline if there are several."""
    try:
        record = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"the config is not valid JSON: {error}") from None
    check_version(record, FORMAT, VERSION)
    if not isinstance(record.get("layers"), list) or not record["layers"]:
        raise ValueError('the config needs a list of "layers"')
    first, *rest = map(_rebuild, record["layers"])
    return Pipeline(first, *rest) if rest else first


def _tensors(checkpoint: Any, prefix: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(checkpoint, torch.Tensor):
        yield prefix, checkpoint
    elif isinstance(checkpoint, Mapping):
        for name, value in checkpoint.items():
            yield from _tensors(value, f"{prefix}.{name}")


def load_learned(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Take the learned values of `module` from the checkpoint of any model that held a layer like it.

    The file is read as tensors alone, so it cannot run code.
    """
    try:
        found = dict(_tensors(torch.load(path, map_location="cpu", weights_only=True)))
    except (pickle.UnpicklingError, RuntimeError, EOFError, KeyError, IndexError):
        raise ValueError(f"{path} is not a checkpoint of plain tensors: save the model's state_dict()") from None
    front_end, stages = split_stages(module)
    banks = {key: values for key, values in found.items() if key.endswith(".filterbank.offsets")}
    wanted: list[tuple[nn.Module, dict[str, torch.Tensor], tuple[int, ...]]] = [
        (stage, {k: v for k, v in found.items() if k.endswith(".offsets") and v.dim() == 2}, stage.offsets.shape)
        for stage in stages
        if isinstance(stage, PCEN) and stage.learnable
    ]
    if banks or not wanted:
        wanted.append((front_end.filterbank, banks, (front_end.filterbank.n_mels + 1,)))
    for layer, candidates, shape in wanted:
        name = type(layer).__name__
        if len(candidates) != 1:
            raise ValueError(f"{path} must hold the learned values of one {name}, but it has {len(candidates)}")
        (values,) = candidates.values()
        if values.shape != shape:
            raise ValueError(f"the {name} in {path} has other sizes: give the options that it was trained with")
        layer.load_state_dict({"offsets": values})
