"""Compile the CUDA kernels for GPUs that need not be here. Target: under 10 s for a case's first training step.

python -m benchmarks.cuda_binaries [--arch 89] [--case speech]
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch

import melfront

# The most shared memory that each architecture gives a block.
SHARED_KB = {75: 64, 80: 163, 86: 99, 89: 99, 90: 227, 100: 227, 120: 99}
CASES: dict[str, Callable[..., torch.nn.Module]] = {
    "speech": partial(melfront.MFCC, 16000, 13, 40, 512, 512, 160),
    "asr": partial(melfront.MFCC, 16000, 40, 80, 400, 400, 160),
    "music": partial(melfront.MFCC, 22050, 20, 128, 2048, 2048, 512),
    "whisper": partial(melfront.LogMel.preset, "whisper"),
    "kaldi": partial(melfront.LogMel.preset, "kaldi", n_mels=80),
    "largest": partial(melfront.MFCC, 44100, 40, 512, 4096, 4096, 1024, top_db=80),
}


class Binary(NamedTuple):
    kernel: str
    cubin: bytes
    shared_bytes: int


class Recorder:
    """A device that runs nothing."""

    multiprocessors = 1

    def __init__(self, arch: int) -> None:
        self.arch, self.shared_limit = arch, 1024 * SHARED_KB[arch]
        self.binaries: list[Binary] = []

    def launch(self, cubin: bytes, name: str, grid: Any, block: Any, arguments: Any, shared_bytes: int = 0) -> None:
        self.binaries.append(Binary(name, cubin, shared_bytes))


def binaries(case: str, arch: int) -> list[Binary]:
    """What one step launches, with the gradients of the waveform and the centres."""
    recorder, layer = Recorder(arch), CASES[case](learnable=True, backend="cuda")
    with mock.patch("melfront.kernels.cuda.device.device_for", lambda tensor: recorder):
        layer(torch.zeros(1, 8000, requires_grad=True)).sum().backward()
    return recorder.binaries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", nargs="+", type=int, choices=SHARED_KB, default=[89])
    parser.add_argument("--case", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args()
    print("| Architecture | Case | Binaries | Seconds |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as os.environ["MELFRONT_CACHE_DIR"]:
        for arch in given.arch:
            for case in given.case:
                start = time.perf_counter()
                count = len({binary.cubin for binary in binaries(case, arch)})
                print(f"| sm_{arch} | {case} | {count} | {time.perf_counter() - start:.1f} |", flush=True)


if __name__ == "__main__":
    main()
