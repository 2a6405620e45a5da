"""Today's models on one thread: `from_transformers` against each extractor, and DAC's loss against torchaudio's.

python -m benchmarks.models [extractors] [dac_loss] [dac_memory]
"""

import functools
import multiprocessing
import warnings
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

import melfront
from benchmarks.timing import Result, interleaved, peak_mb, run_sections, set_threads

EXTRACTORS = ("Whisper", "Parakeet", "SeamlessM4T", "AST", "Speech2Text")


def extractors(clips: int = 32, seconds: int = 10, rounds: int = 5) -> Iterator[Result]:
    import transformers

    wave, lengths = 0.1 * torch.randn(clips, 16000 * seconds), torch.full([clips], 16000 * seconds)
    for name in EXTRACTORS:
        extractor = getattr(transformers, f"{name}FeatureExtractor")()
        theirs = functools.partial(extractor, list(wave.numpy()), sampling_rate=16000, return_tensors="pt")
        ours = functools.partial(melfront.from_transformers(extractor), wave, lengths)
        for expected, found in zip(theirs().values(), ours().values(), strict=True):
            torch.testing.assert_close(found, expected, rtol=0, atol=1e-2)
        times = interleaved({"theirs": theirs, "ours": ours}, rounds)
        yield f"{name}: ms", 1000 * times["ours"], ""
        yield f"{name}: times its extractor", times["theirs"] / times["ours"], ">= 5"


def _dac_from_torchaudio() -> Callable[[Tensor, Tensor], Tensor]:
    from torchaudio.transforms import MelSpectrogram

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # DAC's own sizes leave bands empty
        scales = [
            MelSpectrogram(44100, 32 << i, hop_length=8 << i, n_mels=5 << i, power=1, norm="slaney", mel_scale="slaney")
            for i in range(7)
        ]

    def log_mel(scale: nn.Module, wave: Tensor) -> Tensor:
        return scale(wave).clamp(min=1e-5).log10()

    return lambda x, y: sum(nn.functional.l1_loss(log_mel(scale, x), log_mel(scale, y)) for scale in scales)


def _dac_step(source: str, clips: int) -> Callable[[], Tensor]:
    """Forward and backward on clips of 1 s."""
    loss = melfront.SpectralLoss.preset("dac") if source == "melfront" else _dac_from_torchaudio()
    estimate, target = 0.1 * torch.randn(2, clips, 44100, generator=torch.Generator().manual_seed(0))
    estimate.requires_grad_()
    return lambda: torch.autograd.grad(loss(estimate, target), estimate)[0]


def dac_loss(clips: int = 16, rounds: int = 7) -> Iterator[Result]:
    steps = {source: _dac_step(source, clips) for source in ("melfront", "torchaudio")}
    ours, theirs = (step() for step in steps.values())
    assert (ours - theirs).norm() < 1e-2 * theirs.norm(), "the two losses differ"
    times = interleaved(steps, rounds)
    yield "DAC's loss with backward: ms", 1000 * times["melfront"], ""
    yield "DAC's loss with backward: times torchaudio's", times["torchaudio"] / times["melfront"], ">= 6"


def _dac_peak(source: str, clips: int) -> float:
    set_threads(1)
    step = _dac_step(source, clips)
    step()
    return peak_mb(step)


def dac_memory(clips: int = 16) -> Iterator[Result]:
    """Each in a process of its own, since what an allocator keeps depends on what ran before."""
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        ours, theirs = (pool.apply(_dac_peak, (source, clips)) for source in ("melfront", "torchaudio"))
    yield "DAC's loss with backward: peak MB", ours, ""
    yield "DAC's loss with backward: peak memory over torchaudio's", ours / theirs, "<= 0.25"


if __name__ == "__main__":
    run_sections(extractors, dac_loss, dac_memory)
