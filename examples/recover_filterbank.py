"""Learn a hidden Bark filterbank from its outputs, starting from mel.

python examples/recover_filterbank.py FOLDER_OF_AUDIO
"""

import itertools
import sys

import torch
from torch import Tensor

import melfront
from melfront.corpus.audio import read
from melfront.corpus.inputs import audio_files


def recover(waves: Tensor, sample_rate: int = 8000, steps: int = 600) -> tuple[Tensor, Tensor]:
    """The learned centres and the hidden ones, in Hz."""
    hidden = melfront.LogMel(sample_rate, n_mels=20, scale="bark")
    student, target = melfront.LogMel(sample_rate, n_mels=20, learnable=True), hidden(waves)
    optimiser = torch.optim.Adam(student.parameters(), lr=0.03, betas=(0.9, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        (student(waves) - target).square().mean().backward()
        optimiser.step()
        schedule.step()
    return student.filterbank.centers().detach(), hidden.filterbank.centers()


if __name__ == "__main__":
    paths = itertools.islice(audio_files(sys.argv[1]), 30)
    learned, hidden = recover(torch.cat([torch.from_numpy(read(path, 8000, duration=2)) for path in paths]))
    start = melfront.MelFilterbank(8000, n_mels=20).centers()
    print("mel start  learned  hidden (Hz)")
    for row in zip(start, learned, hidden):
        print("{:9.1f} {:8.1f} {:7.1f}".format(*row))
    before, after = ((centres / hidden - 1).abs().max() for centres in (start, learned))
    print(f"largest error: {before:.2%} at the start, {after:.4%} now")
