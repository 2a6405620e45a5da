"""Exported, streamed and chroma features, on one thread.

python -m benchmarks.deployment [scripted] [kept] [onnx] [streaming] [chroma] [cqt]
"""

import functools
import tempfile
from collections.abc import Iterator

import torch

import melfront
from benchmarks import onnx_dft, peers
from benchmarks.cases import CASES
from benchmarks.timing import Result, interleaved, run_sections, set_threads


def scripted() -> Iterator[Result]:
    for name in ("speech", "music"):
        modules = CASES[name].module(), peers.torchaudio(CASES[name], "cpu")
        calls = (functools.partial(torch.jit.script(module), CASES[name].wave()) for module in modules)
        times = interleaved(dict(enumerate(calls)))
        yield f"scripted, {name}: times scripted torchaudio", times[1] / times[0], ">= 2"


def kept() -> Iterator[Result]:
    """Saved graphs that call the kernels, against the eager chain."""
    wave, lengths = CASES["speech"].wave(), torch.linspace(80000, 160000, 32).long()
    chains = {
        "MFCC": melfront.MFCC(16000),
        "nemo": melfront.preset("nemo"),
        "kaldi, CMVN and deltas": melfront.Pipeline(melfront.MFCC.preset("kaldi"), melfront.CMVN(), melfront.Deltas()),
    }
    for name, chain in chains.items():
        copy = melfront.keep_kernels(chain)
        forms = {
            "eager": chain,
            "TorchScript": torch.jit.script(copy),
            "torch.export": torch.export.export(copy, (wave, lengths)).module(),
        }
        times = interleaved({form: functools.partial(module, wave, lengths) for form, module in forms.items()})
        for form in ("TorchScript", "torch.export"):
            yield f"keep_kernels, {name}, {form}: over eager", times[form] / times["eager"], "<= 1.2"


def onnx() -> Iterator[Result]:
    case = CASES["speech"]
    wave = case.wave()
    with tempfile.TemporaryDirectory() as folder:
        melfront.export_onnx(case.module(), f"{folder}/mfcc.onnx")
        session = onnx_dft.one_thread_session(f"{folder}/mfcc.onnx")
    theirs = functools.partial(peers.torchaudio(case, "cpu"), wave)
    times = interleaved({"ours": lambda: session.run(None, {"waveform": wave.numpy()}), "theirs": theirs})
    yield "onnxruntime, speech: times eager torchaudio", times["theirs"] / times["ours"], ">= 1"


def streaming() -> Iterator[Result]:
    chunk, mfcc = 0.1 * torch.randn(160), melfront.MFCC(16000)
    modules = {
        "MFCC": mfcc,
        "kaldi": melfront.MFCC.preset("kaldi"),
        "MFCC and deltas": melfront.Pipeline(mfcc, melfront.Deltas()),
        "a learnable bank": melfront.MFCC(16000, learnable=True),
        "a sliding CMVN": melfront.Pipeline(mfcc, melfront.CMVN(window=300)),
    }
    streams = {name: melfront.Stream(module) for name, module in modules.items()}
    for stream in streams.values():
        stream.push(0.1 * torch.randn(64000))  # so that a sliding window is full
    times = interleaved({name: functools.partial(stream.push, chunk) for name, stream in streams.items()}, 200)
    for name in ("a learnable bank", "a sliding CMVN"):
        yield f"{name}: a 10 ms push, over a plain one", times[name] / times["MFCC"], "<= 2"
    for name, seconds in times.items():
        yield f"{name}: a 10 ms push, % of real time", 1e4 * seconds, "<= 1" if name == "MFCC" else ""


def chroma() -> Iterator[Result]:
    """The same bins on both sides, and no tuning estimate for librosa to pay for."""
    from librosa.feature import chroma_cqt

    wave, options = CASES["music"].wave(), {"fmin": 130.8, "n_octaves": 4, "bins_per_octave": 12, "tuning": 0.0}
    ours = functools.partial(melfront.Chroma(22050), wave)
    times = interleaved({"ours": ours, "theirs": lambda: chroma_cqt(y=wave.numpy(), **options)})
    yield "Chroma, music: times librosa's chroma_cqt", times["theirs"] / times["ours"], ">= 2"


def cqt() -> Iterator[Result]:
    """specux halves the rate for each octave, where melfront computes Brown's sums as they are defined."""
    import specux

    set_threads(1)
    wave = CASES["music"].wave()
    for f_min, octaves in ((130.8, 4), (32.7, 7)):
        ours = melfront.CQT(22050, f_min=f_min, n_octaves=octaves, bins_per_octave=12, hop_length=512)
        theirs = functools.partial(specux.cqt, wave, sr=22050, fmin=f_min, n_bins=12 * octaves, hop_length=512)
        times = interleaved({"ours": functools.partial(ours, wave), "theirs": theirs}, 5)
        yield f"CQT, music, {octaves} octaves from {f_min} Hz: over specux's time", times["ours"] / times["theirs"], ""


if __name__ == "__main__":
    run_sections(scripted, kept, onnx, streaming, chroma, cqt)
