"""Train a spoken-digit classifier on padded batches, with fixed centres, augmentation, learned centres and torchaudio.

python examples/spoken_digits.py FOLDER [--out results] [--seeds 3] [--epochs 8]

FOLDER holds the Free Spoken Digit Dataset: digit_speaker_take.wav, with takes 0 to 4 as the test set.
"""

import argparse
import statistics
import time
from pathlib import Path

import torch
import torchaudio
from torch import Tensor, nn

import melfront
import melfront.plot
from melfront.corpus.audio import read

RATE, BATCH = 8000, 32
Clip = tuple[Tensor, int]


class Classifier(nn.Module):
    def __init__(self, features: nn.Module) -> None:
        super().__init__()
        self.features, self.head = features, nn.Linear(64, 10)
        self.layers = nn.ModuleList(
            nn.Conv1d(rows, 64, 5, padding=2 * step, dilation=step) for rows, step in ((13, 1), (64, 2), (64, 4))
        )

    def forward(self, waves: Tensor, lengths: Tensor) -> Tensor:
        hidden, counts = self.features.forward_with_lengths(waves, lengths)
        assert counts is not None
        valid = torch.arange(hidden.shape[-1]) < counts.view(-1, 1, 1)
        for layer in self.layers:
            hidden = layer(hidden).relu() * valid
        return self.head(hidden.amax(-1))


class TorchaudioFeatures(torchaudio.transforms.MFCC):
    def __init__(self) -> None:
        super().__init__(RATE, 13, melkwargs={"n_fft": 256, "win_length": 200, "hop_length": 80, "n_mels": 24})
        self.cmvn = melfront.CMVN()

    def forward_with_lengths(self, waves: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        counts = lengths // 80 + 1
        return self.cmvn(self(waves), counts), counts


def features(name: str, front_end: nn.Module) -> nn.Module:
    if name == "torchaudio":
        return TorchaudioFeatures()
    if name == "augmented":  # the masks are narrow, as a digit has only 13 rows and some 40 frames
        masks = melfront.SpecAugment(freq_masks=1, freq_width=2, time_masks=2, time_width=0.1)
        return melfront.Pipeline(melfront.SpeedPerturb(), front_end, melfront.CMVN(), masks)
    return melfront.Pipeline(front_end, melfront.CMVN())


def padded(clips: list[Clip]) -> tuple[Tensor, Tensor, Tensor]:
    waves, digits = zip(*clips)
    return (
        nn.utils.rnn.pad_sequence(waves, batch_first=True),
        torch.tensor([len(w) for w in waves]),
        torch.tensor(digits),
    )


def train(model: nn.Module, clips: list[Clip], epochs: int) -> float:
    """Returns the median time of a step, in ms."""
    optimiser = torch.optim.AdamW(melfront.parameter_groups(model, weight_decay=0))
    schedule, times = torch.optim.lr_scheduler.OneCycleLR(optimiser, [5e-3, 1e-2], epochs * -(-len(clips) // BATCH)), []
    for _ in range(epochs):
        for batch in torch.randperm(len(clips)).split(BATCH):
            waves, lengths, digits = padded([clips[index] for index in batch])
            start = time.perf_counter()
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(waves, lengths), digits, label_smoothing=0.1).backward()
            optimiser.step()
            schedule.step()
            times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--epochs", type=int, default=8)
    options = parser.parse_args()
    training, testing = [], []
    for path in sorted(options.folder.glob("*_*_*.wav")):
        digit, *_, take = path.stem.split("_")
        (testing if int(take) < 5 else training).append((torch.from_numpy(read(path, RATE)), int(digit)))
    if not training or not testing:
        parser.error(f"{options.folder} needs files named digit_speaker_take.wav, with takes below 5 and from 5 on")
    waves, lengths, digits = padded(testing)
    for name in ("torchaudio", "fixed", "augmented", "learned"):
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            ours = melfront.MFCC(RATE, n_mels=24, learnable=name == "learned")
            model = Classifier(features(name, ours))
            step, scores = train(model, training, options.epochs), model.eval()(waves, lengths)
            accuracy, moved = (scores.argmax(1) == digits).float().mean(), ours.filterbank.movement().abs().max()
            print(f"{name:10} seed {seed}: {accuracy:.1%} correct, {step:.1f} ms a step, centres moved {moved:.0f} Hz")
    options.out.mkdir(parents=True, exist_ok=True)
    melfront.plot.filterbank(ours).savefig(options.out / "movement.png", dpi=80)
    torch.jit.script(melfront.freeze(model)).save(options.out / "digits.pt")
    exported = torch.jit.load(options.out / "digits.pt")(waves, lengths)
    torch.testing.assert_close(exported, scores, atol=1e-2, rtol=0)
    print(f"exported: {(exported.argmax(1) == digits).float().mean():.1%} correct, in {options.out / 'digits.pt'}")


if __name__ == "__main__":
    main()
