"""A GPU's feeder, which runs the workers' batches on it.

Workers decode, pack and write. The feeder only queues copies and kernels on memory that it shares with them, so its
work grows with the number of batches, and not with the items or the samples. It alone has a CUDA context.
"""

import contextlib
import functools
import multiprocessing
import threading
from multiprocessing.connection import Listener
from typing import Any

import torch
from torch import Tensor, nn

from melfront.corpus.batches import is_out_of_memory
from melfront.corpus.gpu import Gpu
from melfront.corpus.resampling import RateChange, from_front_end
from melfront.corpus.slots import Batch, receive_memory
from melfront.layers.resample import Resample

_MOST_ON_DEVICE = 3  # batches: one being uploaded, one being computed, and one being downloaded


class Feeder:
    def __init__(self, module: nn.Module, gpu: Gpu) -> None:
        self._gpu, self._chain = gpu, module
        self._module = from_front_end(module).to(gpu.device).eval()
        self._resamplers = functools.lru_cache(maxsize=8)(self._new_resamplers)
        self._room, self._queueing = threading.Semaphore(_MOST_ON_DEVICE), threading.Lock()

    def listen(self, listener: Listener) -> None:
        """Serve every worker that connects, for ever."""
        while True:
            with contextlib.suppress(EOFError, ConnectionError, multiprocessing.AuthenticationError):
                self.attach(listener.accept())

    def attach(self, connection: Any) -> None:
        """Serve one worker on a thread, until it closes the connection or dies."""
        threading.Thread(target=self._serve, args=(connection,), daemon=True).start()

    def _serve(self, connection: Any) -> None:
        with connection, contextlib.suppress(EOFError, ConnectionError), torch.no_grad():
            memory = receive_memory(connection)
            with self._gpu.pinned(memory):
                while True:
                    connection.send(self._run(connection.recv(), memory))

    def _run(self, batch: Batch, memory: Tensor) -> Exception | None:
        """None once the features are in the batch's slot. A MemoryError asks for smaller batches."""
        try:
            source, target = batch.inputs(memory), batch.features(memory)
            with self._room:
                with self._queueing:
                    wait = self._gpu.start(source, functools.partial(self._compute, batch), target)
                wait()
        except Exception as error:
            return MemoryError() if is_out_of_memory(error) else OSError(f"{self._gpu.device} has failed: {error}")
        return None

    def _new_resamplers(self, rate: int) -> list[Resample]:
        return RateChange(self._chain, rate).layers_on(self._gpu.device)

    def _compute(self, batch: Batch, inputs: Tensor) -> Tensor:
        lengths: Tensor | None
        samples, lengths = batch.unpack(inputs)
        for layer in self._resamplers(batch.rate):
            samples, lengths = layer.forward_with_lengths(samples, lengths)
        return self._module(samples, lengths)[:, :, : batch.frames].transpose(1, 2)
