"""A front-end's learned values, out of the checkpoint of a whole model."""

import os
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import nn

from melfront.layers.pcen import PCEN
from melfront.layers.pipeline import split_stages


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
