"""The built-in chord model on rendered piano triads with one note louder or softer, and on a rendered band.

python -m benchmarks.voicing SOUNDFONT... [--seed N] [--choosing] [--model JSON...] [--take AUDIO LAB]

The baselines match 24 binary templates to librosa's mean chroma. They are told where each chord starts and ends;
the models label the whole piece, and are right if the true chord gets the most time.
While changing the model, use --choosing and other soundfonts and seeds than those that docs/music.md reports on.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import librosa
import numpy as np
import scipy.signal
import torch
from torch import Tensor

from benchmarks import rendered_chords
from benchmarks.timing import table
from melfront.audio import read
from melfront.music import ChordModel, Segment
from melfront.music.labels import CHORDS, agreement, triad
from melfront.music.pieces import read_lab
from melfront.music.profiles import SAMPLE_RATE
from melfront.music.synthesis import voicing

# Gains in dB of the root, the third and the fifth.
BALANCES = {
    "even": (0, 0, 0),
    "root +15 dB": (15, 0, 0),
    "third +15 dB": (0, 15, 0),
    "fifth +15 dB": (0, 0, 15),
    "third -15 dB": (0, -15, 0),
}
KEYS = range(36, 96)  # MIDI notes: C2 to B6
_OCTAVES = (36, 48, 60, 72)  # a triad's lowest note lies in the octave from one of these
Piece = tuple[Tensor, list[Segment]]


def _steps(chord: int) -> tuple[int, int, int]:
    return 0, 3 if chord >= 12 else 4, 7


def _in_a_room(wave: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """With reverberation 0 to 12 dB below the direct sound, and noise 25 to 50 dB below both."""
    time = np.arange(SAMPLE_RATE // 2) / SAMPLE_RATE
    response = random.normal(size=len(time)) * 10 ** (-3 * time / random.uniform(0.2, 0.8))
    response *= 10 ** (-random.uniform(0, 12) / 20) / np.linalg.norm(response)
    wave = wave + scipy.signal.fftconvolve(wave, response)[: len(wave)]
    return 0.1 * (wave / wave.std() + random.normal(0, 10 ** (-random.uniform(25, 50) / 20), len(wave)))


def triads(notes: dict[int, np.ndarray], balance: tuple[float, ...], random: np.random.Generator) -> Piece:
    """Each chord for a second in each octave, in close position, with no gaps. Half are inverted."""
    parts, segments = [], []
    for octave in _OCTAVES:
        for chord in random.permutation(len(CHORDS)):
            lowest = octave + (chord + random.choice(_steps(chord), p=(0.5, 0.25, 0.25))) % 12
            keys = [lowest + (chord + step - lowest) % 12 for step in _steps(chord)]
            parts.append(_in_a_room(sum(10 ** (db / 20) * notes[key] for db, key in zip(balance, keys)), random))
            segments.append(Segment(len(segments), len(segments) + 1, CHORDS[chord]))
    return torch.from_numpy(np.concatenate(parts)).float(), segments


def sevenths(notes: dict[int, np.ndarray], random: np.random.Generator) -> Piece:
    """Each chord four times over its root, with a seventh or a ninth. Each note is 0 to 12 dB down."""
    parts, segments = [], []
    for chord in random.permutation(4 * len(CHORDS)) % len(CHORDS):
        added = 55 + (chord + random.choice((2, 10, 11) if chord < 12 else (2, 10)) - 55) % 12
        keys = [*voicing(chord, random), added]
        parts.append(_in_a_room(sum(10 ** (-random.uniform(0, 12) / 20) * notes[key] for key in keys), random))
        segments.append(Segment(len(segments), len(segments) + 1, CHORDS[chord]))
    return torch.from_numpy(np.concatenate(parts)).float(), segments


def by_templates(chroma_of: Callable[..., np.ndarray], wave: Tensor, truth: list[Segment]) -> list[Segment]:
    """For each true segment, the triad whose three pitch classes hold the most of its mean chroma."""
    chroma = chroma_of(y=librosa.resample(wave.numpy(), orig_sr=SAMPLE_RATE, target_sr=22050), sr=22050)
    times = librosa.times_like(chroma)
    templates = np.array([[(pitch - chord) % 12 in _steps(chord) for pitch in range(12)] for chord in range(24)])
    means = (chroma[:, (start <= times) & (times < end)].mean(1) for start, end, _ in truth)
    return [Segment(start, end, CHORDS[np.argmax(templates @ mean)]) for (start, end, _), mean in zip(truth, means)]


def percent_right(truth: list[Segment], found: list[Segment]) -> float:
    """Of the true segments, those whose chord gets more of their time than any other."""
    right = 0
    for start, end, label in truth:
        seconds: Counter[str] = Counter()
        for other in found:
            seconds[other.label] += max(min(end, other.end) - max(start, other.start), 0)
        right += seconds.most_common(1)[0][0] == triad(label)
    return 100 * right / len(truth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("soundfonts", nargs="*", type=Path, default=[rendered_chords.SOUNDFONT])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--choosing", action="store_true", help="give the band the training instruments")
    parser.add_argument("--model", nargs="+", type=Path, default=[], help="stored models to score as well")
    parser.add_argument("--take", nargs=2, type=Path, metavar=("AUDIO", "LAB"))
    given = parser.parse_args()
    models = {"built-in": ChordModel.synthetic()} | {path.name: ChordModel.load(path) for path in given.model}
    baselines = librosa.feature.chroma_cqt, librosa.feature.chroma_stft

    def row(name: str, piece: Piece, score: Callable[..., float] = percent_right) -> list[str]:
        found = [model.label(piece[0]) for model in models.values()] + [by_templates(one, *piece) for one in baselines]
        return [name, *(f"{score(piece[1], segments):.1f}" for segments in found)]

    rows, random = [], np.random.default_rng(given.seed)
    programs = rendered_chords.TRAINING if given.choosing else rendered_chords.TESTING
    for soundfont in given.soundfonts:
        notes = rendered_chords.single_notes(KEYS, 0, 80, soundfont)
        rows += [row(f"{soundfont.stem}, {name}", triads(notes, balance, random)) for name, balance in BALANCES.items()]
        rows.append(row(f"{soundfont.stem}, sevenths", sevenths(notes, random)))
        band = rendered_chords.render(4, programs, int(random.integers(1 << 32)), soundfont)
        rows.append(row(f"{soundfont.stem}, band", band))
    if given.take:
        take = torch.from_numpy(read(given.take[0], SAMPLE_RATE)), read_lab(given.take[1])
        rows.append(row(f"{given.take[0].name}, of the time", take, lambda *both: 100 * agreement(*both)))
    print(table(["% right", *models, *(one.__name__ for one in baselines)], rows))


if __name__ == "__main__":
    try:
        main()
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from None
