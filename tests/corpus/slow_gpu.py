"""A stand-in for a GPU whose copies happen late, so that memory which is reused or read too soon gives wrong values."""

import contextlib
import json
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import soundfile
import torch

import melfront
from tests.helpers import max_error

LOG = "MELFRONT_TEST_GPU_LOG"  # a variable, which a spawned process gets too


class SlowGpu:
    device = torch.device("cpu")

    def __init__(self, index):
        self.index, self.random, self.locked = index, random.Random(index), []
        self.uploads, self.kernels, self.downloads = (ThreadPoolExecutor(1) for _ in range(3))
        self.note(event="open", is_forked=b"spawn_main" not in Path("/proc/self/cmdline").read_bytes())

    def note(self, **facts):
        with open(os.environ[LOG], "a") as file:
            file.write(json.dumps({"gpu": self.index, "pid": os.getpid(), **facts}) + "\n")

    @contextlib.contextmanager
    def pinned(self, memory):
        self.note(event="pin")
        self.locked.append(span := range(memory.data_ptr(), memory.data_ptr() + memory.nbytes))
        try:
            yield
        finally:
            self.locked.remove(span)

    def pause(self):
        time.sleep(self.random.uniform(0, 0.004))

    def start(self, source, compute, target):
        assert all(any(one.data_ptr() in span for span in self.locked) for one in (source, target) if one.numel())
        batch = compute.args[0]
        self.note(event="batch", bytes=source.nbytes, **batch._asdict())

        def upload():
            self.pause()
            samples, lengths = batch.unpack(uploaded := source.clone())
            samples[torch.arange(batch.width) >= lengths[:, None]] = 32767 if batch.is_int16 else torch.nan
            return uploaded

        def download():
            features = computed.result()
            target.fill_(torch.nan)
            self.pause()
            target.copy_(features)

        uploaded = self.uploads.submit(upload)
        computed = self.kernels.submit(lambda: compute(uploaded.result()))
        return self.downloads.submit(download).result


def events(kind):
    lines = Path(os.environ[LOG]).read_text().splitlines()
    return [one for one in map(json.loads, lines) if one["event"] == kind]


def write_clips(folder, lengths, rate=16000, suffix="wav", subtype="PCM_16"):
    """Different noise in each file. It gives the samples by id, which are exact in 16 bits."""
    folder.mkdir(exist_ok=True)
    waves = {}
    for index, length in enumerate(lengths):
        values = np.random.default_rng([index, rate]).integers(-9000, 9000, length, np.int16)
        name = f"{rate}-{subtype}-{suffix}-{index}"
        soundfile.write(folder / f"{name}.{suffix}", values / 32768 if subtype == "FLOAT" else values, rate, subtype)
        waves[name] = torch.from_numpy(values / 32768)
    return waves


def assert_stored(folder, expected, tolerance=1e-3):
    """Each item once, with these features."""
    stored = list(melfront.FeatureDataset(folder))
    assert sorted(name for name, _ in stored) == sorted(expected)
    for name, features in stored:
        assert features.shape == expected[name].shape, name
        assert not features.numel() or max_error(features, expected[name]) < tolerance, name
