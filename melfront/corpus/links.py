"""How a worker reaches its GPU's feeder.

A run on one machine has a feeder process for each GPU. A worker that the run did not start, as on a cluster, has a
feeder in its own process, which its threads share.
"""

import contextlib
import functools
import multiprocessing
import threading
from collections.abc import Iterator
from multiprocessing.connection import Client
from typing import Any

from melfront.corpus import gpu
from melfront.corpus.batches import Batcher, module_of
from melfront.corpus.devices import claim, claim_gpu, local_address
from melfront.corpus.feeder import Feeder
from melfront.corpus.gpu_batches import GpuBatcher

_thread = threading.local()  # `link` is the thread's idle batcher, with what it was made for
_connecting = threading.Lock()


@functools.cache
def _own_gpu(device: str) -> gpu.Gpu:
    return gpu.Gpu(claim_gpu(device))


@functools.lru_cache(maxsize=1)
def _own_feeder(config: str, device: str) -> Feeder:
    return Feeder(module_of(config), _own_gpu(device))


def _connect(config: str, device: str, feeders: tuple[str, ...]) -> Any:
    if feeders:
        try:
            return Client(local_address(feeders[claim(feeders)]), authkey=multiprocessing.current_process().authkey)
        except (EOFError, ConnectionError, FileNotFoundError):
            raise ConnectionError("the process that feeds the GPU has died") from None
    ours, theirs = multiprocessing.Pipe()
    with _connecting:
        _own_feeder(config, device).attach(theirs)
    return ours


@contextlib.contextmanager
def gpu_batcher(config: str, device: str, feeders: tuple[str, ...], host: Batcher) -> Iterator[GpuBatcher]:
    """The thread's own. It is kept for the next shard, since pinning memory is slow, unless an error interrupts it."""
    purpose, batcher = vars(_thread).pop("link", (None, None))
    if purpose != (config, device, feeders):
        if batcher:
            batcher.close()
        batcher = GpuBatcher(_connect(config, device, feeders), host)
    try:
        yield batcher
    except BaseException:
        batcher.close()
        raise
    _thread.link = (config, device, feeders), batcher
