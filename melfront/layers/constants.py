"""Constants and learned values that survive what frameworks do to build, cast, shard and load a model.

A constant is a pair of non-persistent buffers, filled from a float64 array that no framework knows of. Whenever a
buffer is moved, cast or replaced, it is filled again. Every parameter is an offset from the fixed layer, so one that
was never given a value is 0.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from melfront import torch_private

_RESIDUAL = "_residual"
_INITIALISED = "_is_hf_initialized"  # transformers marks so each tensor that it loads, and then each module


def exact(value: Tensor, residual: Tensor, dtype: torch.dtype) -> Tensor:
    """A constant in `dtype`. A float32 value plus its float32 rounding error restores 48 bits for float64."""
    if value.dtype != torch.float32 and value.dtype != torch.float64:
        raise TypeError("a constant was cast below float32: call the layer's restore_constants(), or keep it float32")
    if dtype == torch.float64:
        return value.double() + residual.double()
    return value if value.dtype == dtype else value.to(dtype)


def wide_tensor(values: Any, like: Tensor) -> Tensor:
    """The values on the device of `like`: in float64 if that is, else in float32."""
    array = np.array(values, dtype=np.float64 if like.dtype == torch.float64 else np.float32)
    with torch.inference_mode(False):  # a layer built during evaluation can still be trained
        return torch.as_tensor(array, device=like.device)


class ConstantKeeper(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self._masters: dict[str, np.ndarray] = {}
        self._unfilled: tuple[str, ...] = ()  # learned values that left the meta device, perhaps as raw memory

    def constant(self, name: str, dtype: torch.dtype) -> Tensor:
        """The constant of this name, in float32 or float64."""
        value: Any = self._buffers[name]  # nn.Module's own lookup takes as long as several frames do
        if value.dtype is dtype is torch.float32:
            return value
        self.restore_constants()
        if name.endswith(_RESIDUAL):
            return getattr(self, name).to(dtype)
        return exact(getattr(self, name), getattr(self, name + _RESIDUAL), dtype)

    def restore_constants(self) -> None:
        """Undo a cast that went around `to`, as FSDP's does. Each call of the layer does this first."""
        for name, buffer in self._buffers.items():
            if buffer is not None and buffer.dtype in (torch.float16, torch.bfloat16) and self._can_refill(name):
                self._run_eagerly(self._refill)
                return

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        """torch.export gathers the buffers this way before it calls the layer, and FSDP before it casts them back."""
        if not self._unfilled and not torch.compiler.is_compiling():  # else a loader or a compiler is at work
            self.restore_constants()
        return super().named_modules(*args, **kwargs)

    def reset_parameters(self) -> None:
        """Start from the fixed layer. Frameworks call this on a model that they take off the meta device."""
        for parameter in self.parameters(recurse=False):
            nn.init.zeros_(parameter)
        self._refill()

    def _register_constant(self, name: str, values: np.ndarray) -> None:
        """Hold float64 `values` as the buffers `name` and `name_residual`."""
        self._masters[name] = np.ascontiguousarray(values, dtype=np.float64)
        like = self._buffers.get(name)
        for key in (name, name + _RESIDUAL):
            self._place(key, torch.empty(0) if like is None else like)

    def _is_constant(self, name: str) -> bool:
        return name.removesuffix(_RESIDUAL) in self.__dict__.get("_masters", ())

    def _place(self, name: str, like: Tensor) -> None:
        """Fill one buffer, for the device and the type of `like`."""
        values = self._masters[name.removesuffix(_RESIDUAL)]
        if name.endswith(_RESIDUAL):
            values = values - values.astype(np.float64 if like.dtype == torch.float64 else np.float32)
        self.register_buffer(name, wide_tensor(values, like), persistent=False)

    def _can_refill(self, name: str) -> bool:
        """Whether `_refill` gives this buffer its values."""
        return self._is_constant(name)

    def _refill(self) -> None:
        for name in filter(self._is_constant, list(self._buffers)):
            self._place(name, getattr(self, name))

    def _leave_meta(self) -> None:
        """A meta model is becoming real by having its tensors assigned. No checkpoint holds the constants."""
        if any(buffer.is_meta for buffer in self.buffers(recurse=False)):
            for name in filter(self._is_constant, list(self._buffers)):
                self._place(name, torch.empty(0, dtype=getattr(self, name).dtype, device="cpu"))
            self._refill()

    @staticmethod
    def _run_eagerly(repair: Callable[[], None]) -> None:
        (torch.compiler.disable(repair) if torch.compiler.is_compiling() else repair)()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow every move and cast, then fill the constants again: `half` and `to_empty` lose their values."""
        self.restore_constants()
        before = {name: buffer for name, buffer in self._buffers.items() if self._can_refill(name)}
        unset = [name for name, parameter in self.named_parameters(recurse=False) if parameter.is_meta]

        def move(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except NotImplementedError:  # `to` cannot leave the meta device, but a constant needs no values from it
                if not (tensor.is_meta and any(tensor is buffer for buffer in before.values())):
                    raise
                return fn(torch.empty_like(tensor, device="cpu"))

        super()._apply(move if before else fn, recurse)
        for name in unset:
            self.get_parameter(name).data.zero_()
        if any(self._buffers[name] is not buffer for name, buffer in before.items()):
            self._refill()
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_constant(name) and not torch_private.is_replica(self):
            self._replace_constant(name, value)
            return
        if isinstance(value, Tensor) and getattr(getattr(self, name, None), "is_meta", False) and not value.is_meta:
            self._unfilled += (name,)
        super().__setattr__(name, value)
        if name == _INITIALISED:  # transformers leaves raw memory where its checkpoint has no value
            for key in self._unfilled:
                if not getattr(getattr(self, key), _INITIALISED, False):
                    self._reset_learned(key)
            self._unfilled = ()

    def _reset_learned(self, name: str) -> None:
        getattr(self, name).detach().zero_()

    def _replace_constant(self, name: str, value: Any) -> None:
        """Loaders assign raw memory to a buffer on the meta device, or a moved copy to any. Both only say where."""
        old = getattr(self, name)
        if value is old:
            return
        fits = type(value) is Tensor and value.shape == old.shape
        if not (fits and (old.is_meta or value.is_meta or torch.equal(value, old.to(value)))):
            raise AttributeError(
                f"{type(self).__name__}.{name} follows from the options, and cannot be assigned: build a new layer, "
                "with window= or filters= for values of your own. If a loader assigned it, build the layer inside "
                "the model's __init__"
            )
        self._place(name, value)

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self.restore_constants()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        if local_metadata.get("assign_to_params_buffers"):
            self._leave_meta()
        # A checkpoint from before the layer joined the model lacks its parameters: they keep their values.
        for name, parameter in self.named_parameters(recurse=False):
            if prefix + name not in state_dict and not parameter.is_meta:
                state_dict[prefix + name] = parameter
            elif prefix + name not in state_dict and local_metadata.get("assign_to_params_buffers"):
                state_dict[prefix + name] = torch.zeros_like(parameter, device="cpu")
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)
        self._unfilled = ()
