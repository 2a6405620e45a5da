"""Compiling with Numba, once a machine."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from melfront.kernels.cpu.vector import target_features

_OPTIONS = {"error_model": "numpy", "_nrt": False}
_compiled: dict[str, Any] = {}  # also keeps the machine code alive

helper: Any = register_jitable(forceinline=True, **_OPTIONS)


@functools.cache
def _fingerprint() -> str:
    """Numba's cache watches one file, but a function here is built from the whole folder."""
    digest = hashlib.sha256(f"{numba.config.CPU_NAME} {target_features()}".encode())
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def compile_function(function: Callable[..., None], signature: Any, name: str) -> Any:
    """A C function. Each name has cache files of its own, so that processes cannot mix up their entries."""
    if name not in _compiled:
        function.__qualname__ = f"{name}_{_fingerprint()}"
        try:
            compiled = numba.cfunc(signature, cache=True, **_OPTIONS)(function)
        except Exception:  # nowhere to write, a full disk, or a damaged entry: all of them only cost time
            compiled = numba.cfunc(signature, **_OPTIONS)(function)
        _compiled.setdefault(name, compiled)
    return _compiled[name]
