"""A chord recogniser: the sparse classifier with its examples."""

import functools
import os
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from melfront.layers.inputs import as_waveform
from melfront.messages import warn
from melfront.music import features, model_file
from melfront.music.labelling import label_blocks
from melfront.music.labels import CHORDS, Segment
from melfront.music.profiles import Profile
from melfront.music.sparse import class_residuals
from melfront.music.synthesis import synthesise

MFCC_WEIGHT = 0.25
_MOST_EXAMPLES = 96  # of a chord; labelling takes time in proportion
_BLOCK = 1 << 18  # samples


@dataclass(frozen=True, eq=False)
class ChordModel:
    """Recognises the 24 major and minor chords in mono audio at 11,025 Hz: (samples,) -> a list of `Segment`.

    >>> seconds = torch.arange(22050) / 11025
    >>> triad = sum(torch.sin(2 * torch.pi * hz * seconds) for hz in (261.6, 329.6, 392.0)) / 5
    >>> [segment.label for segment in melfront.music.ChordModel.synthetic().label(triad)]
    ['C:maj']
    """

    examples: Tensor  # (examples, 36), float64
    chords: Tensor  # each example's place in CHORDS
    mfcc_weight: float = MFCC_WEIGHT
    profile: Profile = "pcp"  # the one that the examples were made with

    @classmethod
    def train(cls, pieces: Iterable[tuple[Tensor, Iterable[Segment]]]) -> "ChordModel":
        """Learn from (waveform, labelled segments) pairs. It warns of chords that have no example."""
        found: list[list[Tensor]] = [[] for _ in CHORDS]
        for waveform, segments in pieces:
            for frames, chord in features.labelled_frames(waveform, segments):
                found[chord].append(frames.mean(1))
        if not any(found):
            raise ValueError("there are no examples: no segment is a major or minor chord that sounds for 0.1 s")
        if missing := [name for name, own in zip(CHORDS, found) if not own]:
            warn(f"no examples of {', '.join(missing)}: the model cannot name these chords")
        spread = [np.linspace(0, len(own) - 1, min(len(own), _MOST_EXAMPLES)).round().astype(int) for own in found]
        kept = [(found[chord][index], chord) for chord, indices in enumerate(spread) for index in indices]
        return cls(torch.stack([example for example, _ in kept]), torch.tensor([chord for _, chord in kept]))

    @staticmethod
    @functools.cache
    def synthetic() -> "ChordModel":
        """The built-in model. Its timbres say nothing about real instruments, so it leaves the MFCCs out."""
        random, chords = np.random.default_rng(0), torch.arange(24).repeat_interleave(24)
        waves = torch.stack([synthesise(chord, 0.8, random) for chord in chords.tolist()])
        return ChordModel(features.segment_features(waves, "compressed"), chords, 0.0, "compressed")

    def residuals(self, segments: Tensor) -> Tensor:
        """(items, 36) features with this model's profile -> (items, 24); the least names the chord."""
        scaling = features.Scaling(self.examples, self.mfcc_weight)
        # Unweighted MFCCs only slow the solver. Version 1 models keep them, or near ties would fall differently.
        first = features.N_MFCC if self.mfcc_weight == 0 and self.profile != "pcp" else 0
        examples, targets = scaling(self.examples)[:, first:], scaling(segments)[:, first:]
        return class_residuals(examples, self.chords, len(CHORDS), targets)

    def label(self, waveform: Tensor) -> list[Segment]:
        """The chords of a whole piece, (samples,), smoothed over time, with "N" for silence."""
        wave = as_waveform(waveform)
        if wave.dim() != 1:
            raise ValueError(f"waveform must be one mono piece, (samples,), not {list(wave.shape)}")
        return label_blocks(lambda: (block.cpu() for block in wave.split(_BLOCK)), self.residuals, self.profile)

    def save(self, path: str | os.PathLike[str]) -> None:
        model_file.write(path, self.examples, self.chords, self.mfcc_weight, self.profile)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ChordModel":
        return cls(*model_file.read(path))
