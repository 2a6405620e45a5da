"""The back ends, and how an op describes its kernel on one. Importing this loads no compiler."""

import functools
import importlib
import importlib.machinery
import importlib.util
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from melfront.kernels.cuda import device as devices
from melfront.kernels.failures import KernelUnavailable


class Kernel(NamedTuple):
    """One op's code on one back end.

    `code` is a module's name, so that its compiler is imported only when it is needed, or else a class. It has:

        forward(inputs, plan) -> a new contiguous tensor
        backward(grad, inputs, plan, wanted) -> {name: gradient} for the names in `wanted`

    The inputs have passed their `check`, and may have any strides. `forward` can get empty tensors, but `grad` is never
    empty. Both raise `KernelUnavailable` if their compiler fails.
    """

    code: Any
    fields: tuple[str, ...]  # the plan's fields that it understands; "log.floor" names one of a nested plan
    gradients: tuple[str, ...] = ()  # the inputs whose gradients `backward` gives; the definition gives any others
    dtypes: tuple[torch.dtype, ...] = (torch.float32,)  # of the first input
    why_not: Callable[[Any, Any], str] | None = None  # why it declines a plan and the op's sizes, or ""
    repeatable: bool = True  # whether its results repeat bit for bit


def unknown_settings(plan: Any, understood: tuple[str, ...], prefix: str = "") -> Iterator[str]:
    """Each field that is not understood and differs from its default, as "name=value"."""
    for name, value in zip(plan._fields, plan):
        if hasattr(value, "_fields"):
            yield from unknown_settings(value, understood, f"{prefix}{name}.")
        elif prefix + name not in understood and (name, value) not in plan._field_defaults.items():
            yield f"{name}={value!r}"


@functools.cache
def load(code: Any, backend: str) -> Any:
    """What a kernel's `code` names."""
    try:
        return importlib.import_module(code) if isinstance(code, str) else code
    except Exception as error:  # a mismatched NumPy or LLVM raises more than ImportError
        title = BACKENDS[backend].title
        raise KernelUnavailable(f"{title} failed to import: {type(error).__name__}: {error}") from error


def _why_missing(package: str, part: str, advice: str) -> str:
    """Looks for a part of a package and imports neither, as a user's own script may have the package's name."""
    try:
        found = importlib.util.find_spec(package)
    except ValueError:  # a stand-in in sys.modules
        found = None
    if found is None:
        return advice
    if found.submodule_search_locations is None:
        return f"{found.origin} hides the package {package!r}; rename that file"
    return "" if importlib.machinery.PathFinder.find_spec(part, list(found.submodule_search_locations)) else advice


def _why_no_numba() -> str:
    is_off = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
    return "NUMBA_DISABLE_JIT is set, and the kernel exists only as compiled code" if is_off else ""


def _why_no_cuda() -> str:
    if torch.version.hip is not None:
        return "this torch is built for AMD, and the CUDA kernel needs NVIDIA"
    return _why_missing("cuda", "bindings", 'cuda-bindings is not installed; the "cuda" extra brings it')


def _why_no_triton() -> str:
    return _why_missing("triton", "language", "Triton is not installed")


def _cuda_reads(tensor: Tensor) -> bool:
    # A compiled graph checks the device when its op runs.
    return tensor.is_cuda or torch.compiler.is_compiling() or devices.device_for(tensor) is not None


def _triton_reads(tensor: Tensor) -> bool:
    return tensor.is_cuda or (tensor.is_cpu and os.environ.get("TRITON_INTERPRET") == "1")


class Backend(NamedTuple):
    title: str
    on_gpu: bool
    why_absent: Callable[[], str]  # why this process cannot use it, or ""
    reads: Callable[[Tensor], bool]  # whether a tensor lies where its kernels run
    needs: str  # that place, in words


BACKENDS = {  # "auto" tries them in this order
    "numba": Backend("Numba", False, _why_no_numba, lambda tensor: tensor.is_cpu, "runs on the CPU"),
    "cuda": Backend("CUDA", True, _why_no_cuda, _cuda_reads, "needs an NVIDIA GPU"),
    "triton": Backend("Triton", True, _why_no_triton, _triton_reads, "needs a GPU or TRITON_INTERPRET=1"),
}
NAMES = ("auto", "portable", *BACKENDS)
