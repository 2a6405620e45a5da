"""Chords from additive synthesis, so that labelling needs no training data."""

import numpy as np
import torch
from torch import Tensor

from melfront.music.features import SAMPLE_RATE

_HARMONICS = 8


def voicing(chord: int, random: np.random.Generator) -> list[int]:
    """MIDI notes for a place in CHORDS: a bass on the root, the triad in some inversion, and some doubling."""
    root, triad = chord % 12, (0, 3 if chord >= 12 else 4, 7)
    lowest = int(random.integers(48, 62))
    notes = [lowest + (root + step - lowest) % 12 for step in triad]
    return [40 + (root - 40) % 12, *notes, *(note + 12 for note in notes if random.random() < 0.3)]


def synthesise(chord: int, seconds: float, random: np.random.Generator) -> Tensor:
    """One chord at 11,025 Hz with a random timbre, and now and then an added seventh or ninth."""
    notes = voicing(chord, random)
    levels = list(random.uniform(0.4, 1, len(notes)))
    if random.random() < 0.5:
        notes.append(55 + (chord + int(random.choice((2, 10, 11, 11) if chord < 12 else (2, 10))) - 55) % 12)
        levels.append(random.uniform(0.3, 1))
    pitch, harmonic = np.array(notes)[:, None] + random.normal(0, 0.08), np.arange(1, _HARMONICS + 1)
    hz = 440 * 2 ** ((pitch - 69) / 12) * harmonic
    gains = np.array(levels)[:, None] * harmonic ** -random.uniform(0.5, 2) * random.uniform(0.4, 1, hz.shape)
    hz, gains = (torch.tensor(values[hz < SAMPLE_RATE / 2], dtype=torch.float32) for values in (hz, gains))
    time = torch.arange(round(seconds * SAMPLE_RATE)) / SAMPLE_RATE
    phases = torch.from_numpy(random.random((len(hz), 1), np.float32))
    return 0.1 * gains @ torch.sin(2 * torch.pi * (hz[:, None] * time + phases))
