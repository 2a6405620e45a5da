"""Remove steady noise from a recording as it arrives, and check the result against one call on the whole clip.

python examples/denoise_stream.py NOISY.wav [OUT.wav]

The recording must begin with a quarter of a second of the noise alone.
"""

import sys
from collections.abc import Iterable, Iterator

import soundfile
import torch
from torch import Tensor

import melfront
from melfront.audio import read

SAMPLE_RATE = 16000
STFT = melfront.STFT(n_fft=512, hop_length=128, window="sqrt_hann", power=None)
ISTFT = melfront.ISTFT(n_fft=512, hop_length=128, window="sqrt_hann")


def noise_power(noise: Tensor) -> Tensor:
    """(samples,) -> (bins, 1): the mean power in each bin."""
    return STFT(noise).abs().square().mean(-1, keepdim=True)


def suppress(spectrum: Tensor, noise: Tensor) -> Tensor:
    """Spectral subtraction: turn each bin down by the share of its power that may be noise, by 20 dB at most.

    Each frame is treated on its own, so it makes no difference how the frames are grouped.
    """
    share = 2 * noise / spectrum.abs().square().clamp(min=1e-20)
    return spectrum * (1 - share).clamp(min=0.1)


def denoise(wave: Tensor, noise: Tensor) -> Tensor:
    return ISTFT(suppress(STFT(wave), noise))


def denoise_chunks(chunks: Iterable[Tensor], noise: Tensor) -> Iterator[Tensor]:
    """The samples that `denoise` gives, each at most 512 samples (32 ms) after it came in."""
    analysis, synthesis = melfront.Stream(STFT), melfront.Stream(ISTFT)
    for chunk in chunks:
        yield synthesis.push(suppress(analysis.push(chunk), noise))
    yield synthesis.push(suppress(analysis.flush(), noise))
    yield synthesis.flush()


if __name__ == "__main__":
    noisy = torch.from_numpy(read(sys.argv[1], SAMPLE_RATE))
    out = sys.argv[2] if len(sys.argv) > 2 else "denoised.wav"
    profile = noise_power(noisy[: SAMPLE_RATE // 4])
    streamed = torch.cat(list(denoise_chunks(noisy.split(160), profile)))
    soundfile.write(out, streamed.numpy(), SAMPLE_RATE, "FLOAT")
    difference = (streamed - denoise(noisy, profile)).abs().max()
    print(f"wrote {out}; it differs from the offline result by at most {difference:.1e}")
