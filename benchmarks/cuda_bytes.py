"""Counts from the real sm_89 binaries, which gpusim runs on the CPU; it must be on PYTHONPATH. Nothing is timed.

python -m benchmarks.cuda_bytes [stages] [packing]

stages: the bytes that each stage's kernels move, over the least possible. Target: 1.5 or less.
packing: what a block of the front-end's kernel spends before its first tile, most of it on packing the filters.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import melfront
from benchmarks import timing
from melfront.kernels.cuda import distance, rows
from melfront.portable.distance import Weights

_SECTOR_BYTES = 32
_SCALING = {"variance": True, "unbiased": False, "eps": 1e-10, "eps_mode": "floor"}


class Stage(NamedTuple):
    forward: Callable[[Tensor], Tensor]
    backward: Callable[[Tensor, Tensor], Any]  # of the output's gradient and the features
    reads: tuple[int, int] = (1, 0)  # how many tensors of the features' size each pass has to read
    frames: int = 1001


def _stage(forward: Any, adjoint: Any, reads: tuple[int, int] = (1, 0), frames: int = 1001, **options: Any) -> Stage:
    options["counts"] = None
    return Stage(partial(forward, **options), partial(adjoint, **options), reads, frames)


def _pcen(learned: bool) -> Stage:
    settings, offsets = torch.tensor([0.98, 0.5, 0.025, 2.0]).view(4, 1, 1), torch.zeros(4, 8) if learned else None
    options = {"settings": settings, "offsets": offsets, "reach": 6.0, "input_gain": 1.0, "eps": 1e-6}
    return _stage(rows.pcen, partial(rows.pcen_adjoint, need_learned=learned), (1, 1), **options)


def _distance(convergence: float) -> Stage:
    def inputs(features: Tensor) -> tuple[Any, ...]:
        return [distance.Scale(features, features + 1, 0, 1, 0)], None, Weights(1, 0, 1, 0, convergence, 0, 1e-5)

    def backward(grad: Tensor, features: Tensor) -> Any:
        return distance.distance_adjoint(grad, *inputs(features), [True, False])

    return Stage(lambda features: distance.distance(*inputs(features)), backward, (2, 2))


def _stages() -> dict[str, Stage]:
    cmvn = partial(_stage, rows.cmvn, rows.cmvn_adjoint, (1, 1), **_SCALING)
    stack = partial(_stage, rows.stack_frames, rows.stack_frames_adjoint, by_row=False)
    padding = {"fixed": 1024, "multiple": 1, "slack": 0, "fill": 0.0, "fill_batch": False}
    return {
        "CMVN, per item": cmvn(),
        "CMVN, fixed": _stage(rows.fixed_cmvn, rows.fixed_cmvn_adjoint, mean=torch.zeros(8), std=torch.ones(8)),
        "CMVN, window of 300": cmvn(window=300, min_window=100),
        "CMVN, window of 300, 6001 frames": cmvn(6001, window=300, min_window=100),
        "Deltas": _stage(rows.deltas, rows.deltas_adjoint, order=2, window=2, repeat_once=False),
        "PCEN": _pcen(learned=False),
        "PCEN, learnable": _pcen(learned=True),
        "StackFrames(2)": stack(size=2, stride=2, left=0, slack=0, replicate=False),
        "StackFrames(7, 6)": stack(size=7, stride=6, left=3, slack=5, replicate=True),
        "PadFrames(1024)": _stage(rows.pad_frames, rows.pad_frames_adjoint, **padding),
        "Loss": _distance(convergence=0),
        "Loss with convergence": _distance(convergence=1),
    }


def _counted(call: Callable[[], Any]) -> tuple[Any, list[Any]]:
    import gpusim

    with gpusim.cuda_on("sm_89") as launches:
        return call(), launches


def _total(launches: list[Any], *counts: str) -> int:
    return sum(launch.counts[count] for launch in launches for count in counts)


def stages() -> str:
    """The least is to read each input once and write each result once. "Memory" counts a sector once in each launch,
    as a perfect cache would. "Requested" counts it each time that a warp asks for it, as if there were no cache."""
    found = []
    for name, stage in _stages().items():
        features = torch.rand(2, 8, stage.frames)
        output, forward = _counted(partial(stage.forward, features))
        _, backward = _counted(partial(stage.backward, torch.randn_like(output), features))
        least = [output.nbytes + features.nbytes * tensors for tensors in (stage.reads[0], stage.reads[1] + 1)]
        passes = list(zip((forward, backward), least))
        memory = [_total(launches, "dram_read_bytes", "dram_written_bytes") / size for launches, size in passes]
        asked = [_SECTOR_BYTES * _total(launches, "load_sectors", "store_sectors") / size for launches, size in passes]
        found.append((name, *(f"{ahead:.2f} / {back:.2f}" for ahead, back in (memory, asked))))
    return timing.table(["Bytes over the least, forward / backward", "Memory", "Requested"], found)


def packing() -> str:
    """Items of one tile each, in two batch sizes: the difference gives a tile's work, and the rest is the set-up."""
    found = []
    for n_fft, n_mels in [(512, 40), (400, 80), (2048, 128), (2048, 320)]:
        layer = melfront.LogMel(22050, n_mels, n_fft=n_fft, win_length=n_fft, hop_length=n_fft // 4, backend="cuda")
        few, many = (_counted(partial(layer, torch.randn(items, 7 * n_fft // 4)))[1] for items in (6, 12))
        tile = (_total(many, "instructions") - _total(few, "instructions")) / 6
        set_up = (_total(few, "instructions") - 6 * tile) / few[0].grid[0]
        found.append((f"{n_mels} bands, `n_fft` {n_fft}", 4 * n_mels * (n_fft // 2 + 1) / 1000, set_up / tile))
    return timing.table(["Filters", "kB that a block reads", "Set-up, in tiles' worth of instructions"], found)


if __name__ == "__main__":
    for section in (stages, packing):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            print(section())
