"""Workers on a dask cluster. dask itself runs a shard again if its worker is lost, unless it keeps killing them."""

import asyncio
import contextlib
import os
import time
from concurrent.futures import Future

from melfront.corpus.items import Item
from melfront.corpus.shard import Outcome, Settings, process
from melfront.extras import require
from melfront.messages import warn

_ANSWER_SECONDS = 15  # for the scheduler to accept a connection
_SILENT_SECONDS = 120  # after which a scheduler counts as lost
_IDLE_SECONDS = 900  # without a worker, after which the run stops; a queue or an adaptive cluster takes its time


class Cluster:
    def __init__(self, settings: Settings, address: str) -> None:
        distributed = require("distributed", "dask")
        self._settings, self._address, self._crash = settings, address, distributed.KilledWorker
        try:
            self._client = distributed.Client(address, set_as_default=False, timeout=_ANSWER_SECONDS)
        except (OSError, ValueError) as error:
            raise ValueError(f"cannot reach the scheduler at {address}: {error}") from None
        self._executor = self._client.get_executor(pure=False)
        self._idle_since: float | None = None

    def _lost(self) -> OSError:
        return ConnectionError(f"the scheduler at {self._address} was lost")

    def _threads(self) -> int:
        if self._client.status != "running":
            raise self._lost()
        try:
            return sum(self._client.nthreads(callback_timeout=_SILENT_SECONDS).values())
        except (Exception, asyncio.CancelledError):  # which one depends on how far the client has come in closing
            raise self._lost() from None

    def width(self) -> int:
        if threads := self._threads():
            self._idle_since = None
        elif self._idle_since is None:
            self._idle_since = time.monotonic()
            message = f"the scheduler at {self._address} has no workers: waiting up to {_IDLE_SECONDS} s for one"
            warn(message)
        elif time.monotonic() - self._idle_since > _IDLE_SECONDS:
            raise TimeoutError(f"the scheduler at {self._address} has had no workers for {_IDLE_SECONDS} s")
        return max(threads, 1)

    def submit(self, items: list[Item]) -> Future:
        try:
            return self._executor.submit(process, self._settings, items)
        except Exception:
            self._threads()
            raise

    def outcome(self, done: Future) -> Outcome | None:
        if not done.cancelled() and isinstance(done.exception(), self._crash):
            return None
        if done.cancelled() or done.exception():
            self._threads()
            cause = "it was cancelled" if done.cancelled() else repr(done.exception())
            raise OSError(f"the cluster could not run a task (have its machines this same melfront?): {cause}")
        outcome: Outcome = done.result()
        for index, (item, cause) in enumerate(outcome.failed):
            if "cannot be opened" in cause and os.access(item.source, os.R_OK):
                outcome.failed[index] = item, f"{cause}, on the worker; it must see the audio at the same path"
        return outcome

    def close(self) -> None:
        with contextlib.suppress(Exception):  # with the scheduler gone, there is nothing left to cancel
            if self._client.status == "running":
                self._executor.shutdown(wait=False)
        with contextlib.suppress(Exception):
            self._client.close(timeout=_ANSWER_SECONDS)
