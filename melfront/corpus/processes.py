"""Workers on this machine."""

import contextlib
import gc
import multiprocessing
import os
import signal
import sys
import threading
import types
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import wait

import torch

from melfront.corpus.items import Item
from melfront.corpus.shard import Outcome, Settings, process, warm_up

_START_METHOD = "fork" if sys.platform == "linux" else "spawn"  # a fork has torch and the kernel loaded
_MOST_ON_WINDOWS = 61  # it waits on 63 handles at a time, and the pool needs two


def _start_worker() -> None:
    def leave_with_parent() -> None:
        wait([multiprocessing.parent_process().sentinel])  # type: ignore[union-attr]
        os._exit(1)

    torch.set_num_threads(1)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=leave_with_parent, daemon=True).start()


@contextlib.contextmanager
def _garbage_frozen() -> Iterator[None]:
    """A forked worker must never collect what it inherits: an FFmpeg codec would wait for threads that it lacks."""
    was_frozen = gc.get_freeze_count()
    gc.freeze()
    try:
        yield
    finally:
        if not was_frozen:
            gc.unfreeze()


@contextlib.contextmanager
def _main_hidden() -> Iterator[None]:
    """A spawned worker would run the user's script again. It needs nothing of it, and the script may have no guard."""
    main, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def usable_processes(jobs: int) -> int:
    if multiprocessing.current_process().daemon:  # such as a worker of another pool, which may have no children
        return 1
    return min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs


class Processes:
    def __init__(self, settings: Settings, jobs: int) -> None:
        self._settings, self._jobs = settings, jobs
        self._start()

    def _start(self) -> None:
        self._pool = ProcessPoolExecutor(self._jobs, multiprocessing.get_context(_START_METHOD), _start_worker)
        try:
            with _garbage_frozen() if _START_METHOD == "fork" else _main_hidden():
                trials = [self._pool.submit(warm_up, self._settings) for _ in range(self._jobs)]
            for trial in trials:
                trial.result()
        except BaseException as error:
            self.close()
            if isinstance(error, BrokenProcessPool):
                raise OSError("the worker processes die before they read any audio: try fewer jobs, or one") from None
            raise

    def width(self) -> int:
        return self._jobs

    def submit(self, items: list[Item]) -> Future:
        try:
            with contextlib.nullcontext() if _START_METHOD == "fork" else _main_hidden():
                return self._pool.submit(process, self._settings, items)
        except BrokenProcessPool:
            self._pool.shutdown()
            self._start()
            return self.submit(items)

    def outcome(self, done: Future) -> Outcome | None:
        return None if isinstance(done.exception(), BrokenProcessPool) else done.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
