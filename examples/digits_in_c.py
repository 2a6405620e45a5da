"""Train a front-end with a spoken-digit classifier, export it as C, and get the same features from a C program.

python examples/digits_in_c.py FOLDER [--out results] [--epochs 8]

FOLDER holds the Free Spoken Digit Dataset: digit_speaker_take.wav at 8 kHz, with takes 0 to 4 as the test set.
A C compiler must be installed as `cc`.
"""

import argparse
import subprocess
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor, nn

import melfront

RATE, BANDS, BATCH = 8000, 24, 32


class Classifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(
            nn.Conv1d(rows, 64, 5, padding=2 * step, dilation=step) for rows, step in ((BANDS, 1), (64, 2), (64, 4))
        )
        self.head = nn.Linear(64, 10)

    def forward(self, features: Tensor, counts: Tensor) -> Tensor:
        valid = torch.arange(features.shape[-1]) < counts.view(-1, 1, 1)
        for layer in self.layers:
            features = layer(features).relu() * valid
        return self.head(features.amax(-1))


def read(path: Path) -> Tensor:
    return torch.from_numpy(soundfile.read(path, dtype="float32")[0])


def train(front_end: melfront.Pipeline, classifier: Classifier, paths: list[Path], epochs: int) -> None:
    waves, digits = [read(path) for path in paths], torch.tensor([int(path.name[0]) for path in paths])
    optimiser = torch.optim.AdamW(melfront.parameter_groups(nn.ModuleList([front_end, classifier]), weight_decay=0))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, [5e-3, 1e-2], epochs * -(-len(paths) // BATCH))
    for _ in range(epochs):
        for batch in torch.randperm(len(paths)).split(BATCH):
            padded = nn.utils.rnn.pad_sequence([waves[index] for index in batch], batch_first=True)
            lengths = torch.tensor([len(waves[index]) for index in batch])
            scores = classifier(front_end(padded, lengths), front_end.frame_lengths(lengths))
            optimiser.zero_grad()
            nn.functional.cross_entropy(scores, digits[batch]).backward()
            optimiser.step()
            schedule.step()


def build_program(front_end: melfront.Pipeline, out: Path) -> Path:
    out.mkdir(parents=True, exist_ok=True)
    melfront.export_c(front_end, out / "digits.c")
    sources, program = [Path(__file__).with_name("wav_features.c"), out / "digits.c"], out / "wav_features"
    subprocess.run(["cc", "-O2", "-I", out, *sources, "-o", program, "-lm"], check=True)
    return program


@torch.no_grad()
def compare(front_end: melfront.Pipeline, classifier: Classifier, program: Path, paths: list[Path]) -> None:
    correct, difference = {"Python": 0, "C": 0}, 0.0
    for path in paths:
        lines = subprocess.check_output([program, path], text=True).splitlines()
        features = {"Python": front_end(read(path)), "C": torch.from_numpy(np.loadtxt(lines, np.float32, ndmin=2).T)}
        difference = max(difference, float((features["C"] - features["Python"]).abs().max()))
        for name, values in features.items():
            correct[name] += int(classifier(values[None], torch.tensor([len(lines)])).argmax()) == int(path.name[0])
    for name, count in correct.items():
        print(f"features from {name}: {count / len(paths):.1%} correct")
    print(f"largest difference in a feature: {difference:.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--epochs", type=int, default=8)
    options = parser.parse_args()
    training, testing = [], []
    for path in sorted(options.folder.glob("[0-9]_*_*.wav")):
        (testing if int(path.stem.split("_")[-1]) < 5 else training).append(path)
    if not training or not testing:
        parser.error(f"{options.folder} needs files named digit_speaker_take.wav, with takes below 5 and from 5 on")

    torch.manual_seed(0)
    front_end = melfront.Pipeline(
        melfront.MelSpectrogram(RATE, BANDS, learnable=True, input_gain=32768.0),
        melfront.PCEN(RATE, learnable=True, n_mels=BANDS),
    )
    train(front_end, classifier := Classifier(), training, options.epochs)
    compare(front_end.eval(), classifier, build_program(front_end, options.out.resolve()), testing)


if __name__ == "__main__":
    main()
