"""What every layer shares: settings that stay as they were built, constants, and the ways in which it is stored."""

from typing import Any

from torch import Tensor, nn
from torch.fx import Proxy

from melfront.layers.constants import ConstantKeeper, exact
from melfront.layers.fx import record_call
from melfront.layers.old_pickles import upgraded

__all__ = ["Layer", "exact"]
_DERIVED = ("config", "plan", "n_features", "n_bins")


class Layer(ConstantKeeper):
    __jit_ignored_attributes__ = ["config", "_masters", "_unfilled"]
    __jit_unused_properties__ = ["_itself"]
    _version = 1  # of the checkpoint format; torch saves it in a state_dict's metadata
    config: Any

    def __init__(self, config: Any) -> None:
        super().__init__()
        self.config = config
        self._option_names = list(config.options())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if isinstance(args[0] if args else next(iter(kwargs.values()), None), Proxy):
            return record_call(self, "forward", *args, **kwargs)
        if self._masters:
            self.restore_constants()
        return super().__call__(*args, **kwargs)

    @property
    def _itself(self) -> "Layer":
        """The path of this layer in a graph whose root it is."""
        return self

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and self._would_be_ignored(name, value):
            raise AttributeError(
                f"{type(self).__name__}.{name} cannot be changed, as its constants and its plan follow from the "
                "options: build a new layer"
            )
        super().__setattr__(name, value)

    def _would_be_ignored(self, name: str, value: Any) -> bool:
        """Whether this is a new value for an option, or for what follows from the options."""
        options = self.__dict__.get("_option_names")
        if options is None or (name not in options and name not in _DERIVED) or self._is_constant(name):
            return False
        if name in self.__dict__ or name == "config":
            return isinstance(value, Tensor) or bool(value != getattr(self, name))
        if name in _DERIVED or isinstance(value, nn.Module) or not type(self).__module__.startswith("melfront."):
            return False  # a subclass may use the name for something else
        return isinstance(value, Tensor) or bool((value or None) != (self.config.options()[name] or None))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(type(self), state))

    def __prepare_scriptable__(self) -> "Layer":
        self.restore_constants()
        return self

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *rest: Any) -> None:
        if local_metadata.get("version", 1) > self._version:
            raise ValueError(f"checkpoint version {local_metadata['version']} is too new: upgrade melfront")
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *rest)
