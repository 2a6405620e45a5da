"""Compiling with Numba, once a machine."""

import contextlib
import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec

import numba
from numba.extending import register_jitable

from melfront.kernels.cpu.records import STAGE_CONTEXT, Job, Step, Tile
from melfront.kernels.cpu.vector import integer, target_features
from melfront.kernels.failures import KernelUnavailable

_Own = ParamSpec("_Own")
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

# Numba optimises a helper again in every caller, so helpers stay small and stages call each other by address.
helper: Any = register_jitable(forceinline=True, **_OPTIONS)


class Compiled(NamedTuple):
    address: int
    was_cached: bool
    owner: Any  # keeps the machine code alive


_compiled: dict[str, Compiled] = {}


@functools.cache
def _fingerprint(home: Path) -> str:
    """Numba's cache watches one file, but a function is built from this whole folder, and from its own `home`."""
    digest = hashlib.sha256(f"{vars(numba.config)['CPU_NAME']} {target_features()}".encode())
    folder = Path(__file__).parent
    for path in sorted({*folder.rglob("*.py"), folder.parent / "butterflies.py", *home.glob("*.py")}):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _is_stage(signature: Any) -> bool:
    return signature.args[: len(STAGE_CONTEXT)] == STAGE_CONTEXT


def _linked(result: Any, signature: Any, was_cached: bool) -> Compiled:
    name = result.fndesc.llvm_func_name if _is_stage(signature) else result.fndesc.llvm_cfunc_wrapper_name
    return Compiled(result.library.get_pointer_to_function(name), was_cached, result)


def _load(function: Callable[..., None], signature: Any) -> Compiled:
    """Straight from Numba's cache. Its public way first imports all of its library, which takes most of a second."""
    from numba.core import caching, compiler_lock, registry

    cache: Any = caching.FunctionCache(function)
    with compiler_lock.global_compiler_lock:
        return _linked(cache._load_overload(signature, registry.cpu_target.target_context), signature, True)


def _compile(function: Callable[..., None], signature: Any, cache: bool) -> Compiled:
    wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": _is_stage(signature)}
    jitted: Any = numba.njit(signature, cache=cache, **wrappers, **_OPTIONS)(function)
    return _linked(jitted.overloads[signature.args], signature, bool(jitted.stats.cache_hits))


def _obtain(function: Callable[..., None], signature: Any) -> Compiled:
    # No entry, a damaged one, another Numba, nowhere to write, a full disk: each of them only costs time.
    with contextlib.suppress(Exception):
        return _load(function, signature)
    with contextlib.suppress(Exception):
        return _compile(function, signature, cache=True)
    return _compile(function, signature, cache=False)


def compiled(function: Callable[..., None], signature: Any) -> int:
    """The address of a stage or, with another signature, of a C function. It is known by its name. Each name has its
    own cache files, so processes cannot mix entries up."""
    name = function.__name__
    if name not in _compiled:
        try:
            function.__qualname__ = f"{name}_{_fingerprint(Path(function.__code__.co_filename).parent)}"
            _compiled.setdefault(name, _obtain(function, signature))
        except Exception as error:  # a compiler can raise anything
            raise KernelUnavailable(f"Numba failed to compile {name}: {type(error).__name__}: {error}") from error
    return _compiled[name].address


def step(stage: Callable[Concatenate[Job, Tile, Any, _Own], None], *args: _Own.args, **kwargs: _Own.kwargs) -> Step:
    """A call of `stage`, with the integers that it takes after the job, the tile and the work area."""
    arguments = inspect.signature(stage).bind(*STAGE_CONTEXT, *args, **kwargs).args[len(STAGE_CONTEXT) :]
    return Step(compiled(stage, numba.void(*STAGE_CONTEXT, *[integer] * len(arguments))), arguments)
