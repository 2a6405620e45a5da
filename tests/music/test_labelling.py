"""Labelling whole pieces: uneven voicing, stored models, long audio and the progress bar."""

import dataclasses
import json

import numpy as np
import pytest
import soundfile
import torch

from melfront.music import ChordModel, features, labelling, segment_features, smoothing
from melfront.music.labels import CHORDS, as_lab
from tests.helpers import FIXTURES, max_error, melfront_command
from tests.music.test_chords import played

RATE = 11025
VERSION_1, VERSION_2 = FIXTURES / "stored/v1/chords.json", FIXTURES / "stored/v2/chords_smoothed.json"


def long_piece():
    """A minute, so three excerpts, of chords blurred by other chords. The first 25 s are 60 dB below the rest."""
    random = np.random.RandomState(2)  # with this seed no label hangs on a tie that rounding could turn
    waves = [
        played(random.choice([*CHORDS, *["N"] * 6], count), 60 / count, RATE)[0][: 59 * RATE] for count in (75, 48)
    ]
    wave = waves[0] + 0.8 * waves[1]
    wave[: 25 * RATE] *= 1e-3
    return torch.from_numpy(wave).float()


def triad_with_gains(chord, gains_db):
    """A second of a root-position triad from C3 up, each note with six harmonics."""
    time, harmonics = np.arange(RATE) / RATE, np.arange(1, 7)[:, None]
    keys = 48 + chord % 12 + np.array([0, 3 if chord >= 12 else 4, 7])
    notes = [(np.sin(2 * np.pi * 440 * 2 ** ((key - 69) / 12) * harmonics * time) / harmonics).sum(0) for key in keys]
    return torch.from_numpy(0.02 * 10 ** (np.array(gains_db) / 20) @ notes * np.exp(-time)).float()


@pytest.mark.parametrize("gains_db", [(0, 0, 0), (15, 0, 0), (0, 15, 0), (0, 0, 15), (0, -15, 0)])
def test_the_built_in_model_holds_under_uneven_voicing(gains_db):
    model, waves = ChordModel.synthetic(), torch.stack([triad_with_gains(chord, gains_db) for chord in range(24)])
    assert model.residuals(segment_features(waves, model.profile)).argmin(1).tolist() == list(range(24))


@pytest.mark.parametrize("mfcc_weight", [0.25, 0])
def test_version_1_labels_as_in_the_release(mfcc_weight):
    """The .lab files come from commit 567fc01, which labelled a piece all at once."""
    model = dataclasses.replace(ChordModel.load(VERSION_1), mfcc_weight=mfcc_weight)
    assert as_lab(model.label(long_piece())) == VERSION_1.with_name(f"chords_weight_{mfcc_weight}.lab").read_text()


def test_version_2_opens_and_its_profile_is_unchanged():
    """The fixture's examples are `triad_with_gains` of each chord, with the root 15 dB up."""
    model, chords = ChordModel.load(VERSION_2), ["D:maj", "B:min", "G#:maj"]
    waves = torch.stack([triad_with_gains(chord, (15, 0, 0)) for chord in range(24)])
    assert max_error(segment_features(waves, model.profile)[:, 24:], model.examples[:, 24:]) < 1e-3
    assert [segment.label for segment in model.label(torch.from_numpy(played(chords, 2, RATE)[0]))] == chords


@pytest.mark.parametrize("path", [VERSION_1, VERSION_2], ids=["v1", "v2"])
def test_a_model_is_saved_in_the_version_that_it_came_in(path, tmp_path):
    ChordModel.load(path).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.mark.parametrize("profile", ["pcp", "compressed"])
def test_excerpts_give_the_whole_pieces_features(profile):
    wave, seen = long_piece(), []

    def residuals(means):
        seen.append(means)
        return means.new_zeros(len(means), 24)

    labelling.label_blocks(lambda: wave.split(30011), residuals, profile)
    frames, power = features.frame_features(wave, profile)
    whole = smoothing.window_means(frames, features.is_silent(power, power.max()))
    assert torch.allclose(torch.cat(seen), whole[whole.any(1)], atol=1e-3)


def test_audio_is_labelled_as_it_is_read():
    wave, read, reports = long_piece(), [], []

    def blocks():
        for second, block in enumerate(wave.split(RATE), 1):
            read.append(second)
            yield block

    labelling.label_blocks(blocks, lambda means: means[:, :24], "pcp", lambda *told: reports.append((*told, read[-1])))
    assert [total for _, total, _ in reports] == [None] * 3 + [59] * 3
    assert all(0 <= ahead - done < 1 for done, _, ahead in reports)
    assert reports[-1][0] == 59


def test_integer_samples_label_as_floats_do():
    wave, model = torch.from_numpy(played(["N", "D:maj", "B:min"], 1, RATE)[0]).float(), ChordModel.load(VERSION_1)
    assert model.label((wave * 32768).short()) == model.label(wave)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_bar_shows_only_on_a_terminal(is_terminal, tmp_path, monkeypatch):
    monkeypatch.setattr("rich.console.Console.is_terminal", is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    soundfile.write(tmp_path / "a.wav", played(["D:maj"])[0], 22050)
    status, listing, bar = melfront_command("chords", "label", tmp_path / "a.wav", "--model", VERSION_2)
    assert (status, listing) == (0, "0.000 1.000 D:maj\n")
    assert "100%" in bar if is_terminal else bar == ""


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested deeper"),
        ("{", "not valid JSON"),
        ('{"format": "melfront-chords", "version": 2}', "lacks 'profile'"),
        ('{"format": "melfront-chords", "version": 2, "profile": "cens"}', "cens"),
        ('{"format": "melfront-chords", "version": 1, "examples": {"H:maj": []}}', "'H:maj' is not one of"),
    ],
    ids=["deep", "cut", "no profile", "unknown profile", "unknown chord"],
)
def test_a_refused_model_names_the_cause(text, message, tmp_path):
    (tmp_path / "model.json").write_text(text)
    with pytest.raises(ValueError, match=f"model.json is not a usable chord model: .*{message}"):
        ChordModel.load(tmp_path / "model.json")
