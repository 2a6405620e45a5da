"""From a corpus to a batch: padding, opening large corpora, and what DataLoader workers cost in each epoch.

python -m benchmarks.datasets [padding] [opening] [workers]

It needs Linux. ITEMS=1000,2000 in the environment sets the sizes for `opening`.
"""

import ctypes
import gc
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

import melfront
from benchmarks.timing import Result, run_sections

RATE, BUDGET = 16000, 3_200_000
TEXT = "the quick brown fox jumps over the lazy dog and then says as much again to fill the line"
CORPORA: dict[str, Callable[[int], np.ndarray]] = {  # so many lengths, in samples
    "even, 1 to 35 s": lambda count: np.random.default_rng(0).integers(RATE, 35 * RATE, count),
    "log-normal about 5 s": lambda count: np.random.default_rng(0).lognormal(np.log(5 * RATE), 0.7, count).astype(int),
    "even, 0.3 to 1 s": lambda count: np.random.default_rng(0).integers(3 * RATE // 10, RATE, count),
}


def padding_share(lengths: np.ndarray, batches: Iterable[list[int]]) -> float:
    """Of all the samples in the padded batches."""
    return 1 - lengths.sum() / sum(len(batch) * lengths[batch].max() for batch in batches)


def padding() -> Iterator[Result]:
    for name, make in CORPORA.items():
        lengths = make(100_000)
        batches = list(melfront.LengthBatches(lengths, BUDGET))
        at_random = np.array_split(np.arange(len(lengths)), len(batches))
        yield f"{name}: padding, %", 100 * padding_share(lengths, batches), "<= 10"
        yield f"{name}: padding of as many random batches, %", 100 * padding_share(lengths, map(list, at_random)), ""
        yield f"{name}: the budget filled with audio, %", 100 * lengths.sum() / (BUDGET * len(batches)), ""


def _write_inputs(home: Path, count: int) -> None:
    """A manifest, and a feature folder's index. Opening reads neither audio nor matrices, so there are none. It does
    look for each row's audio, which is one empty file for all."""
    (home / "audio.flac").touch()
    record = {"format": "melfront-features", "version": 3, "file_format": "npy", "channel": None, "config": {}}
    (home / "melfront.json").write_text(json.dumps(record))
    with (home / "index.tsv").open("w") as index, (home / "manifest.csv").open("w") as manifest:
        index.write("id\tsource\tframes\tcolumns\tfile\tstart\tlabels\n")
        manifest.write("id,path,duration,speaker,text\n")
        for number, samples in enumerate(CORPORA["even, 1 to 35 s"](count).tolist()):
            speaker = f"{number // 200:05d}"
            name = f"{speaker}/{number:08d}"
            labels = f'"{{""speaker"": ""{speaker}"", ""text"": ""{TEXT}""}}"'
            index.write(f"{name}\t{home}/{name}.flac\t{samples // 160}\t80\t{name}.npy\t0\t{labels}\n")
            manifest.write(f"{name},{home}/audio.flac,{samples / RATE},{speaker},{TEXT}\n")


def _private_mb() -> float:
    """The memory that this process has written, and shares with no other."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return int(re.findall(r"Private_Dirty:\s+(\d+)", Path("/proc/self/smaps_rollup").read_text())[0]) / 1024


def _copied_by_a_worker(dataset: Any) -> float:
    def look_up(_: object) -> float:
        before = _private_mb()
        for position in range(0, len(dataset), 10):  # several rows of every page
            dataset.labels(position)
        return _private_mb() - before

    return next(iter(DataLoader([0], collate_fn=look_up, num_workers=1, multiprocessing_context="fork")))  # type: ignore[arg-type]


def _opened(what: str, kind: Any, path: Path, budget: int) -> Iterator[Result]:
    before, start = _private_mb(), time.perf_counter()
    dataset = kind(path)
    lengths, opened = dataset.lengths, time.perf_counter()
    next(iter(melfront.LengthBatches(lengths, budget)))
    batched = time.perf_counter()
    yield f"{what}: open, with lengths, s", opened - start, ""
    yield f"{what}: then the first batch's indices, s", batched - opened, ""
    yield f"{what}: memory, MB", _private_mb() - before, ""
    yield f"{what}: of that, copied by a worker, MB", _copied_by_a_worker(dataset), "<= 10"


def opening() -> Iterator[Result]:
    for count in map(int, os.environ.get("ITEMS", "100000,1000000").split(",")):
        with tempfile.TemporaryDirectory() as folder:
            _write_inputs(home := Path(folder), count)
            yield from _opened(f"FeatureDataset of {count:,}", melfront.FeatureDataset, home, BUDGET // 160)
            yield from _opened(f"AudioDataset of {count:,}", melfront.AudioDataset, home / "manifest.csv", BUDGET)


def print_epoch_seconds() -> None:
    """In a fresh process that never calls the layer itself. An epoch is one short clip for each of two workers."""
    layer, wave = melfront.MFCC(RATE), torch.zeros(RATE)
    for work in [len, len] + [lambda _: layer(wave).shape[-1]] * 4:
        start = time.perf_counter()
        list(DataLoader([0, 1], collate_fn=work, num_workers=2, multiprocessing_context="fork"))  # type: ignore[arg-type]
        print(time.perf_counter() - start)


def workers() -> Iterator[Result]:
    melfront.MFCC(RATE)(torch.zeros(RATE))  # so that the kernel is in the cache on disk
    command = [sys.executable, "-c", "from benchmarks.datasets import print_epoch_seconds as run; run()"]
    _, bare, first, second, *later = map(float, subprocess.check_output(command).split())
    yield "an epoch whose workers call no layer, s", bare, ""
    yield "epoch 1, in which each worker loads the kernel, s", first, ""
    yield "epoch 2, before which the parent loads it, s", second, ""
    yield "a later epoch, s", min(later), ""
    yield "a later epoch over epoch 1", min(later) / first, "<= 0.25"


if __name__ == "__main__":
    run_sections(padding, opening, workers)
