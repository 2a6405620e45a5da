"""The front-end's parameters inside a larger model."""

from typing import Any

from torch import nn

from melfront.layers.base import Layer
from melfront.layers.filterbank import MelFilterbank


def parameter_groups(model: nn.Module, **front_end_options: Any) -> list[dict[str, Any]]:
    """Two optimiser groups: the rest of the model, then melfront's layers with options of their own.

    >>> torch.optim.AdamW(parameter_groups(model, lr=1e-2, weight_decay=0), lr=1e-3)
    """
    ours = {id(p) for layer in model.modules() if isinstance(layer, Layer) for p in layer.parameters()}
    return [
        {"params": [p for p in model.parameters() if id(p) not in ours]},
        {"params": [p for p in model.parameters() if id(p) in ours], **front_end_options},
    ]


def freeze(model: nn.Module) -> nn.Module:
    """Turn every learnable filterbank in `model` into a fixed one, in place, and return `model`."""
    for layer in model.modules():
        if isinstance(layer, MelFilterbank):
            layer.freeze()
    return model
