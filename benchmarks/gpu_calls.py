"""The Python time of a GPU call, with the launch itself stubbed, so that no GPU is needed: this checkout's CUDA back
end against another checkout's Triton one.

git worktree add ../before COMMIT
python -m benchmarks.gpu_calls ../before
"""

import argparse
import functools
import importlib
import itertools
import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch

from benchmarks import timing
from benchmarks.checkouts import use_checkout

FORWARD = ("", ", a new length each call", ", lengths", ", learned centres", ", kaldi")
CASES = (*(f"forward{kind}" for kind in FORWARD), "step, waveform", "step, centres")


class IdleDevice:
    arch, multiprocessors, shared_limit = 89, 128, 99 * 1024

    def launch(self, *_: Any) -> None:
        pass


@functools.cache
def stub_launches(backend: str) -> None:
    """CPU tensors pass for a GPU's, and the first GPU back end passes its probe."""
    importlib.import_module("melfront.kernels.dispatch")._is_on_gpu = lambda wave: True
    importlib.import_module("melfront.kernels.probe")._try_kernel = lambda *_: ""
    if backend == "cuda":
        device = IdleDevice()
        importlib.import_module("melfront.kernels.cuda.device").device_for = lambda tensor: device
        return
    os.environ["TRITON_INTERPRET"] = "1"  # melfront then lets CPU tensors through
    importlib.import_module("triton.runtime.interpreter").InterpretedFunction.run = lambda *_, **options: None


@functools.cache
def _call(case: str, backend: str) -> Callable[[], Any]:
    import melfront

    stub_launches(backend)
    make = functools.partial(melfront.MFCC.preset, "kaldi") if "kaldi" in case else melfront.MFCC
    layer = make(sample_rate=16000, learnable="centres" in case)
    wave = torch.zeros(2, 1600, requires_grad="waveform" in case)  # so short that torch's own ops are all overhead
    assert layer.explain_backend(wave).backend == backend
    lengths = torch.tensor([1600, 900]) if "lengths" in case else None
    if "new length" in case:
        waves = itertools.cycle([torch.zeros(2, 6000)[:, :samples] for samples in range(1000, 6000)])
        return lambda: layer(next(waves))
    if case.startswith("forward"):
        return functools.partial(layer.requires_grad_(False), wave, lengths)
    wanted, grad = [wave] if wave.requires_grad else list(layer.parameters()), torch.zeros_like(layer(wave))
    return lambda: torch.autograd.grad(layer(wave), wanted, grad)


def _seconds(case: str, backend: str) -> float:
    return timing.seconds(_call(case, backend), 100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, help="the folder that holds the other melfront/")
    roots = {"cuda": Path(__file__).resolve().parents[1], "triton": parser.parse_args().other.resolve()}
    spawn, rows = multiprocessing.get_context("spawn"), []
    trees = {backend: ProcessPoolExecutor(1, spawn, use_checkout, (root,)) for backend, root in roots.items()}
    with trees["cuda"], trees["triton"]:
        for case in CASES:
            times = [[tree.submit(_seconds, case, name).result() for name, tree in trees.items()] for _ in range(40)]
            rows.append((case, *(1e6 * min(column) for column in zip(*times))))
    print(timing.table(["µs", "CUDA, here", "Triton, there"], rows))
    print(timing.targets((f"{case}: time over the other's", ours / theirs, "<= 0.5") for case, ours, theirs in rows))


if __name__ == "__main__":
    main()
