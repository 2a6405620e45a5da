"""How much of `extract` on a GPU cannot be spread over the cores, by CPU time. It needs Linux and 1.5 GB of disk.

python -m benchmarks.gpu_extract [--hours 5] [--seconds 15] [--device cuda]

A stand-in takes the GPU's place: the layers queue their launches, but copies and kernels cost nothing. What cannot
overlap is the feeder, and the run's own process, which lists the items and keeps the journal. With --device, real GPUs
are timed against the CPU instead, by the clock.
"""

import argparse
import contextlib
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import soundfile
import torch
from torch import Tensor

import melfront
from benchmarks.gpu_calls import stub_launches
from benchmarks.timing import Result, machine, set_threads, targets
from melfront.corpus.workers import available_cores

# The feeder's CPU seconds so far: all of them, and those spent in the device's place.
_feeder_seconds = multiprocessing.RawArray("d", 2)


class InstantGpu:
    device = torch.device("cpu")

    def __init__(self, index: int) -> None:
        _feeder_seconds[:] = 0, 0

    def pinned(self, memory: Tensor) -> Any:
        return contextlib.nullcontext()

    def start(self, source: Tensor, compute: Callable[[Tensor], Tensor], target: Tensor) -> Callable[[], None]:
        compute(source)
        before = time.thread_time()
        target.zero_()
        _feeder_seconds[:] = time.process_time(), _feeder_seconds[1] + time.thread_time() - before
        return lambda: None


def _corpus(folder: Path, suffix: str, hours: float, seconds: float) -> Path:
    """Noise of 16 bits at 16 kHz, in files of a half to one and a half times that length."""
    folder.mkdir()
    random = np.random.default_rng(0)
    noise = random.integers(-3000, 3000, round(24000 * seconds), np.int16)
    for index in range(max(round(3600 * hours / seconds), 2)):
        soundfile.write(folder / f"{index}.{suffix}", noise[: random.integers(len(noise) // 3, len(noise))], 16000)
    return folder


def _seconds(audio: Path, device: str) -> np.ndarray:
    """Of one run: on the clock, of this process's CPU, and of its children's."""

    def now() -> np.ndarray:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return np.array([time.perf_counter(), time.process_time(), children.ru_utime + children.ru_stime])

    with tempfile.TemporaryDirectory() as out:
        start = now()
        assert not melfront.extract(audio, out, device=device, jobs=max(available_cores(), 2)).failures
        return now() - start


def with_stand_in(corpora: dict[str, Path]) -> Iterator[Result]:
    on_cpu = {name: min(_seconds(audio, "cpu")[1:].sum() for _ in range(2)) for name, audio in corpora.items()}
    stub_launches("cuda")
    melfront.MFCC(16000)(torch.zeros(2, 1600, dtype=torch.int16), torch.tensor([1600, 900]))  # compile, then fork
    with mock.patch("melfront.corpus.gpu.Gpu", InstantGpu), mock.patch("torch.cuda.device_count", lambda: 1):
        for name, audio in corpora.items():
            runs = []
            for _ in range(3):
                _, own, children = _seconds(audio, "cuda")
                feeder, device = _feeder_seconds
                runs.append((own + children - device, own, feeder - device))
            total, own, feeder = map(float, min(runs))
            yield f"{name}: CPU seconds of a CPU run", float(on_cpu[name]), ""
            yield f"{name}: CPU seconds of a run with the stand-in", total, ""
            yield f"{name}: the feeder, % of that", 100 * feeder / total, "<= 5"
            yield f"{name}: the run's own process, % of that", 100 * own / total, ""
            yield f"{name}: both, % of that", 100 * (feeder + own) / total, "<= 5"
            yield f"{name}: both, % of a CPU run", 100 * (feeder + own) / float(on_cpu[name]), "<= 5"


def on_real_gpus(corpora: dict[str, Path], device: str) -> Iterator[Result]:
    for name, audio in corpora.items():
        cpu, gpu = (float(min(_seconds(audio, where)[0] for _ in range(2))) for where in ("cpu", device))
        yield f"{name}: seconds on the CPU", cpu, ""
        yield f"{name}: seconds on {device}, start-up included", gpu, ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--hours", type=float, default=5, help="of audio in each corpus")
    parser.add_argument("--seconds", type=float, default=15, help="of a file, on average")
    parser.add_argument("--device", help="real GPUs, such as cuda or cuda:all")
    given = parser.parse_args()
    set_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        corpora = {kind: _corpus(Path(scratch, kind), kind, given.hours, given.seconds) for kind in ("wav", "flac")}
        rows = list(on_real_gpus(corpora, given.device) if given.device else with_stand_in(corpora))
    print(machine(), targets(rows), sep="\n\n")


if __name__ == "__main__":
    main()
