"""Every private name of torch that melfront uses, each with what happens if a release of torch drops it.

Beside these, the layers extend what every subclass of nn.Module inherits: `_buffers`, `_modules`, `_apply` and the two
state_dict methods. Without those no layer can be built, which the first test shows.
"""

from collections.abc import Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

T = TypeVar("T")

_transforms_active: Any = getattr(torch._C, "_are_functorch_transforms_active", lambda: False)
_mode_count: Any = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)
_profiler_enabled: Any = getattr(torch.autograd, "_profiler_enabled", lambda: False)
_is_tracing: Any = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)
_graph_task: Any = getattr(torch._C, "_current_graph_task_id", lambda: -1)
_is_legacy_batched: Any = getattr(getattr(torch._C, "_functorch", None), "is_legacy_batchedtensor", lambda tensor: True)
_PLAIN_TYPES = {Tensor, nn.Parameter, type(None)}
_GLOBAL_HOOKS = [
    getattr(nn.modules.module, f"_global_{kind}_hooks", {})
    for kind in ("forward", "forward_pre", "backward", "backward_pre")
]
_raw_stream: Any = getattr(
    torch._C, "_cuda_getCurrentRawStream", lambda index: torch.cuda.current_stream(index).cuda_stream
)


def constant_under_compile(function: T) -> T:
    """torch.compiler.assume_constant_result, without the two seconds that it takes to import Dynamo.
    If the mark is ignored, torch.compile breaks its graph at the function."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def is_under_transform() -> bool:
    """Whether vmap, grad or another of torch.func is running. If gone, those need backend="portable"."""
    return _transforms_active()


def needs_plain_ops() -> bool:
    """Whether torch.func is running, or forward-mode derivatives are being taken. If gone, those need
    backend="portable"."""
    return _transforms_active() or getattr(forward_ad, "_current_level", -1) >= 0


def is_observed(tensors: Iterable[object]) -> bool:
    """Whether anything but autograd needs to see an op: a compiler, a tracer, a transform, a dispatch mode, the
    profiler or a tensor subclass. If the count of modes is gone, every call goes through the dispatcher, which is right
    and slower; if the profiler's switch, profiles do not name the op."""
    if torch.compiler.is_compiling() or _is_tracing() or _mode_count() > 0 or _profiler_enabled():
        return True
    if _transforms_active() or getattr(forward_ad, "_current_level", -1) >= 0:
        return True
    return not _PLAIN_TYPES.issuperset(map(type, tensors))


def needs_dispatcher(grad: Tensor) -> bool:
    """Whether a gradient stands for several, as under `is_grads_batched`, or is one of torch's zero tensors,
    which have no memory until the dispatcher gives them some. If gone, every backward pass goes through the
    dispatcher, which is right and slower."""
    return _is_legacy_batched(grad) or grad.data_ptr() == 0


def has_own_dispatch(tensor: Tensor) -> bool:
    """Whether a subclass implements torch's ops itself, as fake and distributed tensors do."""
    return type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__


def pinned(value: Any) -> Any:
    """Under torch.compile: a number, or nested tuples of them, as plain constants that the graph is guarded on. If
    gone, a model that is compiled with dynamic=True needs backend="portable"."""
    if isinstance(value, tuple):
        return tuple([pinned(item) for item in value])
    return torch.fx.experimental.symbolic_shapes.guard_scalar(value) if isinstance(value, (int, float)) else value


def is_in_backward() -> bool:
    """Whether a backward pass is running on this thread. If gone, a GPU's first call must not be made inside one."""
    return _graph_task() != -1


def current_stream(device_index: int) -> int:
    """The handle of torch's current CUDA stream. If gone, the public way serves, and takes some microseconds more."""
    return _raw_stream(device_index)


def is_hooked(module: nn.Module) -> bool:
    """Whether calling a module does more than its class's `forward`. If gone, it counts as hooked, so a front-end runs
    its stages as modules, which is right and slower."""
    own = module.__dict__
    try:
        if own["_forward_hooks"] or own["_forward_pre_hooks"] or own["_backward_hooks"] or own["_backward_pre_hooks"]:
            return True
    except KeyError:
        return True
    # accelerate replaces the method, and later puts it back.
    return "forward" in own and getattr(own["forward"], "__func__", None) is not type(module).forward


def has_global_hooks() -> bool:
    """Whether a hook is registered for all modules. If gone, such hooks miss a front-end's stages."""
    return any(_GLOBAL_HOOKS)


def is_replica(module: nn.Module) -> bool:
    """Whether nn.DataParallel made this copy. If gone, each of its calls compares the constants, which waits."""
    return module.__dict__.get("_is_replica", False)


def is_tracing_module() -> bool:
    """Whether torch.jit.trace is at work on a module, which it prepares before it starts to record. If gone, a layer
    that is scripted alone has no `forward_with_lengths`."""
    return getattr(torch.jit._trace, "_trace_module_map", {}) is not None
