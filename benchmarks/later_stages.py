"""What CMVN, Deltas and PCEN add to a front-end's time, on one thread and 32 clips of 10 s.

python -m benchmarks.later_stages [forward] [training]
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

import melfront
from benchmarks.timing import Result, interleaved, run_sections

RATE = 16000


def pipelines() -> Iterator[tuple[str, melfront.Pipeline, str]]:
    """Each with the target for its forward pass."""
    yield "80 log-mel bands with CMVN()", melfront.Pipeline(melfront.LogMel(RATE, 80), melfront.CMVN()), "<= 1.6"
    kaldi = melfront.Pipeline(melfront.MFCC.preset("kaldi"), melfront.CMVN(), melfront.Deltas())
    yield "kaldi MFCCs with CMVN() and Deltas()", kaldi, "<= 1.6"
    for center in (False, True):
        sliding = melfront.Pipeline(melfront.MFCC(RATE), melfront.CMVN(window=300, center=center))
        yield f"MFCCs with CMVN(window=300, center={center})", sliding, "<= 1.6"
    for n_mels in (40, 80):
        pcen = melfront.Pipeline(melfront.MelSpectrogram(RATE, n_mels), melfront.PCEN(RATE))
        yield f"{n_mels} mel bands with PCEN()", pcen, "<= 2.5"
    learnable = melfront.Pipeline(melfront.MelSpectrogram(RATE, 40), melfront.PCEN(RATE, learnable=True, n_mels=40))
    learnable.stages[0].offsets.data.fill_(0.1)  # a power of exactly 1/2 has a shorter formula
    yield "40 mel bands with a trained PCEN", learnable, "<= 2.5"


def _ratio(call: Callable[[nn.Module], object], pipeline: melfront.Pipeline) -> float:
    times = interleaved({"whole": lambda: call(pipeline), "alone": lambda: call(pipeline.front_end)})
    return times["whole"] / times["alone"]


def forward(clips: int = 32, seconds: int = 10) -> Iterator[Result]:
    wave = 0.1 * torch.randn(clips, seconds * RATE)
    for name, pipeline, target in pipelines():
        ratio = _ratio(lambda module: module(wave), pipeline.requires_grad_(False))
        yield f"{name}, over the front-end alone", ratio, target


def training(clips: int = 32, seconds: int = 10) -> Iterator[Result]:
    wave = (0.1 * torch.randn(clips, seconds * RATE)).requires_grad_()

    def step(module: nn.Module) -> tuple[Tensor, ...]:
        features = module(wave)
        return torch.autograd.grad(features, [wave, *module.parameters()], features.detach())

    for name, pipeline, _ in pipelines():
        yield f"{name}, forward and backward, over the front-end alone", _ratio(step, pipeline), ""


if __name__ == "__main__":
    run_sections(forward, training)
