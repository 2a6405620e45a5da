"""What every layer shares: a config, and constants that no cast can coarsen."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


def exact(value: Tensor, residual: Tensor, dtype: torch.dtype) -> Tensor:
    """A constant in `dtype`. A float32 value plus its float32 rounding error restores 48 bits for float64."""
    if dtype == torch.float64:
        return value.double() + residual.double()
    return value if value.dtype == dtype else value.to(dtype)


class Layer(nn.Module):
    __jit_ignored_attributes__ = ["config", "_masters"]
    _version = 1  # of the checkpoint format; torch saves it in a state_dict's metadata
    config: Any

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.config = config
        self._masters: dict[str, np.ndarray] = {}

    def _register_constant(self, name: str, values: np.ndarray) -> None:
        """Hold float64 `values` as the non-persistent buffers `name` and `name_residual`."""
        self._masters[name] = np.ascontiguousarray(values, dtype=np.float64)
        like = self._buffers.get(name)
        self._place(name, torch.empty(0) if like is None else like)

    def _place(self, name: str, like: Tensor) -> None:
        master = self._masters[name]
        value = master.astype(np.float64 if like.dtype == torch.float64 else np.float32)
        for key, array in ((name, value), (f"{name}_residual", (master - value).astype(value.dtype))):
            with torch.inference_mode(False):  # a layer built during evaluation can still be trained
                self.register_buffer(key, torch.as_tensor(array, device=like.device), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Layer":
        """Follow every move and cast, then refill from the masters: `half` and `to_empty` lose the values."""
        before, unset = dict(self._buffers), [name for name, p in self.named_parameters(recurse=False) if p.is_meta]
        super()._apply(fn, recurse)
        for name in unset:  # every parameter is an offset from the fixed layer
            self.get_parameter(name).data.zero_()
        for name in self._masters:
            if self._buffers[name] is not before[name]:
                self._place(name, self.get_buffer(name))
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        if local_metadata.get("version", 1) > self._version:
            raise ValueError(f"checkpoint version {local_metadata['version']} is too new: upgrade melfront")
        if local_metadata.get("assign_to_params_buffers"):  # a meta model is becoming real; constants follow
            for name in self._masters:
                if self.get_buffer(name).is_meta:
                    self._place(name, torch.empty(0, device="cpu"))
        # A checkpoint from before the layer joined the model lacks its parameters: they keep their values.
        for name, parameter in self.named_parameters(recurse=False):
            if prefix + name not in state_dict and not parameter.is_meta:
                state_dict[prefix + name] = parameter
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)
