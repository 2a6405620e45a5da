"""The CPU kernel against the machine's limit, against itself, and against the presets' native peers.

python -m benchmarks.kernel [limit] [presets] [natives] [spectrogram] [options] [scaling] [start]
"""

import functools
import math
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from os import environ
from unittest import mock

import torch

import melfront
from benchmarks.cases import CASES, Case
from benchmarks.peers import SPECTROGRAMS
from benchmarks.timing import Result, interleaved, run_sections, set_threads
from melfront.kernels.cpu import threads
from melfront.presets import CLASSICS


def nominal_operations(case: Case) -> float:
    """The window, 2.5 N log2 N, the power, the filters' weights, a 20-operation logarithm and the DCT."""
    weights = int(case.module().filterbank.matrix().count_nonzero())
    rest = case.win_length + 3 * (case.n_fft // 2 + 1) + 2 * weights + case.n_mels * (20 + 2 * case.n_mfcc)
    return case.frames * (2.5 * case.n_fft * math.log2(case.n_fft) + rest)


def limit() -> Iterator[Result]:
    """The matrix rate is the better of torch's and NumPy's."""
    square = torch.randn(1024, 1024)
    calls = {name: functools.partial(CASES[name].module(), CASES[name].wave()) for name in ("speech", "music")}
    products = {"torch": lambda: square @ square, "numpy": lambda: square.numpy() @ square.numpy()}
    times = interleaved(calls | products, 60)
    rate = 2 * 1024**3 / min(times["torch"], times["numpy"])
    yield "float32 matrix product, GFLOP/s", rate / 1e9, ""
    for name in calls:
        yield f"{name}: time over the limit", times[name] / (nominal_operations(CASES[name]) / rate), "<= 1.4"


def presets() -> Iterator[Result]:
    for name in CLASSICS:
        module = melfront.MFCC.preset(name)
        sizes = {key: module.config.options()[key] for key in ("n_fft", "win_length", "hop_length", "n_mels", "n_mfcc")}
        default, wave = melfront.MFCC(module.sample_rate, **sizes), 0.1 * torch.randn(16, 10 * module.sample_rate)
        times = interleaved({one: functools.partial(one, wave) for one in (module, default)})
        yield f"{name}: time over the default's", times[module] / times[default], "" if name == "logan" else "<= 1.5"


def natives() -> Iterator[Result]:
    wave = CASES["speech"].wave()
    whisper, kaldi, pcm = melfront.LogMel.preset("whisper"), melfront.MFCC.preset("kaldi"), wave * 32768
    lists = pcm.tolist()  # the form that kaldi-native-fbank takes fastest

    def asrfront() -> list:
        from asrfront.whisper import log_mel

        return [log_mel(item, n_mels=80, pad_or_trim=False) for item in wave.numpy()]

    def torchaudio() -> list:
        from torchaudio.compliance.kaldi import mfcc

        return [mfcc(item[None], use_energy=True, energy_floor=0.0) for item in pcm]

    def native() -> None:
        from kaldi_native_fbank import MfccOptions, OnlineMfcc

        options = MfccOptions()
        options.frame_opts.dither = 0
        for item in lists:
            OnlineMfcc(options).accept_waveform(16000, item)  # this computes; fetching the frames is not timed

    for label, ours, theirs, goal in (
        ("whisper: times asrfront", whisper, asrfront, 2.5),
        ("kaldi: times torchaudio's Kaldi functions", kaldi, torchaudio, 15),
        ("kaldi: times kaldi-native-fbank", kaldi, native, 10),
    ):
        try:
            times = interleaved({"ours": functools.partial(ours, wave), "theirs": theirs}, 40)
        except ImportError as error:
            print(f"skipped {error.name}: it is not installed")
        else:
            yield label, times["theirs"] / times["ours"], f">= {goal}"


def spectrogram() -> Iterator[Result]:
    """The speech case's power spectrogram, with no later stage."""
    case = CASES["speech"]
    wave, ours = case.wave(), melfront.STFT(n_fft=case.n_fft, win_length=case.win_length, hop_length=case.hop_length)
    expected, tracked = ours(wave), wave.clone().requires_grad_()
    passes = {
        "forward": lambda stft: stft(wave),
        "forward + backward": lambda stft: torch.autograd.grad(stft(tracked), tracked, expected),
    }
    for peer, build in SPECTROGRAMS.items():
        try:
            theirs = build(case)
        except ImportError as error:
            print(f"skipped {error.name}: it is not installed")
            continue
        torch.testing.assert_close(theirs(wave), expected, rtol=1e-3, atol=1e-3)
        for task, run in passes.items():
            times = interleaved({"ours": functools.partial(run, ours), "theirs": functools.partial(run, theirs)})
            yield (
                f"STFT, {task}: times {peer}",
                times["theirs"] / times["ours"],
                ">= 1.5" if peer == "auvux-dsp" else "",
            )


def options() -> Iterator[Result]:
    module, wave = CASES["speech"].module(), CASES["speech"].wave()
    pcm = (32768 * wave).to(torch.int16)
    times = interleaved({"float32": lambda: module(wave), "int16": lambda: module(pcm)})
    yield "int16: time over float32's", times["int16"] / times["float32"], "<= 1.2"

    fixed, padded = melfront.LogMel.preset("whisper", duration=30), torch.nn.functional.pad(wave, [0, 20 * 16000])
    times = interleaved({"duration": lambda: fixed(wave), "by hand": lambda: fixed(padded)})
    yield "whisper, 10 s in a duration of 30: time over padding by hand", times["duration"] / times["by hand"], ""

    # A loss's scales all hold as many points, so none should stand out.
    sounds = 0.1 * torch.randn(16, 44100).requires_grad_()
    scales = {
        n_fft: melfront.LogMel(
            44100, n_mels=5 * n_fft // 32, n_fft=n_fft, win_length=n_fft, hop_length=n_fft // 4, power=1
        )
        for n_fft in (32, 512)
    }
    times = interleaved({n_fft: functools.partial(_wave_gradient, one, sounds) for n_fft, one in scales.items()})
    yield "n_fft=32, forward + backward: time over n_fft=512's", times[32] / times[512], ""


def _wave_gradient(module: torch.nn.Module, wave: torch.Tensor) -> torch.Tensor:
    return torch.autograd.grad(module(wave).sum(), wave)[0]


def scaling() -> Iterator[Result]:
    case = CASES["speech"]
    module, wave, hour = case.module(), case.wave(), 0.1 * torch.randn(3600 * 16000)
    inputs = {"noise": wave, "silence": 0 * wave, "denormals": 1e-39 * wave}
    inputs |= {"10 s": hour[:160000], "1 hour": hour}
    times = interleaved({name: functools.partial(module, one) for name, one in inputs.items()})
    yield from (
        (f"{name}: time over noise's", times[name] / times["noise"], "<= 1.05") for name in ("silence", "denormals")
    )
    yield "an hour: time over 360 times 10 s", times["1 hour"] / (360 * times["10 s"]), "<= 1.2"
    square = torch.randn(128, 128)
    for label, call in (
        ("with torch ops between", lambda: (module(wave), square @ square)),
        ("one clip", lambda: module(hour)),
    ):
        times = interleaved({1: call, 2: call}, before=set_threads)
        yield f"two threads over one, {label}", times[1] / times[2], ">= 1.7"
    with mock.patch.object(threads, "_openmp_parallel", lambda: None):  # as on macOS and Windows
        # The aim is 1.0, to one decimal: two timings of the same work are never equal.
        for label, batch, goal in (("8 x 1 s", wave[:8, :16000], "<= 1.05"), ("32 x 10 s", wave, "")):
            times = interleaved(dict.fromkeys((1, 2), functools.partial(module, batch)), before=set_threads)
            yield f"{label}: time on two plain threads over one", times[2] / times[1], goal
    set_threads(1)
    for name in ("speech", "music"):
        learner, batch = CASES[name].module(learnable=True), CASES[name].wave()
        forward = functools.partial(CASES[name].module(), batch)
        train = functools.partial(lambda model, x: model(x).sum().backward(), learner, batch)
        times = interleaved({"forward": forward, "centres": train})
        yield f"{name}: training the centres over forward", times["centres"] / times["forward"], "<= 2.5"


def _timed_in_new_process(before: str, timed: str, repeats: int = 5, **environment: str) -> float:
    code = f"import time; {before}; start = time.perf_counter(); {timed}; print(time.perf_counter() - start)"
    command = [sys.executable, "-c", code]
    return statistics.median(float(subprocess.check_output(command, env=environ | environment)) for _ in range(repeats))


def start() -> Iterator[Result]:
    built = "import torch, melfront; mfcc = melfront.MFCC(16000); wave = torch.randn(16000)"
    yield "import melfront, s", _timed_in_new_process("import torch", "import melfront"), "<= 0.1"
    yield "the same and melfront.MFCC, s", _timed_in_new_process("import torch", "from melfront import MFCC"), "<= 0.1"
    yield "first call, warm cache, s", _timed_in_new_process(built, "mfcc(wave)"), "<= 1"
    with tempfile.TemporaryDirectory() as empty:
        both = "mfcc(wave.requires_grad_()).sum().backward()"
        yield (
            "first forward and backward, no cache, s",
            _timed_in_new_process(built, both, 1, NUMBA_CACHE_DIR=empty),
            "<= 10",
        )
    began = time.perf_counter()
    subprocess.check_output([sys.executable, "-m", "melfront", "--help"])
    yield "melfront --help, s", time.perf_counter() - began, ""


if __name__ == "__main__":
    run_sections(limit, presets, natives, spectrogram, options, scaling, start)
