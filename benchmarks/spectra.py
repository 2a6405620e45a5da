"""The complex STFT, its inverse, sizes with large primes and unusual powers, on one thread and beside specux.

python -m benchmarks.spectra [transforms] [sizes] [powers]

The input is 32 clips of 10 s. The environment variable CLIPS sets another number.
"""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

import melfront
from benchmarks.timing import Result, interleaved, run_sections

try:
    import specux
except ImportError:
    specux = None

ROUNDS = 7


def clips(rate: int) -> Tensor:
    return 0.1 * torch.randn(int(os.environ.get("CLIPS", 32)), 10 * rate, generator=torch.Generator().manual_seed(0))


def compare(label: str, ours: Callable[[], Tensor], peers: dict[str, Any], goal: float | None) -> Iterator[Result]:
    """A peer counts only if it gives the same values. The goal is the speed over specux's."""
    peers = {name: call for name, call in peers.items() if name != "specux" or specux}
    expected = ours()
    for name, call in peers.items():
        if (error := float((call() - expected).norm() / expected.norm())) > 1e-4:
            raise AssertionError(f"{label}: {name} differs by {error:.1e}")
    times = interleaved({"melfront": ours, **peers}, ROUNDS)
    yield f"{label}, ms", 1e3 * times["melfront"], ""
    for name in peers:
        yield (
            f"{label}: times {name}",
            times[name] / times["melfront"],
            f">= {goal}" if goal and name == "specux" else "",
        )


def transforms() -> Iterator[Result]:
    wave, sizes, window = clips(16000), {"n_fft": 512, "hop_length": 128}, torch.hann_window(512)
    stft, length = melfront.STFT(power=None, pad_mode="reflect", backend="numba", **sizes), wave.shape[1]
    invert = functools.partial(melfront.ISTFT(backend="numba", **sizes), length=length)

    peers = {
        "specux": lambda: specux.stft(wave, **sizes),
        "torch": lambda: torch.stft(wave, window=window, return_complex=True, **sizes),
    }
    yield from compare("complex STFT, 512 / 128", functools.partial(stft, wave), peers, 1)

    # Each library inverts the layout that it returns. A network's output usually has each bin's frames side by side.
    masked = stft(wave).mul_(torch.rand(257, 1))
    theirs = torch.empty_like(specux.stft(wave, **sizes)).copy_(masked) if specux else None
    for label, ours, given, goal in (
        ("inverse", masked, theirs, 1.5),
        ("inverse, bins outermost", *[masked.contiguous()] * 2, None),
    ):
        peers = {
            "specux": lambda given=given: specux.istft(given, length=length, **sizes),
            "torch": functools.partial(torch.istft, ours, window=window, length=length, **sizes),
        }
        yield from compare(label, functools.partial(invert, ours), peers, goal)

    tracked = wave.clone().requires_grad_()
    both_ways = {"ours": lambda: torch.autograd.grad(invert(stft(tracked)), tracked, wave)}
    yield "round trip with its gradient, ms", 1e3 * interleaved(both_ways, ROUNDS)["ours"], ""


def sizes() -> Iterator[Result]:
    """Windows of 25 and 50 ms at 22,050 Hz, and 80 bands. 512 is there for scale."""
    wave = clips(22050)
    for n_fft, hop, goal in ((512, 220, None), (551, 220, 2), (1102, 441, 2), (1102, 220, 2)):
        options = {"n_fft": n_fft, "hop_length": hop, "n_mels": 80}
        ours = melfront.LogMel(22050, win_length=n_fft, pad_mode="reflect", backend="numba", **options)
        peers = {
            "specux": lambda options=options: specux.feature.melspectrogram(wave, sr=22050, output="db", **options)
        }
        yield from compare(f"log-mel, {n_fft} / {hop}", functools.partial(ours, wave), peers, goal)


def powers() -> Iterator[Result]:
    wave = clips(16000)
    tracked = wave.clone().requires_grad_()
    for kind in (melfront.STFT, melfront.LogMel):
        layers = {power: kind(16000, power=power, backend="numba") for power in (1, 0.3, 3)}
        grad = torch.randn_like(layers[1](wave))
        passes = {
            "forward": lambda layer: layer(wave),
            "forward + backward": lambda layer, grad=grad: torch.autograd.grad(layer(tracked), tracked, grad),
        }
        for name, run in passes.items():
            times = interleaved({power: functools.partial(run, layer) for power, layer in layers.items()}, ROUNDS)
            for power in (0.3, 3):
                yield f"{kind.__name__}, {name}: power={power} over power=1", times[power] / times[1], "<= 3"


if __name__ == "__main__":
    if specux:
        specux.set_num_threads(1)
    else:
        print("skipped specux: it is not installed")
    run_sections(transforms, sizes, powers)
