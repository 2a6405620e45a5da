"""Running one compiled function on several threads at once.

torch's OpenMP threads spin for a while after each op, and a second pool would fight them for the cores. So
the kernel borrows those same threads. GNU OpenMP cannot be used after a fork; there, and where torch was
built on another runtime, plain threads serve.
"""

import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@functools.cache
def _openmp_parallel() -> Callable[..., None] | None:
    try:
        library = os.path.join(sys.modules["torch"].__path__[0], "lib", "libtorch_cpu.so")
        parallel = ctypes.CDLL(library).GOMP_parallel  # resolves to the runtime that torch is linked with
    except (OSError, AttributeError):
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return parallel


def are_pooled() -> bool:
    """Whether threads stand ready. If not, each `run` starts its own."""
    return not _forked and _openmp_parallel() is not None


def run(worker: Any, job: int, threads: int) -> None:
    """Call the C function `worker(job)` on up to `threads` threads, and wait for them all."""
    if threads == 1:
        worker(job)
    elif not _forked and (parallel := _openmp_parallel()):
        parallel(worker, job, threads, 0)
    else:
        helpers = [threading.Thread(target=worker, args=(job,)) for _ in range(threads - 1)]
        try:
            for helper in helpers:
                helper.start()
            worker(job)
        finally:  # the helpers write to the caller's memory, so even an interrupt waits for them
            for helper in helpers:
                if helper.is_alive():
                    helper.join()
