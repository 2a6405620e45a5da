"""Chords from additive synthesis, so that labelling needs no training data."""

import numpy as np
import torch
from torch import Tensor

from melfront.music.profiles import SAMPLE_RATE

_HARMONICS = 8


def _close_triad(chord: int, lowest: int) -> list[int]:
    """MIDI notes of the root, the third and the fifth, in the octave from `lowest`."""
    return [lowest + (chord + step - lowest) % 12 for step in (0, 3 if chord >= 12 else 4, 7)]


def voicing(chord: int, random: np.random.Generator) -> list[int]:
    """MIDI notes for a place in CHORDS: a bass on the root, the triad in some inversion, and some doubling."""
    notes = _close_triad(chord, int(random.integers(48, 62)))
    return [40 + (chord - 40) % 12, *notes, *(note + 12 for note in notes if random.random() < 0.3)]


def _notes_and_levels(chord: int, random: np.random.Generator) -> tuple[list[int], list[float]]:
    """A bare triad in any register, its notes up to 15 dB apart; or a full voicing, most with a seventh or ninth."""
    if random.random() < 0.33:
        return _close_triad(chord, int(random.integers(36, 78))), list(10 ** (random.uniform(-15, 0, 3) / 20))
    notes = voicing(chord, random)
    levels = list(random.uniform(0.4, 1, len(notes)))
    if random.random() < 0.75:
        notes.append(55 + (chord + int(random.choice((2, 10, 11, 11) if chord < 12 else (2, 10))) - 55) % 12)
        levels.append(random.uniform(0.3, 1))
    return notes, levels


def synthesise(chord: int, seconds: float, random: np.random.Generator) -> Tensor:
    """One chord at 11,025 Hz, with a random voicing and timbre."""
    notes, levels = _notes_and_levels(chord, random)
    pitch, harmonic = np.array(notes)[:, None] + random.normal(0, 0.08), np.arange(1, _HARMONICS + 1)
    hz = 440 * 2 ** ((pitch - 69) / 12) * harmonic
    gains = np.array(levels)[:, None] * harmonic ** -random.uniform(0.5, 2) * random.uniform(0.4, 1, hz.shape)
    hz, gains = (torch.tensor(values[hz < SAMPLE_RATE / 2], dtype=torch.float32) for values in (hz, gains))
    time = torch.arange(round(seconds * SAMPLE_RATE)) / SAMPLE_RATE
    phases = torch.from_numpy(random.random((len(hz), 1), np.float32))
    return 0.1 * gains @ torch.sin(2 * torch.pi * (hz[:, None] * time + phases))
