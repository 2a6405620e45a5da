"""Modules that an earlier release saved whole, with `torch.save(model)`.

Such a file holds each module's class, by its address, and its attributes. All that follows from a layer's options is
taken from a new layer with those options, so a change to such attributes needs only a higher `VERSION`. New fields of
configs and plans have defaults.
"""

import sys
import types
import warnings
from typing import Any

import torch
from torch import nn

from melfront.config.plan import FramePlan, LogPlan, Plan

VERSION = 3  # versions 1 and 2 did not record theirs
_SAVED = (*vars(nn.Module()), "backend")  # these do not follow from the options
_DROPPED = (
    *("_masters", "_frozen_offsets", "_followed", "_looks_left", "_plan_key", "_excerpt_plan", "_excerpt_key"),
    *("_stage_modules", "_script_runs_stages", "_has_dither", "_replaces_c0", "_energy_span", "_energy_scale"),
    *("_energy_silence", "_eps", "_input_gain", "_form", "_steps"),
)


class Retired(nn.Module):
    """Stands in for a class that is gone, until the module that holds it has been built again."""


def _keep_address(address: str, **classes: type) -> None:
    """A pickle names a layer's class before those of its attributes, so this has run by the time that it needs them."""
    vars(sys.modules.setdefault(address, types.ModuleType(address))).update(classes)


_keep_address("melfront.kernels.plan", FramePlan=FramePlan, LogPlan=LogPlan, Plan=Plan)
_keep_address("melfront.layers.conventions", Convention=Retired)
RETIRED_STEPS = ("_Framing", "_WithContext", "_Padding", "_Smoothing")  # of melfront.streaming


def upgraded_layer(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    if state.get("_pickle_version") == VERSION:
        return state
    ours = next(base for base in kind.__mro__ if base.__module__.startswith("melfront.layers."))
    config = state["config"] if "config" in state else state["_config"]
    with warnings.catch_warnings(), torch.device("cpu"):
        warnings.simplefilter("ignore")  # they were given when it was first built
        layer = ours(**config.options())
    buffers = state["_buffers"]
    if offsets := state.get("_frozen_offsets"):  # such a bank's constants held the moved filters
        layer.load_state_dict({"offsets": buffers.get("offsets", torch.tensor(offsets, device="cpu"))})
    if (like := next((buffers[name] for name in buffers if layer._is_constant(name)), None)) is not None:
        layer.to(like.device, like.dtype)
    new = vars(layer)
    state = new | {name: value for name, value in state.items() if name in _SAVED or name not in (*new, *_DROPPED)}
    return state | {"_modules": new["_modules"] | state["_modules"], "_buffers": buffers | new["_buffers"]}


def upgraded_pipeline(state: dict[str, Any]) -> dict[str, Any]:
    modules = {"waveform_stages": nn.ModuleList()} | state["_modules"]
    modules.pop("conventions", None)
    return state | {"_modules": modules}


def layers_of_old_steps(steps: Any, padding: type) -> list[nn.Module]:
    """The layers that a `StreamStep` of version 1 or 2 was built from. The step of `PadFrames` kept only its sizes."""
    first, *later = steps
    layers = [first.front_end]
    for step in later:
        if hasattr(step, "layer"):
            layers.append(step.layer)
        else:
            layers.append(padding(step.fixed or None, multiple=step.multiple, fill=step.fill, round_down=step.lag > 0))
    return layers
