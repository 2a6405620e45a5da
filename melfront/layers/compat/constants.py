"""Constants and learned values that survive what frameworks do to build, cast, shard and load a model.

A constant is a pair of non-persistent buffers, filled from a float64 array that no framework knows of. Whenever a
buffer is moved, cast or replaced, it is filled again. Every parameter is an offset from the fixed layer, so one that
was never given a value is 0. A frozen parameter is a persistent buffer, which a cast must not round.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from melfront import torch_private

_RESIDUAL = "_residual"
_NARROW = (torch.float16, torch.bfloat16)
INITIALISED = "_is_hf_initialized"  # transformers marks so each tensor that it loads, and then each module


def exact(value: Tensor, residual: Tensor, dtype: torch.dtype) -> Tensor:
    """A constant in `dtype`. A float32 value plus its float32 rounding error restores 48 bits for float64."""
    if value.dtype != torch.float32 and value.dtype != torch.float64:
        raise TypeError("a constant was cast below float32: call the layer's restore_constants(), or keep it float32")
    if dtype == torch.float64:
        return value.double() + residual.double()
    return value if value.dtype == dtype else value.to(dtype)


def wide_tensor(values: np.ndarray | Tensor, like: Tensor) -> Tensor:
    """A copy of the values on the device of `like`: in float64 if that is, else in float32."""
    is_double = like.dtype == torch.float64
    with torch.inference_mode(False):  # a layer built during evaluation can still be trained
        if isinstance(values, Tensor):
            return values.detach().to(like.device, torch.float64 if is_double else torch.float32, copy=True)
        return torch.as_tensor(np.array(values, dtype=np.float64 if is_double else np.float32), device=like.device)


class ConstantKeeper(nn.Module):
    __jit_ignored_attributes__ = ["_exact_constants", "_before_cast", "_unfilled"]

    def __init__(self) -> None:
        super().__init__()
        self._exact_constants: dict[str, np.ndarray] = {}
        # A second reference to each frozen buffer's memory. A cast gives the buffer new memory, and this keeps the old.
        self._before_cast: dict[str, Tensor] = {}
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
            if buffer is not None and buffer.dtype in _NARROW and self._is_kept(name):
                (torch.compiler.disable(self._undo_cast) if torch.compiler.is_compiling() else self._undo_cast)()
                return

    def reset_parameters(self) -> None:
        """Start from the fixed layer. Frameworks call this on a model that they take off the meta device."""
        for parameter in self.parameters(recurse=False):
            nn.init.zeros_(parameter)
        self._refill_constants()

    def named_modules(self, *args: Any, **kwargs: Any) -> Any:
        """FSDP gathers the buffers this way before it casts them, down or up again, and so does torch.export."""
        if not self._unfilled and not torch.compiler.is_compiling():  # else a loader or a compiler is at work
            self._before_move()
        return super().named_modules(*args, **kwargs)

    def _register_constant(self, name: str, values: np.ndarray) -> None:
        """Hold float64 `values` as the buffers `name` and `name_residual`."""
        self._exact_constants[name] = np.ascontiguousarray(values, dtype=np.float64)
        like = self._buffers.get(name)
        for key in (name, name + _RESIDUAL):
            self._place(key, torch.empty(0) if like is None else like)

    def _register_frozen(self, name: str, values: Tensor, like: Tensor) -> None:
        """Hold learned values as a persistent buffer, for the device and the type of `like`."""
        if values.is_meta:
            values = torch.zeros(values.shape, device="cpu")
        self.register_buffer(name, buffer := wide_tensor(values, like))
        self._before_cast[name] = values.detach() if buffer.is_meta else buffer.detach()

    def _is_constant(self, name: str) -> bool:
        return name.removesuffix(_RESIDUAL) in self.__dict__.get("_exact_constants", ())

    def _is_kept(self, name: str) -> bool:
        return self._is_constant(name) or name in self._before_cast

    def _place(self, name: str, like: Tensor) -> None:
        """Fill one constant's buffer, for the device and the type of `like`."""
        values = self._exact_constants[name.removesuffix(_RESIDUAL)]
        if name.endswith(_RESIDUAL):
            values = values - values.astype(np.float64 if like.dtype == torch.float64 else np.float32)
        self.register_buffer(name, wide_tensor(values, like), persistent=False)

    def _refill_constants(self) -> None:
        for name in filter(self._is_constant, list(self._buffers)):
            self._place(name, getattr(self, name))

    def _undo_cast(self) -> None:
        """A frozen value that was written after the cast stays as it was written."""
        self._refill_constants()
        for name, before in list(self._before_cast.items()):
            if (now := getattr(self, name)).dtype in _NARROW:
                if not now.is_meta:
                    before = before.to(now.device)
                    before = torch.where(before.to(now.dtype) == now, before, now)
                self._register_frozen(name, before, now)

    def _before_move(self) -> None:
        self.restore_constants()
        for name in self._before_cast:
            buffer = getattr(self, name)  # a loader may have replaced it, or its memory
            if type(buffer) is Tensor and not buffer.is_meta and not torch_private.is_under_transform():
                self._before_cast[name] = buffer.detach()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow every move and cast, then fill the buffers again: `half` and `to_empty` lose their values."""
        self._before_move()
        kept = {name: buffer for name, buffer in self._buffers.items() if self._is_kept(name)}
        unset = [name for name, parameter in self.named_parameters(recurse=False) if parameter.is_meta]

        def move(tensor: Tensor) -> Tensor:
            try:
                return fn(tensor)
            except NotImplementedError:  # `to` cannot leave the meta device, but these buffers need no values from it
                if not (tensor.is_meta and any(tensor is buffer for buffer in kept.values())):
                    raise
                return fn(torch.empty_like(tensor, device="cpu"))

        super()._apply(move if kept else fn, recurse)
        for name in unset:
            self.get_parameter(name).data.zero_()
        for name in [name for name, buffer in kept.items() if self._buffers[name] is not buffer]:
            self._fill(name, getattr(self, name))
        return self

    def _fill(self, name: str, like: Tensor) -> None:
        if name in self._before_cast:
            self._register_frozen(name, self._before_cast[name], like)
        else:
            self._place(name, like)

    def _leave_meta(self) -> None:
        """A meta model is becoming real by having its tensors assigned. No checkpoint holds the constants."""
        for name in filter(self._is_kept, list(self._buffers)):
            if (buffer := getattr(self, name)).is_meta:
                self._fill(name, torch.empty(0, dtype=buffer.dtype, device="cpu"))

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

    def _reset_unloaded(self) -> None:
        """transformers leaves raw memory where its checkpoint has no value."""
        for name in self._unfilled:
            if getattr(tensor := getattr(self, name), INITIALISED, False):
                continue
            if name in self._before_cast:
                self._fill(name, tensor)
            else:
                tensor.detach().zero_()
        self._unfilled = ()
