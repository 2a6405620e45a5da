"""Chord labels, the two classifiers and the two commands."""

import json

import numpy as np
import pytest
import scipy.optimize
import soundfile
import torch

import melfront
from benchmarks.chords import accuracies
from melfront.music import ChordModel, Segment, features, sparse
from melfront.music.labels import CHORDS, agreement, parse_line, triad
from melfront.music.pieces import read_lab
from tests.helpers import clip, max_error, melfront_command, noise

# fmt: off
SPELLINGS = {
    "C": "C:maj", "Db:maj7/3": "C#:maj", "Bb:min7": "A#:min", "G:7/b7": "G:maj", "Cb": "B:maj", "E#:min": "F:min",
    "A:(1,b3,5)": "A:min", "G#:maj6(*5)/1": "G#:maj", "D/5": "D:maj", "E:7(#9)": "E:maj", "F#m7": "F#:min",
    "B♭": "A#:maj", "Am/G": "A:min", "A(9)": "A:maj", "N": "N", "X": None, "C:dim": None, "C:aug": None,
    "D#:sus2(7)/1": None, "C:5": None, "C:maj(*3)": None, "G#:maj6(2,b5,*5)/1": None, "B:hdim7": None,
}
# fmt: on


def test_harte_notation():
    assert {label: triad(label) for label in SPELLINGS} == SPELLINGS
    for label in ("H:maj", "C:major7th", "C:", "C:(x)", "c#"):
        with pytest.raises(ValueError, match="Harte"):
            triad(label)


@pytest.mark.parametrize(("atoms", "values", "rank"), [(300, 36, 36), (300, 36, 20), (40, 12, 12), (5, 12, 5)])
def test_basis_pursuit_equals_a_linear_programme(atoms, values, rank):
    dictionary = torch.rand(atoms, rank).double() @ torch.randn(rank, values).double()
    targets = torch.cat([torch.randn(5, atoms).double() @ dictionary, dictionary[:1], 0 * dictionary[:1]])
    both = torch.cat([dictionary, -dictionary]).t().numpy()
    for ours, target in zip(sparse.basis_pursuit(dictionary, targets), targets):
        solution = scipy.optimize.linprog(np.ones(2 * atoms), A_eq=both, b_eq=target.numpy())
        assert float(ours.abs().sum()) == pytest.approx(solution.fun, rel=1e-6, abs=1e-8)
        assert max_error(ours, solution.x[:atoms] - solution.x[atoms:]) < 1e-3 * max(solution.fun, 1)


def test_the_feature_is_the_segments_means():
    wave = clip("synthetic", 11025)[:9000]
    cepstra = melfront.MFCC.preset("li_qin")(wave)
    magnitudes = melfront.Chroma(11025, hop_length=256, f_min=65.4, filter_scale=2)(wave)[:, 1:-1].sqrt()
    expected = torch.cat([cepstra, magnitudes / magnitudes.norm(dim=0)]).mean(1)
    assert max_error(melfront.music.segment_features(wave.expand(2, -1))[1], expected) < 1e-5


def played(labels, seconds=1.0, rate=22050, brightness=0.5):
    """Root-position triads of decaying harmonic tones, and their segments."""
    time, parts = np.arange(round(seconds * rate)) / rate, []
    for label in labels:
        chord = CHORDS.index(label) if label != "N" else None
        notes = [] if chord is None else 48 + chord % 12 + np.array([0, 3 if chord >= 12 else 4, 7, 12])
        tones = (
            brightness**h * np.sin(2 * np.pi * 440 * 2 ** ((n - 69) / 12) * h * time) for n in notes for h in (1, 2, 3)
        )
        parts.append(0.1 * sum(tones, 0 * time) * np.exp(-time))
    return np.concatenate(parts), [Segment(i * seconds, (i + 1) * seconds, label) for i, label in enumerate(labels)]


SONG = ["N", "C:maj", "A:min", "F#:maj", "N", "D#:min", "G:maj", "N"]


def labelled_by_command(tmp_path, *options):
    wave, truth = played(SONG, 1.5, brightness=0.6)
    soundfile.write(tmp_path / "song.flac", np.stack([wave, wave], 1), 22050)
    status, listing, _ = melfront_command("chords", "label", tmp_path / "song.flac", *options)
    found = [parse_line(line) for line in listing.splitlines()]
    assert status == 0
    assert [segment.label for segment in found] == SONG
    assert [segment.start for segment in found] + [12] == [0] + [segment.end for segment in found]
    assert agreement(truth, found) > 0.9


