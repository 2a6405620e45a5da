"""Compiling with Numba, once a machine."""

import contextlib
import ctypes
import functools
import hashlib
import inspect
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec

import llvmlite
import numba
from numba.core import caching, compiler_lock, registry, serialize
from numba.extending import register_jitable

from melfront.deleting import Stored, by_name, write_whole
from melfront.kernels.cpu.records import ENTRY, STAGE_CONTEXT, Job, Step, Tile
from melfront.kernels.cpu.vector import integer, target_features
from melfront.kernels.failures import KernelUnavailable

_Own = ParamSpec("_Own")
_DIGEST_BYTES = hashlib.sha256().digest_size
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


class _CheckedFile:
    """Takes the place of Numba's index and data files, whose damage it does not notice: LLVM then crashes the process.

    One file holds a digest and then the entry. The digest also covers what the entry was built for, so a file that is
    damaged, stale or another function's is never read as code, and the next compilation replaces it.
    """

    def __init__(self, folder: str, stem: str, source_stamp: object) -> None:
        self._folder, self._stem = Path(folder), stem
        self._origin = f"{stem} {source_stamp} {numba.__version__} {llvmlite.__version__}"

    def _name(self, key: object) -> str:
        return f"{self._stem}.{hashlib.sha256(repr(key).encode()).hexdigest()[:8]}.nbc"

    def _digest(self, key: object, entry: bytes) -> bytes:
        return hashlib.sha256(f"{self._origin} {key!r}".encode() + entry).digest()

    def load(self, key: object) -> Any:
        content = (self._folder / self._name(key)).read_bytes()
        digest, entry = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if digest != self._digest(key, entry):
            raise ValueError("the cached function is damaged or stale")
        return pickle.loads(entry)

    def save(self, key: object, data: object) -> None:
        entry = serialize.dumps(data)
        write_whole(Stored(self._folder, self._name(key), by_name), self._digest(key, entry) + entry)


def _cache_of(function: Callable[..., None]) -> Any:
    """Numba still chooses the folder, and turns compiled code into an entry and back."""
    cache: Any = caching.FunctionCache(function)
    stem, stamp = cache._impl.filename_base, cache._impl.locator.get_source_stamp()
    cache._cache_file = _CheckedFile(cache.cache_path, stem, stamp)
    return cache


def _obtain(function: Callable[..., None], signature: Any) -> Compiled:
    # No entry, a damaged one, another Numba, nowhere to write, a full disk: each of them only costs time.
    with contextlib.suppress(Exception), compiler_lock.global_compiler_lock:
        # Numba's public way first imports all of its library, which takes most of a second.
        result = _cache_of(function)._load_overload(signature, registry.cpu_target.target_context)
        return _linked(result, signature, was_cached=True)
    wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": _is_stage(signature)}
    jitted: Any = numba.njit(signature, **wrappers, **_OPTIONS)(function)
    result = jitted.overloads[signature.args]
    with contextlib.suppress(Exception), compiler_lock.global_compiler_lock:
        _cache_of(function).save_overload(signature, result)
    return _linked(result, signature, was_cached=False)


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


@functools.cache
def c_function(function: Callable[[int], None]) -> Any:
    """A function of a job's address, compiled, in the form that Python and OpenMP can call."""
    return ctypes.CFUNCTYPE(None, ctypes.c_int64)(compiled(function, ENTRY))


def step(stage: Callable[Concatenate[Job, Tile, Any, _Own], None], *args: _Own.args, **kwargs: _Own.kwargs) -> Step:
    """A call of `stage`, with the integers that it takes after the job, the tile and the work area."""
    arguments = inspect.signature(stage).bind(*STAGE_CONTEXT, *args, **kwargs).args[len(STAGE_CONTEXT) :]
    return Step(compiled(stage, numba.void(*STAGE_CONTEXT, *[integer] * len(arguments))), arguments)
