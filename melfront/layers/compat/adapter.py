"""How a Pipeline calls a stage. All guessing about other people's modules is here, and no more is to be added."""

import inspect
import re
from typing import Any

import torch
from torch import nn

# As whole words or the ends of words, such as "mask_lengths" and "ilens", but not "silence" or "discount".
_LENGTH_NAMES = re.compile("[lL]en(s|gths?)?(?![a-z])|((?<![a-z])c|C)ounts?(?![a-z])")
_OTHER_NAMES = re.compile("mask|state|hidden|generator")
_OTHER_TYPES = re.compile(r"(?!.*(Tensor|[Ll]ist|Sequence|ndarray)).*\b(bool|int|float|str)\b")
_EMPTY = inspect.Parameter.empty


class Adapter(nn.Module):
    """How one stage is called. TorchScript can pick a call for each stage only by the constants of a module."""

    __constants__ = ["gives_lengths", "takes_lengths"]

    def __init__(self, stage: nn.Module) -> None:
        super().__init__()
        self.gives_lengths = gives_lengths(stage)
        self.takes_lengths = self.gives_lengths or _takes_lengths(stage)

    def extra_repr(self) -> str:
        return f"takes_lengths={self.takes_lengths}"


def gives_lengths(stage: nn.Module) -> bool:
    """Whether it has a `forward_with_lengths` of its own. A wrapper passes on the method of the module that it wraps,
    and a subclass inherits its base's, but a call of either could go around the outer `forward`."""
    if isinstance(stage, torch.jit.ScriptModule):
        return hasattr(stage, "forward_with_lengths")
    for kind in type(stage).__mro__:
        if inspect.isfunction(vars(kind).get("forward_with_lengths")):
            return True
        if "forward" in vars(kind) and not kind.__module__.startswith("melfront."):
            break
    return False


def wrapped_by(stage: nn.Module) -> nn.Module | None:
    """The module inside a wrapper of torch.compile, FSDP, activation checkpointing or peft."""
    inner, package = list(stage.children()), type(stage).__module__.partition(".")[0]
    if package == "peft" and inner:
        return inner[0]  # the original, before its copies and adapters
    if package == "torch" and len(inner) == 1 and _is_variadic(stage):
        return inner[0]
    return None


def _is_variadic(stage: nn.Module) -> bool:
    return any(one.kind == one.VAR_POSITIONAL for one in _parameters(stage)[:2])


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


def _takes_lengths(stage: nn.Module) -> bool:
    """Yes if `forward` has a second argument, unless that is optional and plainly something else. A stage can settle
    it with an attribute `takes_lengths`."""
    if isinstance(declared := getattr(stage, "takes_lengths", None), bool):
        return declared
    if (wrapped := wrapped_by(stage)) is not None:
        return _takes_lengths(wrapped)
    if isinstance(stage, nn.Sequential) and type(stage).forward is nn.Sequential.forward:
        if needy := [type(one).__name__ for one in stage if _takes_lengths(one)]:
            raise TypeError(
                f"nn.Sequential would hide the lengths from {needy[0]}: give the Pipeline its stages singly"
            )
        return False
    if _is_variadic(stage):
        return True
    if len(parameters := _parameters(stage)) < 2:
        return False
    second = parameters[1]
    if second.default is _EMPTY:
        return True
    if _is_torchs_own(stage) or isinstance(second.default, int | float | str):
        return False
    if _OTHER_TYPES.match(str(second.annotation)):
        return False
    return bool(_LENGTH_NAMES.search(second.name)) or not _OTHER_NAMES.search(second.name)
