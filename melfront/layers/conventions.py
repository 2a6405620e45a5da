"""Whether a module in a Pipeline is to be given the frame lengths."""

import inspect
import re
from typing import Any

import torch
from torch import nn

_LENGTH_NAMES = re.compile("len|count")
_OTHER_NAMES = re.compile("mask|state|hidden|generator")
_OTHER_TYPES = re.compile(r"(?!.*(Tensor|[Ll]ist|Sequence|ndarray)).*\b(bool|int|float|str)\b")
_EMPTY = inspect.Parameter.empty


class Convention(nn.Module):
    """How one stage is called. TorchScript can pick a call for each stage only by a constant of a module."""

    __constants__ = ["takes_lengths"]

    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.takes_lengths = takes_lengths(stage)

    def extra_repr(self) -> str:
        return f"takes_lengths={self.takes_lengths}"


def _parameters(stage: Any) -> list[inspect.Parameter]:
    """Those of `forward` that can be given by position."""
    if isinstance(stage.forward, torch.ScriptMethod):
        return [
            inspect.Parameter(
                one.name.partition(".")[0],
                inspect.Parameter.POSITIONAL_ONLY,
                default=one.default_value if one.has_default_value() else _EMPTY,
                annotation=one.type,
            )
            for one in stage.forward.schema.arguments[1:]
        ]
    found = inspect.signature(stage.forward).parameters.values()
    return [one for one in found if one.kind not in (one.KEYWORD_ONLY, one.VAR_KEYWORD)]


def _is_torchs_own(stage: nn.Module) -> bool:
    """Whether `forward` comes from torch, torchaudio or torchvision."""
    owner = next(kind for kind in type(stage).__mro__ if "forward" in vars(kind))
    from_torch = owner.__module__.partition(".")[0] in ("torch", "torchaudio", "torchvision")
    return from_torch and not isinstance(stage, torch.jit.ScriptModule | torch.fx.GraphModule)


def takes_lengths(stage: nn.Module) -> bool:
    """Yes if `forward` has a second argument, unless that is optional and plainly something else. A stage can settle
    it with an attribute `takes_lengths`."""
    if isinstance(declared := getattr(stage, "takes_lengths", None), bool):
        return declared
    parameters, inner = _parameters(stage), list(stage.children())
    if isinstance(stage, nn.Sequential) and type(stage).forward is nn.Sequential.forward:
        if needy := [type(one).__name__ for one in inner if takes_lengths(one)]:
            raise TypeError(
                f"nn.Sequential would hide the lengths from {needy[0]}: give the Pipeline its stages singly"
            )
        return False
    if any(one.kind == one.VAR_POSITIONAL for one in parameters[:2]):
        is_wrapper = len(inner) == 1 and type(stage).__module__.startswith("torch.")  # as torch.compile and FSDP make
        return takes_lengths(inner[0]) if is_wrapper else True
    if len(parameters) < 2:
        return False
    second = parameters[1]
    if second.default is _EMPTY:
        return True
    if _is_torchs_own(stage) or isinstance(second.default, int | float | str):
        return False
    if _OTHER_TYPES.match(str(second.annotation)):
        return False
    return bool(_LENGTH_NAMES.search(second.name)) or not _OTHER_NAMES.search(second.name)
