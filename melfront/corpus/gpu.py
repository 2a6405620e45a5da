"""A GPU's copies and streams. All of a run's calls to torch.cuda's memory, streams and events are here."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from melfront.messages import warn


class Gpu:
    """Uploads and downloads have a stream each, so they overlap with the kernels, which run on the default stream."""

    def __init__(self, index: int) -> None:
        self.device = torch.device("cuda", index)
        with torch.cuda.device(self.device):
            torch.zeros(1, device=self.device).cpu()
            self._uploads, self._downloads = torch.cuda.Stream(), torch.cuda.Stream()

    @contextlib.contextmanager
    def pinned(self, memory: Tensor) -> Iterator[None]:
        """Lock memory in place, so that the GPU copies it with no help from the CPU. `pin_memory` would give a copy,
        which no other process can see."""
        runtime: Any = torch.cuda.cudart()
        with torch.cuda.device(self.device):
            status = int(runtime.cudaHostRegister(memory.data_ptr(), memory.nbytes, 0))
            if status:
                with contextlib.suppress(RuntimeError):  # the next launch reports that error too, and so clears it
                    torch.ones(1, device=self.device)
                warn(f"memory cannot be pinned for {self.device} (CUDA error {status}), so copies are slower")
            try:
                yield
            finally:
                if not status:
                    runtime.cudaHostUnregister(memory.data_ptr())

    def start(self, source: Tensor, compute: Callable[[Tensor], Tensor], target: Tensor) -> Callable[[], None]:
        """Queue `target[:] = compute(source)`, for two host tensors that may overlap, and return a function that waits
        for it. If this raises, the GPU has finished with both tensors."""
        with torch.cuda.device(self.device):
            kernels, held = torch.cuda.current_stream(), []
            try:
                with torch.cuda.stream(self._uploads):
                    held.append(source.to(self.device, non_blocking=True))
                kernels.wait_stream(self._uploads)
                held.append(compute(held[0]).contiguous())  # only a contiguous tensor is copied without a temporary
                self._downloads.wait_stream(kernels)
                with torch.cuda.stream(self._downloads):
                    target.copy_(held[1], non_blocking=True)
                done = torch.cuda.Event(blocking=True)  # the thread that waits for it sleeps, where it would spin
                done.record(self._downloads)
            except BaseException:
                torch.cuda.synchronize()
                raise

        def wait() -> None:
            done.synchronize()
            held.clear()  # any earlier, and torch could hand out their memory while another stream reads it

        return wait
