"""Layers that an earlier release saved whole, with `torch.save(model)`.

Such a file holds each layer's class and attributes, and its config and plan. New fields of those two have defaults,
and kernels/plan.py keeps the plans' old address. Attributes that are new come from a layer with the same options.
"""

import warnings
from typing import Any

import torch


def upgraded(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    if "_option_names" in state:  # which version 1 lacks
        return state
    ours = next(base for base in kind.__mro__ if base.__module__.startswith("melfront.layers."))
    config = state["config"] if "config" in state else state["_config"]
    with warnings.catch_warnings(), torch.device("cpu"):
        warnings.simplefilter("ignore")  # they were given when it was first built
        new = vars(ours(**config.options()))
    state = new | state
    if state.get("_frozen_offsets"):
        device = state["_buffers"]["weights"].device
        state["_buffers"]["offsets"] = torch.tensor(state["_frozen_offsets"], dtype=torch.float32, device=device)
    return state
