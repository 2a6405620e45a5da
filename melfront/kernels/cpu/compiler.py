"""Compiling with Numba, once a machine."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from melfront.kernels.cpu.records import STAGE
from melfront.kernels.cpu.vector import target_features

_OPTIONS = {"error_model": "numpy", "_nrt": False}
_compiled: dict[str, Any] = {}  # also keeps the machine code alive

# Numba optimises a helper again in every caller, so helpers stay small and stages call each other by address.
helper: Any = register_jitable(forceinline=True, **_OPTIONS)


@functools.cache
def _fingerprint() -> str:
    """Numba's cache watches one file, but a function here is built from the whole folder."""
    digest = hashlib.sha256(f"{numba.config.CPU_NAME} {target_features()}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def compiled(function: Callable[..., None], signature: Any = STAGE) -> Any:
    """A C function, known by its name. Each name has its own cache files, so processes cannot mix entries up."""
    name = function.__name__
    if name not in _compiled:
        function.__qualname__ = f"{name}_{_fingerprint()}"
        try:
            result = numba.cfunc(signature, cache=True, **_OPTIONS)(function)
        except Exception:  # nowhere to write, a full disk, or a damaged entry: all of them only cost time
            result = numba.cfunc(signature, **_OPTIONS)(function)
        _compiled.setdefault(name, result)
    return _compiled[name]
