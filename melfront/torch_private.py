"""Every private name of torch that melfront uses, each with what happens if a release of torch drops it.

Beside these, the layers extend what every subclass of nn.Module inherits: `_buffers`, `_modules`, `_apply` and the two
state_dict methods. Without those no layer can be built, which the first test shows.
"""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

T = TypeVar("T")

_transforms_active: Any = getattr(torch._C, "_are_functorch_transforms_active", lambda: False)
_mode_count: Any = getattr(torch._C, "_len_torch_dispatch_stack", lambda: 1)
_profiler_enabled: Any = getattr(torch.autograd, "_profiler_enabled", lambda: False)
_graph_task: Any = getattr(torch._C, "_current_graph_task_id", lambda: -1)
_is_legacy_batched: Any = getattr(getattr(torch._C, "_functorch", None), "is_legacy_batchedtensor", lambda tensor: True)
_FAKE_TENSOR: Any = getattr(getattr(torch, "_subclasses", None), "FakeTensor", ())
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


def is_batched_gradient(grad: Tensor) -> bool:
    """Whether a gradient stands for several, as under `is_grads_batched`. If gone, every backward pass goes through
    the dispatcher, which is right and slower."""
    return _is_legacy_batched(grad)


def is_in_forward_mode() -> bool:
    """Whether forward-mode derivatives are being taken. If gone, those need backend="portable"."""
    return getattr(forward_ad, "_current_level", -1) >= 0


def is_dispatch_watched() -> bool:
    """Whether a dispatch mode or the profiler is on. If the first is gone, every call goes through the dispatcher,
    which is right and slower; if the second, profiles do not name the op."""
    return _mode_count() > 0 or _profiler_enabled()


def is_in_backward() -> bool:
    """Whether a backward pass is running on this thread. If gone, a GPU's first call must not be made inside one."""
    return _graph_task() != -1


def is_fake(tensor: Tensor) -> bool:
    """Whether a tensor has a shape and no values. If gone, fake GPU tensors are probed, fail, and warn."""
    return isinstance(tensor, _FAKE_TENSOR)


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


def write_count(tensor: Tensor) -> int:
    """How often a tensor was written in place. If gone, a frozen bank takes new values from loaders only."""
    return 0 if tensor.is_inference() else getattr(tensor, "_version", 0)
