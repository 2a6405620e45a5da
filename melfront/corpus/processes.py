"""Workers on this machine, and the processes that feed its GPUs."""

import contextlib
import gc
import multiprocessing
import os
import signal
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Listener, wait
from typing import Any

import torch

from melfront.corpus import gpu
from melfront.corpus.batches import module_of
from melfront.corpus.devices import local_address
from melfront.corpus.feeder import Feeder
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


def _start_method() -> str:
    """A process that has used CUDA never forks: the child would inherit a driver without its threads."""
    return "spawn" if torch.cuda.is_initialized() else _START_METHOD


def _starting(method: str) -> contextlib.AbstractContextManager[None]:
    return _garbage_frozen() if method == "fork" else _main_hidden()


def can_have_children() -> bool:
    """A worker of another pool may have none."""
    return not multiprocessing.current_process().daemon


def usable_processes(jobs: int) -> int:
    if not can_have_children():
        return 1
    return min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs


def _feed(name: str, config: str, open_gpu: Callable[[int], gpu.Gpu], index: int, report: Any) -> None:
    """A feeder process. It reports why it cannot start, or "" once it listens."""
    _start_worker()
    try:
        feeder = Feeder(module_of(config), open_gpu(index))
        key = multiprocessing.current_process().authkey
        listener = Listener(local_address(name), backlog=1024, authkey=key)
    except Exception as error:
        report.send(f"{error}".partition("\n")[0] or type(error).__name__)
        return
    report.send("")
    feeder.listen(listener)


class Feeders:
    """A process for each GPU. They outlive a worker's crash, and this process itself never touches a GPU."""

    def __init__(self, config: str, indices: list[int]) -> None:
        self.names = tuple(uuid.uuid4().hex for _ in indices)
        self._processes: list[Any] = []
        try:
            self._start(config, indices, method := _start_method())
        except ValueError:
            if method != "fork":
                raise
            self._start(config, indices, "spawn")  # even torch.cuda.is_available() spoils CUDA for a forked child

    def _start(self, config: str, indices: list[int], method: str) -> None:
        context: Any = multiprocessing.get_context(method)
        reports = []
        try:
            for name, index in zip(self.names, indices):
                report, theirs = context.Pipe(duplex=False)
                feeder = context.Process(target=_feed, args=(name, config, gpu.Gpu, index, theirs), daemon=True)
                with theirs, _starting(method):
                    feeder.start()
                self._processes.append(feeder)
                reports.append(report)
            for index, report in zip(indices, reports):
                cause = "its process died as it started"
                with report, contextlib.suppress(EOFError):
                    cause = report.recv()
                if cause:
                    raise ValueError(f"device='cuda:{index}' cannot be used: {cause}")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        while self._processes:
            (feeder := self._processes.pop()).kill()
            feeder.join()


class Processes:
    def __init__(self, settings: Settings, jobs: int) -> None:
        self._settings, self._jobs = settings, jobs
        self._start()

    def _start(self) -> None:
        self._method = _start_method()
        self._pool = ProcessPoolExecutor(self._jobs, multiprocessing.get_context(self._method), _start_worker)
        try:
            with _starting(self._method):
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
            with contextlib.nullcontext() if self._method == "fork" else _main_hidden():
                return self._pool.submit(process, self._settings, items)
        except BrokenProcessPool:
            self._pool.shutdown()
            self._start()
            return self.submit(items)

    def outcome(self, done: Future) -> Outcome | None:
        return None if isinstance(done.exception(), BrokenProcessPool) else done.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
