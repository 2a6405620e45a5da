"""Compile exported code with driver.c for some target, run it, and compare it with the portable path."""

import copy
import functools
import importlib.util
import io
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import torch

import melfront

DRIVER = Path(__file__).with_name("driver.c")
STRICT = ["-Wall", "-Wextra", "-Werror"]
C99 = ["-std=c99", "-pedantic"]
SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
NATIVE = ["-march=native"] if platform.machine() == "x86_64" else []

# The command that compiles, and the one that runs the result.
TARGETS = {
    "quick": (["gcc", *C99, "-O0", *NATIVE], []),
    "sanitized": (["gcc", *C99, "-O0", *NATIVE, *SANITIZE], []),
    "gcc": (["gcc", "-O2", *NATIVE], []),
    "gcc baseline": (["gcc", *C99, "-O3"], []),
    "one lane": (["gcc", *C99, "-O1", "-DMELFRONT_NO_VECTORS"], []),
    "g++": (["g++", "-x", "c++", "-std=c++11", "-pedantic", "-O2", *NATIVE], []),
    "clang": (["clang", *C99, "-O2", *NATIVE], []),
    "clang++": (["clang++", "-x", "c++", "-O1"], []),
    "aarch64": (["aarch64-linux-gnu-gcc", "-O2", "-static"], ["qemu-aarch64"]),
    "wasm": ([sys.executable, "-m", "ziglang", "cc", "--target=wasm32-wasi", "-msimd128", "-O2"], []),
}


def require(*programs):
    for program in programs:
        if not shutil.which(program):
            pytest.skip(f"{program} is absent: scripts/c-tools installs it")


def run(command, **options):
    result = subprocess.run([str(part) for part in command], capture_output=True, timeout=600, **options)
    assert result.returncode == 0, result.stderr.decode()[:3000]
    return result.stdout


def _run_wasm(program, data):
    import wasmtime

    given, written = program.with_name("input"), program.with_name("output")
    given.write_bytes(data)
    store, system = wasmtime.Store(), wasmtime.WasiConfig()
    system.stdin_file, system.stdout_file = str(given), str(written)
    system.inherit_stderr()
    store.set_wasi(system)
    linker = wasmtime.Linker(store.engine)
    linker.define_wasi()
    linker.instantiate(store, wasmtime.Module.from_file(store.engine, str(program))).exports(store)["_start"](store)
    return written.read_bytes()


class Result(NamedTuple):
    """Each is (frames, rows)."""

    floats: np.ndarray
    integers: np.ndarray
    before_flush: np.ndarray | None = None
    streamed: np.ndarray | None = None


def build(folder, target, *files):
    """Compile a program, and return a function from its input to its output."""
    compiler, emulator = TARGETS[target]
    require(compiler[0], *emulator)
    if target == "wasm" and not all(map(importlib.util.find_spec, ("ziglang", "wasmtime"))):
        pytest.skip("ziglang or wasmtime is absent: scripts/c-tools installs them")
    run([*compiler, *STRICT, "-I", folder, *files, "-o", program := folder / "program", "-lm"])
    if target == "wasm":
        return functools.partial(_run_wasm, program)
    return lambda data: run([*emulator, program], input=data)


class Exported:
    """A module as a compiled program."""

    driver = DRIVER

    def __init__(self, module, folder, target="quick", edit=None, **options):
        melfront.export_c(module, code := folder / "fe.c", **options)
        if edit:
            code.write_text(edit(code.read_text()))
        self._run = build(folder, target, code, self.driver)
        defined = re.findall(r"#define FE_(\w+) \(?(-?\d+)", (folder / "fe.h").read_text())
        self.constants = {name: int(value) for name, value in defined}
        self.module, self.can_stream, self.rows = module, self.constants["CAN_STREAM"], self.constants["ROWS"]

    def __call__(self, waves, chunk=0):
        data = b"".join(np.int32([len(wave), chunk]).tobytes() + wave.numpy().tobytes() for wave in waves)
        output = io.BytesIO(self._run(data))

        def frames():
            count = int.from_bytes(output.read(4), "little")
            return np.frombuffer(output.read(4 * count * self.rows), np.float32).reshape(count, self.rows)

        return [Result(*(frames() for _ in range(4 if self.can_stream else 2))) for _ in waves]


def as_16_bits(wave):
    return (wave * 32768).round().clamp(-32768, 32767) / 32768


def as_frames(features):
    """(rows, frames) -> (frames, floats), as they lie in C."""
    return torch.view_as_real(features.T).flatten(1) if features.is_complex() else features.T


def portable_copy(module, dtype):
    module = copy.deepcopy(module).eval().requires_grad_(False).to(dtype)
    for layer in module.modules():
        if hasattr(layer, "backend"):
            layer.backend = "portable"
    return module


def portable(module, dtype):
    """A function from a wave to the portable path's (frames, rows)."""
    module = portable_copy(module, dtype)
    return lambda wave: as_frames(module(wave.to(dtype))).double().numpy()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_matches(exported, waves, chunk=0):
    """Every entry point gives the same frames, and they are at most 3 times as far from float64 as those of the
    float32 portable path."""
    in_float32, in_float64 = portable(exported.module, torch.float32), portable(exported.module, torch.float64)
    ours, theirs, exact = [], [], []
    for wave, result in zip(waves, exported(waves, chunk)):
        expected = in_float64(wave)
        assert result.floats.shape == expected.shape, len(wave)
        assert np.isfinite(result.floats).all(), len(wave)
        np.testing.assert_array_equal(result.integers, result.floats)
        if exported.can_stream:
            np.testing.assert_array_equal(result.streamed, result.floats)
        ours.append(result.floats - expected)
        theirs.append(in_float32(wave) - expected)
        exact.append(expected)
    ours, theirs, exact = map(np.concatenate, (ours, theirs, exact))
    assert rms(ours) <= 3 * rms(theirs), f"the values are about {rms(exact):.3g}"
