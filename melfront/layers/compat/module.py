"""What a layer does where nn.Module lets other code reach in: assignment, calls under torch.fx, saving and loading."""

import inspect
from typing import Any

from torch import Tensor, nn
from torch.fx import Proxy
from typing_extensions import Self

from melfront import torch_private
from melfront.layers.compat import checkpoints, old_pickles
from melfront.layers.compat.adapter import gives_lengths
from melfront.layers.compat.constants import INITIALISED, ConstantKeeper

_DERIVED = ("config", "plan", "n_features", "n_bins")


def record_call(layer: nn.Module, method: str, /, *args: Any, **kwargs: Any) -> Any:
    """Add a call of this method to the graph of the first proxy among the arguments.

    torch.fx must see a layer as one node, as it sees torch's own: a layer branches on shapes, and a proxy has none.
    A graph cannot name its root, so a layer that may be one has a property `_fx_root`.
    """
    tracer: Any = next(value for value in (*args, *kwargs.values()) if isinstance(value, Proxy)).tracer
    path = tracer.path_of_module(layer) or "_fx_root"
    if method == "forward":
        return tracer.create_proxy("call_module", path, args, kwargs)
    return tracer.create_proxy("call_method", method, (tracer.create_proxy("get_attr", path, (), {}), *args), kwargs)


def layers_inside(module: Any, kind: type) -> list[Any]:
    """The layers of this kind in a wrapper, or the layer itself. peft's wrapper holds the original and its copies."""
    return [one for one in module.modules() if isinstance(one, kind)] if isinstance(module, nn.Module) else []


def _check_replacement(name: str, old: nn.Module, new: Any, kind: Any) -> None:
    """A front-end's plan follows from its stages, so only a stage's like, or a wrapper of one, can stand in."""
    if {one.config for one in layers_inside(new, kind)} != {layers_inside(old, kind)[0].config}:
        raise AttributeError(f"{name} cannot be replaced: build a new front-end, or use melfront.Pipeline")
    _, *arguments = inspect.signature(kind.forward).parameters
    try:
        inspect.signature(new.forward).bind(*arguments)
    except TypeError:
        raise AttributeError(f"a wrapper of {name} must take that stage's arguments: {', '.join(arguments)}") from None


class CompatibleModule(ConstantKeeper):
    __jit_ignored_attributes__ = [*ConstantKeeper.__jit_ignored_attributes__, "config", "_stage_kinds"]
    __jit_unused_properties__ = ["_fx_root"]
    _version = 1  # of the checkpoint format; torch saves it in a state_dict's metadata
    config: Any

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.config = config
        self._stage_kinds: dict[str, type[nn.Module]] = {}  # of a front-end's own stages, by their attributes
        self._pickle_version = old_pickles.VERSION
        self._option_names = list(config.options())

    def __dir__(self) -> list[str]:
        """TorchScript finds the exported methods here. It must not compile `forward_with_lengths`, and so `forward`,
        for a module that is being traced, or for a user's subclass whose `forward` may take no lengths."""
        is_hidden = torch_private.is_tracing_module() or not gives_lengths(self)
        return [name for name in super().__dir__() if not (is_hidden and name == "forward_with_lengths")]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(args[0] if args else next(iter(kwargs.values()), None), Proxy):
            return record_call(self, "forward", *args, **kwargs)
        if self._exact_constants:
            self.restore_constants()
        return super().__call__(*args, **kwargs)

    @property
    def _fx_root(self) -> Self:
        return self

    def _use_backend(self, backend: str) -> None:
        """Called before `backend` is assigned, and raises if it cannot serve."""
        raise NotImplementedError

    def __setattr__(self, name: str, value: Any) -> None:
        """An assignment takes effect or is refused. It is never ignored."""
        if self._is_constant(name) and not torch_private.is_replica(self):
            self._replace_constant(name, value)
            return
        if name[0] != "_" and "_option_names" in self.__dict__:
            self._check_assignment(name, value)
        if isinstance(value, Tensor) and getattr(getattr(self, name, None), "is_meta", False) and not value.is_meta:
            self._unfilled += (name,)
        super().__setattr__(name, value)
        if name == INITIALISED:
            self._reset_unloaded()

    def _check_assignment(self, name: str, value: Any) -> None:
        if name == "backend":
            self._use_backend(value)
        elif name in self._stage_kinds:
            _check_replacement(name, getattr(self, name), value, self._stage_kinds[name])
        elif name in self._before_cast and isinstance(value, nn.Parameter):
            raise AttributeError("a frozen bank cannot learn: load its state_dict into one with learnable=True")
        elif name == "offsets" and not getattr(self, "learnable", True) and name not in self._before_cast:
            raise AttributeError("a fixed layer has no offsets: build it with learnable=True, or use load_state_dict")
        elif self._would_be_ignored(name, value):
            raise AttributeError(
                f"{type(self).__name__}.{name} cannot be changed, as its constants and its plan follow from the "
                "options: build a new layer"
            )

    def _would_be_ignored(self, name: str, value: Any) -> bool:
        """Whether this is a new value for an option, or for what follows from the options."""
        if (name not in self._option_names and name not in _DERIVED) or self._is_constant(name):
            return False
        if name in self.__dict__ or name == "config":
            return isinstance(value, Tensor) or bool(value != getattr(self, name))
        if name in _DERIVED or isinstance(value, nn.Module) or not is_ours(type(self)):
            return False  # a subclass may use the name for something else
        return isinstance(value, Tensor) or bool((value or None) != (self.config.options()[name] or None))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(old_pickles.upgraded_layer(type(self), state))

    def __prepare_scriptable__(self) -> Self:
        self.restore_constants()
        return self

    def _save_to_state_dict(self, *arguments: Any) -> None:
        self.restore_constants()
        super()._save_to_state_dict(*arguments)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        if local_metadata.get("version", 1) > self._version:
            raise ValueError(f"checkpoint version {local_metadata['version']} is too new: upgrade melfront")
        if is_assigning := local_metadata.get("assign_to_params_buffers", False):
            self._leave_meta()
        self.restore_constants()
        self._before_loading(state_dict, prefix)
        checkpoints.accept_torchaudio_constants(self, state_dict, prefix)
        checkpoints.keep_missing_parameters(self, state_dict, prefix, is_assigning)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)
        self._unfilled = ()

    def _before_loading(self, state_dict: dict[str, Tensor], prefix: str) -> None:
        """For a layer that takes more from a checkpoint than the keys that it has."""


def is_ours(kind: type) -> bool:
    return kind.__module__.startswith("melfront.")


def shallow_copy(layer: nn.Module, **attributes: Any) -> Any:
    """A layer that shares this one's tensors, stages and hooks, and so follows it through training and moves."""
    twin: Any = object.__new__(type(layer))
    vars(twin).update(vars(layer), **attributes)
    if vars(twin).get("_op_key"):  # the twin has another plan
        twin.keep_op(True)
    return twin
