"""Li and Qin's table: MFCC, PCP and both, by SRC and by HMM.

python -m benchmarks.chords [FOLDER] [--take AUDIO LAB]

Without a folder of audio and .lab files, the data is rendered, and the test instruments are new to the
classifiers. With one, every fifth piece is the test set. --take also scores the labelling of a whole piece.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks import rendered_chords
from benchmarks.timing import table
from melfront.audio import read
from melfront.extras import require
from melfront.music import ChordModel, features, sparse
from melfront.music.labels import CHORDS, agreement
from melfront.music.model import MFCC_WEIGHT
from melfront.music.pieces import read_annotated, read_lab
from melfront.music.profiles import SAMPLE_RATE

PARTS = {"MFCC": slice(0, 24), "PCP": slice(24, 36), "MFCC + PCP": slice(0, 36)}
PAPER = {"MFCC": (27.43, 26.89), "PCP": (69.01, 67.34), "MFCC + PCP": (85.07, 82.61)}
HMM_STATES = 3
Examples = list[tuple[Tensor, int]]


def hmm_scores(examples: list[Tensor], classes: list[int], n_classes: int, targets: list[Tensor]) -> Tensor:
    """The paper's baseline, one hidden Markov model a chord: log likelihoods, (targets, n_classes), for sequences of
    (frames, values). A class with no example gets minus infinity."""
    hmm, result = require("hmmlearn.hmm", "music"), torch.full((len(targets), n_classes), -torch.inf)
    spread = torch.cat(examples).std(0).clamp(min=1e-9)
    for chord in set(classes):
        own = [(frames / spread).numpy() for frames, label in zip(examples, classes) if label == chord]
        # The priors keep a state that Baum-Welch starves from becoming singular.
        priors = {"covars_prior": 0.5, "covars_weight": 3, "means_weight": 0.01, "transmat_prior": 1.1}
        model = hmm.GaussianHMM(HMM_STATES, "diag", n_iter=10, random_state=0, startprob_prior=1.1, **priors)
        model.fit(np.concatenate(own), [len(frames) for frames in own])
        result[:, chord] = torch.tensor([model.score((frames / spread).numpy()) for frames in targets])
    return result


def accuracies(training: Examples, testing: Examples, mfcc_weight: float = MFCC_WEIGHT) -> dict[str, list[float]]:
    """Per cent right by SRC and by HMM, for each part of the feature."""
    chords, truth = ([chord for _, chord in examples] for examples in (training, testing))
    known, asked = (torch.stack([frames.mean(1) for frames, _ in examples]) for examples in (training, testing))
    scaling, result = features.Scaling(known, mfcc_weight), {}
    for name, part in PARTS.items():
        residuals = sparse.class_residuals(scaling(known)[:, part], torch.tensor(chords), 24, scaling(asked)[:, part])
        fitted, scored = ([scaling(frames.t())[:, part] for frames, _ in examples] for examples in (training, testing))
        guesses = residuals.argmin(1), hmm_scores(fitted, chords, 24, scored).argmax(1)
        result[name] = [100 * float((guess == torch.tensor(truth)).double().mean()) for guess in guesses]
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--take", nargs=2, type=Path, metavar=("AUDIO", "LAB"))
    parser.add_argument("--soundfont", type=Path, default=rendered_chords.SOUNDFONT)
    given = parser.parse_args()
    if given.folder:
        pieces = list(read_annotated(given.folder))
        split = [piece for index, piece in enumerate(pieces) if index % 5], pieces[::5]
    else:
        sets = (48, rendered_chords.TRAINING, 0), (12, rendered_chords.TESTING, 1)
        split = tuple([rendered_chords.render(*one, given.soundfont)] for one in sets)
    training, testing = ([one for piece in part for one in features.labelled_frames(*piece)] for part in split)
    if not (training and testing):
        raise ValueError("the table needs at least two pieces with major or minor chords, to train on and to test")
    if missing := set(range(24)) - {chord for _, chord in training}:
        print(f"No training examples of {', '.join(CHORDS[chord] for chord in sorted(missing))}.")
    print(
        f"{len(training)} training and {len(testing)} test segments, {'annotated' if given.folder else 'rendered'}.\n"
    )
    rows = [
        (name, *(f"{x:.2f}" for x in (*found, *PAPER[name]))) for name, found in accuracies(training, testing).items()
    ]
    print(table(["% right", "SRC", "HMM", "paper, SRC", "paper, HMM"], rows))
    if given.take:
        wave, truth = torch.from_numpy(read(given.take[0], SAMPLE_RATE)), read_lab(given.take[1])
        for name, model in (("built-in", ChordModel.synthetic()), ("trained", ChordModel.train(split[0]))):
            print(f"{given.take[0].name}, {name} model: {100 * agreement(truth, model.label(wave)):.1f}% of the time")


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
