"""A front-end's learned values, out of the checkpoint of a whole model."""

import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from melfront.layers.pipeline import chain_of
from melfront.messages import warn


def _tensors(checkpoint: Any, prefix: str = "") -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(checkpoint, torch.Tensor):
        yield prefix, checkpoint
    elif isinstance(checkpoint, Mapping):
        for name, value in checkpoint.items():
            yield from _tensors(value, f"{prefix}.{name}")


def _why_unreadable(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"version https://git-lfs"):
        return "is only a Git LFS pointer to a checkpoint: fetch the file with `git lfs pull`"
    if start[8:10] == b'{"':
        return "looks like a safetensors file, which needs the name *.safetensors and the safetensors package"
    if not start or (start.startswith(b"PK") and not zipfile.is_zipfile(path)):
        return "is incomplete: it was cut short while it was saved or copied"
    if start.startswith((b"PK", b"\x80")):  # a zip archive, or torch's older format
        return "is not a checkpoint of plain tensors: save the model's state_dict()"
    return "is not a checkpoint that torch.save wrote"


def _read(path: Path) -> dict[str, torch.Tensor]:
    if path.is_dir():
        raise ValueError(f"{path} is a folder: give the file in it that holds the weights")
    try:
        return dict(_tensors(torch.load(path, map_location="cpu", weights_only=True)))
    except MemoryError:
        raise
    except Exception as error:  # torch's unpickler and its zip reader raise almost anything
        raise ValueError(f"{path} {_why_unreadable(path)}") from error


def load_learned(module: nn.Module, path: str | os.PathLike[str]) -> None:
    """Take the learned values of `module` from the checkpoint of any model that held a layer like it.

    The file is read as tensors alone, so it cannot run code.
    """
    found = _read(Path(path))
    _, front_end, stages = chain_of(module)
    banks = {key: values for key, values in found.items() if key.endswith(".filterbank.offsets")}
    pcens = {key: values for key, values in found.items() if key.endswith(".offsets") and values.dim() == 2}
    wanted: list[tuple[nn.Module, dict[str, torch.Tensor], tuple[int, ...]]] = [
        (stage, pcens, stage.get_parameter("offsets").shape) for stage in stages if getattr(stage, "learnable", False)
    ]
    if pcens and not wanted:
        warn(
            f"{path} seems to hold a learned PCEN ({next(iter(pcens))[1:]}), which is not used, since this chain has "
            "none: give the config that the model was trained with"
        )
    if banks or not wanted:
        wanted.append((front_end.filterbank, banks, (front_end.filterbank.n_mels + 1,)))
    elif front_end.filterbank.learnable:
        warn(f"{path} holds no learned centres, so the learnable filterbank keeps those of its config")
    for layer, candidates, shape in wanted:
        name = type(layer).__name__
        if len(candidates) != 1:
            raise ValueError(f"{path} must hold the learned values of one {name}, but it has {len(candidates)}")
        (values,) = candidates.values()
        if values.shape != shape:
            raise ValueError(f"the {name} in {path} has other sizes: give the options that it was trained with")
        if not values.isfinite().all():
            raise ValueError(f"the learned values of the {name} in {path} are NaN or infinite: its training diverged")
        layer.load_state_dict({"offsets": values})
