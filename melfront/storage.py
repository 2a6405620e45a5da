"""Layers as versioned JSON."""

import importlib
import json
import os
import pkgutil
from typing import Any

import torch
from torch import nn

from melfront import layers as layer_package
from melfront.config.checks import nearest
from melfront.json_text import check_version, parse_json
from melfront.layers.base import LAYERS
from melfront.layers.pipeline import Pipeline, chain_of
from melfront.layers.presets import preset
from melfront.presets import as_in_config_version

# Version 2 added options, layers and presets by name. In 3, a preset reads its keywords as its original does.
FORMAT, VERSION = "melfront-config", 3
_KNOWN_PACKAGES = ("melfront", "torch")  # torch's wrappers change neither the values nor the state_dict
_KEYS = ("type", "preset", "options", "learned")


def _layer_classes() -> dict[str, Any]:
    """Every kind of layer, by name, but for the base classes and the internal ones."""
    for module in pkgutil.iter_modules(layer_package.__path__):
        importlib.import_module(f"{layer_package.__name__}.{module.name}")
    internal = ("melfront.layers.base", "melfront.layers.energy", "melfront.layers.front_end")
    return {name: kind for name, kind in sorted(LAYERS.items()) if kind.__module__ not in internal and name[0] != "_"}


def _describe(layer: Any) -> dict[str, Any]:
    kinds = _layer_classes()
    if kinds.get(type(layer).__name__) is not type(layer):
        raise TypeError(f"{type(layer).__name__} has no JSON form; these have: {', '.join(kinds)}")
    _, *parts = layer.modules()
    if wrappers := [kind for kind in map(type, parts) if kind.__module__.split(".")[0] not in _KNOWN_PACKAGES]:
        raise TypeError(f"{wrappers[0].__name__}, inside the {type(layer).__name__}, has no JSON form: unwrap it first")
    options = layer.config.options()
    if layer.backend != "auto":
        options["backend"] = layer.backend
    learned = {name: values.tolist() for name, values in layer.state_dict().items()}
    return {"type": type(layer).__name__, "options": options, "learned": learned}


def to_json(module: nn.Module) -> str:
    """A layer or a Pipeline as JSON text, with every option spelled out, and with its learned values.

    >>> import json
    >>> json.loads(melfront.to_json(melfront.MFCC(16000)))["layers"][0]["options"]["n_fft"]
    512
    """
    layers = [module]
    if isinstance(module, Pipeline | nn.Sequential):
        layers = chain_of(module).layers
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
    kinds = _layer_classes()
    kind, options = entry.get("type"), entry.get("options", {})
    if "preset" in entry and kind is None:
        layers: list[Any] = chain_of(preset(entry["preset"], **options)).layers
    elif str(kind) not in kinds:
        raise ValueError(f"there is no layer {kind!r}. {nearest(kind, kinds)}")
    elif "preset" not in entry:
        layers = [kinds[str(kind)](**options)]
    elif hasattr(kinds[str(kind)], "preset"):
        layers = [kinds[str(kind)].preset(entry["preset"], **options)]
    else:
        raise ValueError(f"a preset is for MFCC, LogMel or MelSpectrogram, not for {kind}")
    _load(layers[0], entry.get("learned", {}))
    return layers


def from_json(text: str | bytes) -> Any:
    """The layer that `to_json` described, or the Pipeline if it described several.

    >>> melfront.from_json(melfront.to_json(melfront.preset("nemo")))(torch.zeros(2, 16000)).shape
    torch.Size([2, 80, 100])
    """
    if isinstance(text, os.PathLike) or (isinstance(text, str) and text.lower().endswith(".json")):
        raise ValueError("from_json takes the config's text, not a file's name: pass Path(name).read_bytes()")
    record = parse_json(text, "the config")
    check_version(record, FORMAT, VERSION)
    if not isinstance(record.get("layers"), list) or not record["layers"]:
        raise ValueError('the config needs a list of "layers"')
    with as_in_config_version(record["version"]):
        first, *rest = (layer for entry in record["layers"] for layer in _rebuild(entry))
    return Pipeline(first, *rest) if rest else first
