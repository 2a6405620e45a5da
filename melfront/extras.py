"""Dependencies that only some functions need."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module that comes with an extra, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'this needs {error.name}, from melfront\'s "{extra}" extra: run pip install ".[{extra}]" in the clone',
            name=error.name,
        ) from None


def require_torchaudio(module: str) -> Any:
    """Import a module of torchaudio, or say why that failed. Built for another torch, it raises almost anything."""
    try:
        return importlib.import_module(f"torchaudio.{module}")
    except Exception as error:
        raise ImportError(
            f"this needs torchaudio, which failed to import ({type(error).__name__}: {error}). "
            "Install the torchaudio that was built for your torch; the rest of melfront works without it",
            name="torchaudio",
        ) from error
