"""A chord recogniser: the sparse classifier's examples, and their file."""

import functools
import json
import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from melfront.config.checks import real
from melfront.music import features, smoothing
from melfront.music.labels import CHORDS, Segment
from melfront.music.sparse import class_residuals
from melfront.music.synthesis import synthesise
from melfront.storage import check_version

FORMAT, VERSION = "melfront-chords", 1
MFCC_WEIGHT = 0.25
_MOST_EXAMPLES = 96  # of a chord; labelling takes time in proportion


@dataclass(frozen=True, eq=False)
class ChordModel:
    """Recognises the 24 major and minor chords in mono audio at 11,025 Hz."""

    examples: Tensor  # (examples, 36), float64
    chords: Tensor  # each example's place in CHORDS
    mfcc_weight: float = MFCC_WEIGHT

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
            warnings.warn(f"no examples of {', '.join(missing)}: the model cannot name these chords", stacklevel=2)
        spread = [np.linspace(0, len(own) - 1, min(len(own), _MOST_EXAMPLES)).round().astype(int) for own in found]
        kept = [(found[chord][index], chord) for chord, indices in enumerate(spread) for index in indices]
        return cls(torch.stack([example for example, _ in kept]), torch.tensor([chord for _, chord in kept]))

    @staticmethod
    @functools.cache
    def synthetic() -> "ChordModel":
        """The built-in model. Its timbres say nothing about real instruments, so it leaves the MFCCs out."""
        random, chords = np.random.default_rng(0), torch.arange(24).repeat_interleave(24)
        waves = torch.stack([synthesise(chord, 0.8, random) for chord in chords.tolist()])
        return ChordModel(features.segment_features(waves), chords, 0.0)

    def residuals(self, segments: Tensor) -> Tensor:
        """(items, 36) features -> (items, 24); the least names the chord."""
        scaling = features.Scaling(self.examples, self.mfcc_weight)
        return class_residuals(scaling(self.examples), self.chords, len(CHORDS), scaling(segments))

    @torch.no_grad()
    def label(self, waveform: Tensor) -> list[Segment]:
        """The chords of a whole piece, (samples,), smoothed over time, with "N" for silence."""
        frames, silent = features.frame_features(waveform)
        if frames.dim() != 2:
            raise ValueError(f"waveform must be one mono piece, (samples,), not {list(waveform.shape)}")
        means = smoothing.window_means(frames, silent)
        costs, sounding = means.new_zeros(len(means), len(CHORDS)), means.any(1)
        if sounding.any():
            costs[sounding] = self.residuals(means[sounding])
        path = smoothing.cheapest_path(costs.numpy())
        return smoothing.to_segments(path, silent, len(waveform) / features.SAMPLE_RATE)

    def save(self, path: str | os.PathLike[str]) -> None:
        examples = {name: self.examples[self.chords == chord].tolist() for chord, name in enumerate(CHORDS)}
        record = {"format": FORMAT, "version": VERSION, "mfcc_weight": self.mfcc_weight, "examples": examples}
        partial = Path(f"{os.fspath(path)}.partial")  # a failed write must not cost the old model
        try:
            partial.write_text(json.dumps(record, allow_nan=False))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "ChordModel":
        try:
            check_version(record := json.loads(Path(path).read_bytes()), FORMAT, VERSION)
            rows = [(row, CHORDS.index(name)) for name, own in record["examples"].items() for row in own]
            examples = torch.tensor([row for row, _ in rows], dtype=torch.float64)
            if examples.shape[1:] != (36,) or not examples.isfinite().all():
                raise ValueError("it needs examples of 36 numbers each")
            weight = real(0)("mfcc_weight", record["mfcc_weight"])
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(f"{os.fspath(path)} is not a usable chord model: {error}") from None
        return cls(examples, torch.tensor([chord for _, chord in rows]), weight)
