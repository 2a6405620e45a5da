"""Optimise noise toward the MFCCs of the first recording in a folder.

python examples/perceptual_loss.py FOLDER_OF_AUDIO [OUT.wav]
"""

import sys

import soundfile
import torch
from torch import Tensor

import melfront
from melfront.audio import read
from melfront.corpus.inputs import audio_files


def imitate(target: Tensor, sample_rate: int, steps: int = 800) -> tuple[Tensor, list[float]]:
    """A waveform with the target's MFCCs, and at each step their mean squared error, summed over two scales."""
    # The offset keeps near-silence from ruling the loss.
    scales = [
        melfront.MFCC(sample_rate, n_mfcc=20, win_length=size, hop_length=size // 2, log_offset=1e-7)
        for size in (sample_rate // 32, sample_rate // 16)
    ]
    distance = melfront.SpectralLoss(scales, l1=0, l2=1)
    wave = (0.1 * target.std() * torch.randn_like(target)).requires_grad_()
    optimiser = torch.optim.Adam([wave], lr=0.05 * float(target.std()))
    schedule, losses = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps), []
    for _ in range(steps):
        optimiser.zero_grad()
        loss = distance(wave, target)
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
    return wave.detach(), losses


if __name__ == "__main__":
    torch.manual_seed(0)
    source, out = next(audio_files(sys.argv[1])), sys.argv[2] if len(sys.argv) > 2 else "imitation.wav"
    result, errors = imitate(torch.from_numpy(read(source, 8000, duration=5)), 8000)
    soundfile.write(out, result.numpy(), 8000, "FLOAT")
    print(f"{source}: loss {errors[0]:.1f} -> {errors[-1]:.4f}; wrote {out}")
