"""The front-end's parameters inside a larger model."""

from typing import Any

from torch import nn

from melfront.layers.base import Layer
from melfront.layers.filterbank import MelFilterbank


def parameter_groups(model: nn.Module, **front_end_options: Any) -> list[dict[str, Any]]:
    """Two parameter groups for an optimiser: the rest of the model, and then melfront's layers with these options.

    >>> model = torch.nn.Sequential(melfront.MFCC(16000, learnable=True), torch.nn.Conv1d(13, 4, 3))
    >>> optimiser = torch.optim.AdamW(melfront.parameter_groups(model, lr=0.01, weight_decay=0), lr=0.001)
    >>> [group["lr"] for group in optimiser.param_groups]
    [0.001, 0.01]
    """
    ours = {id(p) for layer in model.modules() if isinstance(layer, Layer) for p in layer.parameters()}
    return [
        {"params": [p for p in model.parameters() if id(p) not in ours]},
        {"params": [p for p in model.parameters() if id(p) in ours], **front_end_options},
    ]


def freeze(model: nn.Module) -> nn.Module:
    """Stop every learnable filterbank in `model` from learning, in place, and return `model`.

    The centres stay where they are, and the `state_dict` keeps them.

    >>> mfcc = melfront.freeze(melfront.MFCC(16000, learnable=True))
    >>> list(mfcc.parameters()), list(mfcc.state_dict())
    ([], ['filterbank.offsets'])
    """
    for layer in model.modules():
        if isinstance(layer, MelFilterbank):
            layer.freeze()
    return model
