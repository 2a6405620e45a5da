"""A stand-in for NVRTC and the GPU: g++ builds the same source with host_shim.h, and a launch is one process.

A launch's file holds 64-bit words (blocks, threads, shared bytes, how many arguments; then for each its value, its
tensor's size in bytes or 0, and the first argument that is the same tensor), and then the tensors' bytes.
"""

import ctypes
import hashlib
import os
import re
import subprocess
from pathlib import Path

import numpy as np
import torch

from melfront.kernels.cuda import compiler

SHIM = Path(__file__).with_name("host_shim.h").read_text()
# "undefined" includes misaligned vector loads and signed overflow.
SANITIZERS = ("-fsanitize=address,undefined", "-fno-sanitize-recover=all")


def extent(argument):
    """The bytes from a tensor's first element to its last."""
    if not isinstance(argument, torch.Tensor) or argument.numel() == 0:
        return 0
    last = sum((size - 1) * stride for size, stride in zip(argument.shape, argument.stride()))
    return (last + 1) * argument.element_size()


def value(argument):
    if isinstance(argument, np.generic):
        return int.from_bytes(argument.tobytes(), "little")
    return 0 if argument is None else argument.data_ptr()


def kernels_of(source, files):
    """Those of the file itself, and of the headers that it names."""
    texts = [files[name] for name in (source, *re.findall(r'#include "(.+)"', files[source]))]
    return re.findall(r"\) (melfront_\w+)\(", "".join(texts))


class HostDevice:
    arch = 0
    multiprocessors = 1  # so that a block takes several tiles

    def __init__(self, folder, shared_limit=64 * 1024, sanitizers=SANITIZERS):
        self.folder, self.shared_limit, self.sanitizers, self.launched = folder, shared_limit, sanitizers, []

    def cubin(self, source, headers, arch):
        """The executable's path stands for the binary."""
        files = {**compiler.sources(), **headers, "intrinsics.cuh": SHIM}
        place = self.folder / hashlib.sha256(repr((source, headers, self.sanitizers)).encode()).hexdigest()[:16]
        if not (place / "main").exists():
            place.mkdir(exist_ok=True)
            choices = "".join(
                f'if (!strcmp(argv[1], "{name}")) host::kernel = [] {{ host::call({name}); }};\n'
                for name in kernels_of(source, files)
            )
            files["main.cpp"] = (
                f'#include "{source}"\nint main(int, char** argv) {{{choices} return host::run(argv[2]); }}'
            )
            for name, text in files.items():
                (place / name).write_text(text)
            flags = ["-std=c++17", "-w", "-g1", "-pthread", *self.sanitizers]
            built = subprocess.run(["g++", *flags, "main.cpp", "-o", "main"], cwd=place, capture_output=True, text=True)
            assert built.returncode == 0, built.stderr[:3000]
        return os.fsencode(place / "main")

    def launch(self, cubin, name, grid, block, arguments, shared_bytes=0):
        assert grid[1:] == block[1:] == (1, 1)
        assert 0 < grid[0] < 2**31
        assert 0 < block[0] <= 1024
        assert shared_bytes <= self.shared_limit
        self.launched.append(name)
        places = [(value(argument), extent(argument)) for argument in arguments]
        words = [grid[0], block[0], shared_bytes, len(places)]
        words += [word for place in places for word in (*place, places.index(place))]
        head, path = np.array(words, np.uint64).tobytes(), self.folder / "launch"
        path.write_bytes(head + b"".join(ctypes.string_at(*place) for place in places if place[1]))

        environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
        ran = subprocess.run([cubin, name, path], capture_output=True, text=True, timeout=300, env=environment)
        assert ran.returncode == 0, ran.stderr[:3000]
        data = path.read_bytes()[len(head) :]
        for address, size in (place for place in places if place[1]):
            ctypes.memmove(address, data, size)
            data = data[size:]
