"""torch.fx sees a layer as one node, as it sees torch's own: a layer branches on shapes, and a proxy has none."""

from typing import Any

from torch import nn
from torch.fx import Proxy


def record_call(layer: nn.Module, method: str, /, *args: Any, **kwargs: Any) -> Any:
    """Add a call of this method to the graph of the first proxy among the arguments.

    A graph cannot name its root, so a layer that may be one has a property `_itself`.
    """
    tracer: Any = next(value for value in (*args, *kwargs.values()) if isinstance(value, Proxy)).tracer
    path = tracer.path_of_module(layer) or "_itself"
    if method == "forward":
        return tracer.create_proxy("call_module", path, args, kwargs)
    return tracer.create_proxy("call_method", method, (tracer.create_proxy("get_attr", path, (), {}), *args), kwargs)
