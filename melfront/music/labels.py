"""Chord labels in Harte's notation, reduced to the 24 major and minor triads."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

ROOTS = ("C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B")
CHORDS = tuple(f"{root}:{quality}" for quality in ("maj", "min") for root in ROOTS)
NO_CHORD = "N"

_MAJOR_SCALE = (0, 2, 4, 5, 7, 9, 11)
# Semitones above the root, up to the fifth: nothing higher changes the triad.
_SHORTHANDS = {
    **dict.fromkeys(("maj", "M", "7", "maj7", "M7", "6", "maj6", "9", "maj9", "11", "maj11", "13", "maj13"), (4, 7)),
    **dict.fromkeys(("min", "m", "min7", "m7", "minmaj7", "min6", "m6", "min9", "m9", "min11", "min13"), (3, 7)),
    **dict.fromkeys(("dim", "dim7", "hdim", "hdim7", "m7b5"), (3, 6)),
    **dict.fromkeys(("sus", "sus4", "7sus4"), (5, 7)),
    **{"add9": (4, 7), "aug": (4, 8), "aug7": (4, 8), "sus2": (2, 7), "5": (7,), "1": ()},
}
_DEGREE = r"[#b]*(?:1[0-3]|[1-9])"
_LABEL = re.compile(rf"([A-G])([#b]*):?(\w*)(?:\((\*?{_DEGREE}(?:,\*?{_DEGREE})*)\))?(?:/(?:{_DEGREE}|[A-G][#b]*))?")


class Segment(NamedTuple):
    """A stretch of a piece, from `start` to `end` in seconds, and the name of its chord.

    >>> melfront.music.Segment(0.0, 2.5, "A:min").label
    'A:min'
    """

    start: float  # seconds
    end: float
    label: str


def triad(label: str) -> str | None:
    """One of CHORDS; "N" for no chord; None for a chord that is neither major nor minor, such as C:dim."""
    text = re.sub(r"\s", "", label).replace("♯", "#").replace("♭", "b")
    if text in (NO_CHORD, "NC", "N.C.", "X"):
        return None if text == "X" else NO_CHORD
    match = _LABEL.fullmatch(text)
    if not match or text.endswith(":") or match[3] not in ("", *_SHORTHANDS):
        raise ValueError(f"{label!r} is not a chord in Harte's notation, such as C, Bb:min7, G:7/3 or N")
    letter, accidentals, shorthand, degrees = match.groups()
    notes = set(_SHORTHANDS[shorthand or ("1" if degrees and ":" in text else "maj")])
    for degree in degrees.split(",") if degrees else ():
        if (number := int(degree.lstrip("*#b"))) <= 5:
            note = _MAJOR_SCALE[number - 1] + degree.count("#") - degree.count("b")
            notes = notes - {note} if degree[0] == "*" else notes | {note}
    if (3 in notes) == (4 in notes) or (7 not in notes and notes & {6, 8}):
        return None
    root = _MAJOR_SCALE["CDEFGAB".index(letter)] + accidentals.count("#") - accidentals.count("b")
    return CHORDS[root % 12 + 12 * (3 in notes)]


def parse_line(line: str) -> Segment:
    """`start end label`, apart by tabs or spaces."""
    fields = [field.strip('"') for field in line.split(maxsplit=2)]
    try:
        start, end = (float(field.replace(",", ".")) for field in fields[:2])
        segment = Segment(start, end, fields[2])
    except (ValueError, IndexError):
        raise ValueError(f"expected a start, an end and a chord, as in '0.0 2.5 C:maj', not {line!r}") from None
    if not (-0.01 < start <= end + 1e-3 and math.isfinite(end)):  # annotations carry rounding errors
        raise ValueError(f"the segment from {start:g} s to {end:g} s cannot be")
    triad(segment.label)
    return segment


def as_lab(segments: Iterable[Segment]) -> str:
    return "".join(f"{start:.3f} {end:.3f} {label}\n" for start, end, label in segments)


def agreement(truth: Iterable[Segment], found: list[Segment]) -> float:
    """The share of time, where the truth is a triad or N, in which `found` names the same."""
    scored = [(segment, name) for segment in truth if (name := triad(segment.label))]
    if not (total := sum(segment.end - segment.start for segment, _ in scored)):
        raise ValueError("the labels hold no major or minor chord to score against")
    pairs = ((ours, theirs) for theirs, name in scored for ours in found if triad(ours.label) == name)
    return sum(max(min(a.end, b.end) - max(a.start, b.start), 0) for a, b in pairs) / total
