"""The only code that calls the CUDA driver. Others look `device_for` up here at each call, so that an emulator can
take its place."""

import array
import functools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melfront import torch_private
from melfront.kernels.failures import KernelUnavailable

Argument = Tensor | np.generic | None
_FREE_SHARED_BYTES = 48 * 1024  # a kernel must opt in to more


def _checked(call: str, status: Any, result: Any = None) -> Any:
    if status == 0:
        return result
    kind = torch.OutOfMemoryError if status.name == "CUDA_ERROR_OUT_OF_MEMORY" else RuntimeError
    raise kind(f"the CUDA driver's {call} gave {status.name}")


def _slot(argument: Argument) -> int:
    """An argument in 8 bytes. The driver reads as many as the parameter has, from the low end."""
    if argument is None:
        return 0
    return int.from_bytes(argument.tobytes(), "little") if isinstance(argument, np.generic) else argument.data_ptr()


class Device:
    """One GPU, in the primary context that torch uses too."""

    def __init__(self, index: int) -> None:
        try:
            from cuda.bindings import driver

            started = driver.cuInit(0)  # the first call loads the library
        except Exception as error:  # which one, depends on the release of the bindings
            raise KernelUnavailable(f"the CUDA driver could not be loaded: {type(error).__name__}: {error}") from error
        _checked("cuInit", *started)
        self._driver, self._index, self._lock = driver, index, threading.Lock()
        handle = self._call("cuDeviceGet", index)

        def attribute(name: str) -> int:
            which = getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
            return self._call("cuDeviceGetAttribute", which, handle)

        self.arch = 10 * attribute("COMPUTE_CAPABILITY_MAJOR") + attribute("COMPUTE_CAPABILITY_MINOR")
        self.multiprocessors = attribute("MULTIPROCESSOR_COUNT")
        self.shared_limit = attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")
        self._context = self._call("cuDevicePrimaryCtxRetain", handle)
        # Nothing is ever unloaded, as a captured graph may hold it.
        self._modules: dict[bytes, Any] = {}
        self._functions: dict[tuple[bytes, str, int], Any] = {}

    def _call(self, name: str, *arguments: Any) -> Any:
        return _checked(name, *getattr(self._driver, name)(*arguments))

    def _load(self, cubin: bytes, name: str, shared_bytes: int) -> Any:
        with self._lock:
            if cubin not in self._modules:
                self._modules[cubin] = self._call("cuModuleLoadData", cubin)
            function = self._call("cuModuleGetFunction", self._modules[cubin], name.encode())
            if shared_bytes > _FREE_SHARED_BYTES:
                most = self._driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
                self._call("cuFuncSetAttribute", function, most, shared_bytes)
            self._functions[cubin, name, shared_bytes] = function
            return function

    def launch(
        self,
        cubin: bytes,
        name: str,
        grid: tuple[int, int, int],
        block: tuple[int, int, int],
        arguments: Sequence[Argument],
        shared_bytes: int = 0,
    ) -> None:
        """Queues a kernel on torch's current stream. The driver copies the arguments before it returns."""
        values = array.array("Q", map(_slot, arguments))
        first, count = values.buffer_info()
        addresses = array.array("Q", range(first, first + 8 * count, 8))
        stream = torch_private.current_stream(self._index)
        # A new thread has no current context, and torch's current device may be another.
        self._call("cuCtxPushCurrent", self._context)
        try:
            function = self._functions.get((cubin, name, shared_bytes))
            if function is None:
                function = self._load(cubin, name, shared_bytes)
            self._call("cuLaunchKernel", function, *grid, *block, shared_bytes, stream, addresses.buffer_info()[0], 0)
        finally:
            self._call("cuCtxPopCurrent")


_device_at = functools.cache(Device)


def device_for(tensor: Tensor) -> Device | None:
    """The CUDA device that holds a tensor, or None."""
    return _device_at(tensor.get_device()) if tensor.is_cuda else None
