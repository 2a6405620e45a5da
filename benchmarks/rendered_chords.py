"""Labelled chords from FluidSynth (Debian: fluidsynth, timgm6mb-soundfont)."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import mido
import numpy as np
import torch
from torch import Tensor

from melfront.audio import read
from melfront.music.labels import CHORDS, Segment
from melfront.music.profiles import SAMPLE_RATE
from melfront.music.synthesis import voicing

SOUNDFONT = Path("/usr/share/sounds/sf2/TimGM6mb.sf2")
# General MIDI programs for the chord, the bass and the melody. No program is in both sets.
TRAINING = (0, 2, 4, 6, 16, 19, 21, 24, 26, 29, 46, 48, 52, 61, 88, 89), (32, 33, 35, 38), (40, 56, 65, 73, 80)
TESTING = (1, 5, 7, 17, 20, 25, 27, 30, 50, 62, 90, 105), (34, 36, 39), (41, 57, 66, 71, 75)
_SLOT, _LENGTH, _BEAT = 2.0, 1.0, 0.25  # seconds


def _events(chord: int, programs: tuple[tuple[int, ...], ...], random: np.random.Generator) -> list[tuple]:
    """(seconds, message) for a strummed chord, a bass, a melody from the chord's scale, and drums."""
    events = [
        (0.0, mido.Message("program_change", channel=c, program=random.choice(p))) for c, p in enumerate(programs)
    ]

    def play(channel: int, note: int, start: float, end: float, loudest: int) -> None:
        velocity = random.integers(loudest - 35, loudest)
        events.append((start, mido.Message("note_on", channel=channel, note=note, velocity=velocity)))
        events.append((end, mido.Message("note_off", channel=channel, note=note)))

    (bass, *notes), strum = voicing(chord, random), random.uniform(0, 0.03)
    play(1, bass - 12 + random.choice((0, 0, 0, 7)), 0.01, _LENGTH, 105)
    for order, note in enumerate(sorted(notes)):
        play(0, note, 0.01 + order * strum, _LENGTH, 105)
    scale = (0, 2, 4, 5, 7, 9, 11) if chord < 12 else (0, 2, 3, 5, 7, 8, 10)
    for beat in np.arange(0.01, _LENGTH, _BEAT):
        if random.random() < 0.7:
            play(2, 67 + (chord + random.choice(scale) - 67) % 12, beat, beat + _BEAT - 0.01, 90)
        play(9, random.choice((36, 38, 42, 42, 46, 45)), beat, beat + 0.1, 105)
    return sorted(events, key=lambda event: event[0])


def _play(slots: list[list[tuple]], soundfont: Path) -> np.ndarray:
    """Mono audio at 11,025 Hz, in which each list of (seconds, message) has _SLOT seconds to itself."""
    if not (shutil.which("fluidsynth") and soundfont.exists()):
        raise FileNotFoundError(f"rendering needs fluidsynth and {soundfont}")
    track, now = mido.MidiTrack(), 0
    for slot, events in enumerate(slots):
        for seconds, message in events:
            tick = round(1000 * (slot * _SLOT + seconds))
            track.append(message.copy(time=tick - now))
            now = tick
    with tempfile.TemporaryDirectory() as folder:
        mido.MidiFile(ticks_per_beat=500, tracks=[track]).save(f"{folder}/chords.mid")  # a tick is 1 ms
        options = ["-ni", "-g", "0.5", "-r", "22050", "-F", "chords.wav", str(soundfont.resolve()), "chords.mid"]
        subprocess.run(["fluidsynth", *options], cwd=folder, check=True, capture_output=True)
        return read(f"{folder}/chords.wav", SAMPLE_RATE)


def single_notes(keys: range, program: int, velocity: int, soundfont: Path) -> dict[int, np.ndarray]:
    """One second of each MIDI note, held throughout."""
    slots = [
        [
            (0.0, mido.Message("program_change", program=program)),
            (0.01, mido.Message("note_on", note=key, velocity=velocity)),
            (_LENGTH, mido.Message("note_off", note=key)),
        ]
        for key in keys
    ]
    wave = _play(slots, soundfont)
    return {key: wave[round(slot * _SLOT * SAMPLE_RATE) :][:SAMPLE_RATE] for slot, key in enumerate(keys)}


def render(per_chord: int, programs: tuple, seed: int, soundfont: Path = SOUNDFONT) -> tuple[Tensor, list[Segment]]:
    """One long piece with `per_chord` segments of each chord, each under noise 10 to 30 dB down."""
    random = np.random.default_rng(seed)
    chords = random.permutation(np.arange(24 * per_chord) % 24).tolist()
    wave = _play([_events(chord, programs, random) for chord in chords], soundfont)
    segments = [Segment(slot * _SLOT, slot * _SLOT + _LENGTH, CHORDS[chord]) for slot, chord in enumerate(chords)]
    for start, end, _ in segments:
        part = wave[round(start * SAMPLE_RATE) : round(end * SAMPLE_RATE)]
        part += random.normal(0, part.std() * 10 ** (-random.uniform(10, 30) / 20), len(part))
    return torch.from_numpy(wave), segments
