"""Finding modules anywhere in a model, and copying the model with others in their places."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

_COLLECTIONS = (list, tuple, set, frozenset)


def _members(value: Any, path: str) -> list[tuple[str, Any]]:
    """What a module, a list or a dict holds, each with its path."""
    if isinstance(value, torch.jit.ScriptModule):
        named = list(value.named_children())
    elif isinstance(value, nn.Module):
        named = [*value.named_children(), *vars(value).items()]
    elif isinstance(value, dict):
        return [(f"{path}[{key!r}]", member) for key, member in value.items()]
    elif isinstance(value, _COLLECTIONS):
        return [(f"{path}[{index}]", member) for index, member in enumerate(value)]
    else:
        return []
    return [(f"{path}.{name}".removeprefix("."), member) for name, member in named]


def contents(model: nn.Module, is_whole: Callable[[Any], bool] = lambda value: False) -> Iterator[tuple[str, Any]]:
    """The model and everything in it, once each, with the first path that leads there.

    Plain lists and dicts are searched too, which torch's own `modules` passes over. What `is_whole` is not opened.
    """
    seen: set[int] = set()
    waiting: list[tuple[str, Any]] = [("", model)]
    while waiting:
        path, value = waiting.pop()
        if id(value) not in seen:
            seen.add(id(value))
            yield path, value
            if not is_whole(value):
                waiting += reversed(_members(value, path))


def _can_copy(value: Any, known: dict[int, Any]) -> bool:
    try:
        copy.deepcopy(value, dict(known))
    except Exception:  # an object may refuse in any way that it likes
        return False
    return True


def copy_with(model: nn.Module, replacements: Mapping[int, nn.Module]) -> nn.Module:
    """A deep copy. `replacements` maps a module's `id` to what stands wherever that module stood."""
    values = [value for _, value in contents(model, lambda value: id(value) in replacements)]
    # deepcopy refuses a computed tensor, such as the weight that torch.nn.utils.weight_norm keeps between calls.
    computed = {id(value): value.detach().clone() for value in values if isinstance(value, Tensor) and value.grad_fn}
    known: dict[int, Any] = {**computed, **replacements}
    try:
        return copy.deepcopy(model, dict(known))
    except Exception:  # the two models will share what has no copy, such as a lock or an open file
        modules = {id(value): value for value in values if isinstance(value, nn.Module)}
        others = [value for value in values if not isinstance(value, (nn.Module, Tensor, dict, *_COLLECTIONS))]
        shared = {id(value): value for value in others if not _can_copy(value, modules)}
        return copy.deepcopy(model, known | shared)
