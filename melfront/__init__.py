"""A fast, exact, differentiable MFCC front-end for PyTorch.

The public names are listed in __init__.pyi. Each loads on first use, so that importing the package costs nothing and
the command starts at once.
"""

import ast
import importlib
import pkgutil
from typing import Any

import melfront.kernels.cpu.threads  # noqa: F401 (it must see every fork from here on)

__version__ = "0.2.0"


def _read_exports() -> dict[str, str]:
    """Each name that the stub imports, and the module that it comes from."""
    stub = ast.parse(pkgutil.get_data(__name__, "__init__.pyi"))
    return {alias.name: line.module for line in stub.body if isinstance(line, ast.ImportFrom) for alias in line.names}


_HOMES = _read_exports()
__all__ = [name for name, home in _HOMES.items() if home != __name__]  # `import *` leaves out the subpackages


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'melfront' has no attribute {name!r}")
    if _HOMES[name] == __name__:
        return importlib.import_module(f"melfront.{name}")
    value = globals()[name] = getattr(importlib.import_module(_HOMES[name]), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
