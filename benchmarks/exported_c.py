"""The exported C: its time beside the CPU kernel's and kaldi-native-fbank's, and its size on a Cortex-M4.

python -m benchmarks.exported_c [clips] [stream] [size]

The environment variable CC chooses the compiler for the timings.
"""

import ctypes
import functools
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import melfront
from benchmarks.cases import CASES
from benchmarks.timing import Result, interleaved, run_sections

CHUNK = 160  # 10 ms

# The loops are in C, so that no call from Python is timed.
LOOPS = """
#include <stdlib.h>
#include "fe.h"

void clips(const float *samples, size_t items, size_t count, float *features) {
    float *work = malloc(sizeof(float) * fe_work_floats(count));
    for (size_t i = 0; i < items; i++)
        fe_compute(samples + i * count, count, features + i * fe_frames(count) * FE_ROWS, work);
    free(work);
}

void streams(const float *samples, size_t items, size_t count, float *features) {
    fe_stream stream;
    fe_reset(&stream);
    for (size_t i = 0; i < items; i++) {
        for (size_t at = 0; at < count; at += CHUNK)
            features += FE_ROWS * fe_push(&stream, samples + i * count + at, CHUNK, features);
        features += FE_ROWS * fe_flush(&stream, features);
    }
}
"""

FIRMWARE = """
#include "fe.h"

fe_stream stream;
int16_t chunk[CHUNK];
float frames[(FE_MAX_PUSH_FRAMES(CHUNK) + FE_MAX_FLUSH_FRAMES) * FE_ROWS];

void start(void) {
    for (fe_reset(&stream);; fe_flush(&stream, frames))
        while (chunk[0]) fe_push_int16(&stream, chunk, CHUNK, frames);
}
"""
CORTEX_M4 = ["arm-none-eabi-gcc", "-O2", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]


def _compile(module: nn.Module, folder: Path, caller: str, command: list[str]) -> None:
    melfront.export_c(module, folder / "fe.c")
    (folder / "caller.c").write_text(caller)
    subprocess.run([*command, f"-DCHUNK={CHUNK}", "fe.c", "caller.c", "-o", "built", "-lm"], cwd=folder, check=True)


def compiled(module: nn.Module, loop: str, wave: Tensor) -> Callable[[], None]:
    """One of the `LOOPS` over this batch. Its result is first checked against the module's."""
    with tempfile.TemporaryDirectory() as folder:
        _compile(module, Path(folder), LOOPS, [os.environ.get("CC", "cc"), "-O2", "-march=native", "-shared", "-fPIC"])
        function = getattr(ctypes.CDLL(f"{folder}/built"), loop)
    function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_void_p]
    expected = module(wave).transpose(1, 2)
    features = torch.empty(expected.shape)

    def call() -> None:
        function(wave.data_ptr(), *wave.shape, features.data_ptr())

    call()
    torch.testing.assert_close(features, expected, atol=0.05, rtol=0)
    return call


def clips(items: int = 32, rounds: int = 25) -> Iterator[Result]:
    for name, goal in (("speech", 1.7), ("asr", 2)):
        module, wave = CASES[name].module(backend="numba"), CASES[name].wave()[:items]
        times = interleaved({"C": compiled(module, "clips", wave), "kernel": functools.partial(module, wave)}, rounds)
        yield f"{name}: C, in ms", 1000 * times["C"], ""
        yield f"{name}: C over the CPU kernel", times["C"] / times["kernel"], f"<= {goal}"


def stream(items: int = 4, rounds: int = 15) -> Iterator[Result]:
    """Kaldi's 80 bands in 10 ms pushes. kaldi-native-fbank is called from Python, so it gets each clip in one call,
    and the time of passing the samples, which a run with one frame a clip shows, is taken off."""
    from kaldi_native_fbank import FbankOptions, OnlineFbank

    wave = CASES["speech"].wave()[:items]
    lists = (wave * 32768).tolist()

    def native(hop_ms: float) -> None:
        options = FbankOptions()
        options.frame_opts.dither, options.frame_opts.frame_shift_ms, options.mel_opts.num_bins = 0, hop_ms, 80
        for item in lists:
            OnlineFbank(options).accept_waveform(16000, item)

    ours = compiled(melfront.LogMel.preset("kaldi", n_mels=80, backend="portable"), "streams", wave)
    times = interleaved({"C": ours, "native": lambda: native(10), "passing": lambda: native(20_000)}, rounds)
    yield "stream: a push, in microseconds", 1e6 * times["C"] / (wave.numel() / CHUNK), ""
    yield "stream: C over kaldi-native-fbank", times["C"] / (times["native"] - times["passing"]), "<= 0.5"


def cortex_m4_bytes(module: nn.Module) -> tuple[int, int]:
    """The flash and the RAM of a program that only streams, with the parts of the C library that it needs.

    The RAM holds the stream, one chunk, its frames, and the stack. The stack is counted as if every function of the
    exported file were active at once, which bounds it for a chain of one stage.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        linking = ["-ffunction-sections", "-Wl,--gc-sections,--entry=start", "-nostartfiles", "--specs=nano.specs"]
        _compile(module, folder, FIRMWARE, [*CORTEX_M4, "-Wall", "-Wextra", "-Werror", "-fstack-usage", *linking])
        report = subprocess.check_output(["arm-none-eabi-size", folder / "built"], text=True)
        frames = [re.findall(r"\t(\d+)\t", path.read_text()) for path in folder.glob("*.su")]
    text, data, zeroed = map(int, report.splitlines()[1].split()[:3])
    return text + data, data + zeroed + int(np.concatenate(frames).astype(int).sum())


def size() -> Iterator[Result]:
    if not shutil.which(CORTEX_M4[0]):
        print(f"skipped the sizes: {CORTEX_M4[0]} is not installed")
        return
    flash, ram = cortex_m4_bytes(melfront.MFCC(16000))
    yield "Cortex-M4: bytes of flash", flash, "<= 32768"
    yield "Cortex-M4: bytes of RAM", ram, "<= 8192"


if __name__ == "__main__":
    run_sections(clips, stream, size)