def test_labelling_needs_no_model(tmp_path):
    labelled_by_command(tmp_path)


def test_training_from_a_folder(tmp_path):
    (folder := tmp_path / "songs").mkdir()
    flats = {"C#": "Db", "D#": "Eb", "A#": "Bb"}
    for name, brightness, mark, encoding in (("a", 0.4, " ", "utf-8-sig"), ("b", 0.8, "\t", "utf-16")):
        wave, segments = played(CHORDS, brightness=brightness)
        soundfile.write(folder / f"{name}.wav", wave, 22050)
        rows = [mark.join([str(a), str(b), flats.get(c[:-4], c[:-4]) + c[-4:] + "7/3"]) for a, b, c in segments]
        (folder / f"{name}.lab").write_text("\r\n".join(rows) + "\r\n\r\n", encoding)
    status, report, _ = melfront_command("chords", "train", folder, "-o", tmp_path / "model.json")
    assert (status, report.split(":")[0]) == (0, "48 examples of 24 chords")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 1
    labelled_by_command(tmp_path, "--model", tmp_path / "model.json")


def test_both_classifiers_in_the_table():
    def examples(brightness):
        wave, segments = played(CHORDS[::3], rate=11025, brightness=brightness)
        return list(features.labelled_frames(torch.from_numpy(wave) + 0.03 * noise(len(wave)), segments))

    table = accuracies(examples(0.3) + examples(0.5) + examples(0.8), examples(0.6))
    assert table["PCP"] == table["MFCC + PCP"] == [100, 100]


@pytest.mark.parametrize(
    ("lab", "message"),
    [
        (None, "has a .lab file beside it"),
        ("", "holds no labels"),
        ("0 1 C\n1 C", "line 2: expected a start"),
        ("0 1 Q:maj", "line 1: 'Q:maj' is not a chord"),
        ("2 1 C", "cannot be"),
        ("0 nan C", "cannot be"),
        ("0 1 C:dim", "there are no examples"),
    ],
)
def test_bad_labels(tmp_path, lab, message):
    soundfile.write(tmp_path / "a.wav", played(["C:maj"])[0], 22050)
    if lab is not None:
        (tmp_path / "a.lab").write_text(lab)
    status, _, complaint = melfront_command("chords", "train", tmp_path, "-o", tmp_path / "model.json")
    assert status == 1
    assert message in complaint
    assert not (tmp_path / "model.json").exists()


def test_what_training_leaves_out_is_named(tmp_path):
    for name, wave in (("good", played(["C:maj"])[0]), ("unlabelled", np.ones(9000)), ("silent", np.zeros(9000))):
        soundfile.write(tmp_path / f"{name}.wav", wave, 22050)
    for name in ("good", "silent"):
        (tmp_path / f"{name}.lab").write_text("0 1 C")
    with pytest.warns(UserWarning) as caught:
        assert melfront_command("chords", "train", tmp_path, "-o", tmp_path / "model.json")[0] == 0
    said = " ".join(str(warning.message) for warning in caught)
    assert all(
        part in said for part in ("unlabelled.wav is left out", "silent.wav is left out", "no examples of C#:maj")
    )
    found = ChordModel.load(tmp_path / "model.json").label(torch.from_numpy(played(["G:min"], rate=11025)[0]))
    assert found == [Segment(0, 1, "C:maj")]
    assert read_lab(tmp_path / "good.lab") == [Segment(0, 1, "C")]


def test_silent_and_short_pieces():
    assert ChordModel.synthetic().label(torch.zeros(22050)) == [Segment(0, 2, "N")]
    with pytest.raises(ValueError, match="too short"):
        ChordModel.synthetic().label(noise(100))


@pytest.mark.parametrize(
    "change", [{"version": 3}, {"examples": {}}, {"examples": {"C:maj": [[1, 2]]}}, {"mfcc_weight": "x"}]
)
def test_a_damaged_model_is_refused(tmp_path, change):
    ChordModel(torch.rand(2, 36).double(), torch.tensor([0, 5])).save(path := tmp_path / "model.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match="not a usable chord model"):
        ChordModel.load(path)
