"""Resampling, and a speech recogniser's whole input, beside torchaudio and soxr. One thread, and 32 clips of 10 s.

python -m benchmarks.training_input [resampling] [chain]
"""

from collections.abc import Iterator

import soxr
import torch
from torch import Tensor
from torchaudio import transforms

import melfront
from benchmarks.timing import Result, interleaved, run_sections

RATE, FACTORS = 16000, (0.9, 1.0, 1.1)


def _resampling_from(rate: int, clips: int, seconds: float, rounds: int) -> Iterator[Result]:
    wave = 0.1 * torch.randn(clips, round(seconds * rate))
    ours, theirs = melfront.Resample(rate, RATE), transforms.Resample(rate, RATE)
    torch.testing.assert_close(ours(wave), theirs(wave), rtol=0, atol=1e-5)
    calls = {
        "melfront": lambda: ours(wave),
        "torchaudio": lambda: theirs(wave),
        "soxr HQ": lambda: [soxr.resample(clip, rate, RATE, "HQ") for clip in wave.numpy()],
        "soxr LQ": lambda: [soxr.resample(clip, rate, RATE, "LQ") for clip in wave.numpy()],
    }
    times = interleaved(calls, rounds)
    own = times.pop("melfront")
    yield f"Resample from {rate} Hz, in ms", 1000 * own, ""
    for name, time in times.items():
        yield f"from {rate} Hz, times as fast as {name}", time / own, ">= 5" if name == "torchaudio" else ""


def resampling(clips: int = 32, seconds: float = 10, rounds: int = 7) -> Iterator[Result]:
    """soxr's filters are not torchaudio's, and its default, HQ, is far sharper."""
    for rate in (44100, 48000):
        yield from _resampling_from(rate, clips, seconds, rounds)


class TorchaudioChain:
    """The same steps from torchaudio's batched transforms. The items that draw one speed are resampled together.

    Its mel spectrogram has Kaldi's sizes, but no pre-emphasis and no removal of the mean. torchaudio's exact Kaldi
    function takes one clip at a time, and is slower.
    """

    def __init__(self, rate: int) -> None:
        self.resample = transforms.Resample(rate, RATE)
        self.speeds = [transforms.Speed(RATE, factor) for factor in FACTORS]
        self.mel = transforms.MelSpectrogram(RATE, 512, 400, 160, f_min=20, n_mels=80, center=False)
        self.masks = transforms.SpecAugment(10, 10**6, 2, 27, iid_masks=True, p=0.05, zero_masking=True)

    def __call__(self, wave: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        wave, lengths = self.resample(wave), -(-lengths * RATE // self.resample.orig_freq)
        choices = torch.randint(len(FACTORS), lengths.shape)
        perturbed = wave.new_zeros(len(wave), int(wave.shape[1] / min(FACTORS)) + 1)
        for choice in choices.unique().tolist():
            chosen = choices == choice
            group, lengths[chosen] = self.speeds[choice](wave[chosen], lengths[chosen])
            perturbed[chosen, : group.shape[1]] = group
        features, counts = self.mel(perturbed).clamp_(min=1e-7).log_(), (lengths - 512) // 160 + 1
        for item, count in zip(features, counts.tolist()):
            deviation, mean = torch.std_mean(item[:, :count], 1, correction=0, keepdim=True)
            item[:, :count].sub_(mean).div_(deviation)
            item[:, count:] = 0
        return self.masks(features), counts


def chain(clips: int = 32, seconds: float = 10, rounds: int = 7) -> Iterator[Result]:
    rate = 48000
    wave = 0.1 * torch.randn(clips, round(seconds * rate))
    lengths, theirs = torch.full((clips,), wave.shape[1]), TorchaudioChain(rate)
    ours = melfront.Pipeline(
        melfront.Resample(rate, RATE),
        melfront.SpeedPerturb(FACTORS),
        melfront.LogMel.preset("kaldi", n_mels=80),
        melfront.CMVN(),
        melfront.SpecAugment(),
    )
    calls = {"ours": lambda: ours.forward_with_lengths(wave, lengths), "theirs": lambda: theirs(wave, lengths)}
    times = interleaved(calls, rounds)
    yield "the whole chain from 48000 Hz, in ms", 1000 * times["ours"], ""
    yield "the whole chain, times as fast as torchaudio", times["theirs"] / times["ours"], ">= 8"


if __name__ == "__main__":
    run_sections(resampling, chain)
