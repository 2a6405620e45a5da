"""What was released keeps working: names, signatures, flags and stored files."""

import shutil

import numpy as np
import pytest
import torch

import melfront
from tests import public_api
from tests.fixtures.make_stored import model, wave
from tests.helpers import FIXTURES, max_error
from tests.music.test_chords import played

VERSIONS = pytest.mark.parametrize("folder", sorted((FIXTURES / "stored").iterdir()), ids=lambda path: path.name)


def test_the_public_surface_is_the_pinned_one():
    pinned, current = set((FIXTURES / "api.txt").read_text().splitlines()), set(public_api.lines())
    assert not pinned - current, "a released name, argument or default has changed"
    assert not current - pinned, "pin what is new: see tests/public_api.py"


@VERSIONS
def test_checkpoints_and_configs(folder):
    (loaded := model()).load_state_dict(torch.load(folder / "checkpoint.pt"))
    for module in (loaded, melfront.from_json((folder / "config.json").read_text())):
        assert max_error(module(wave()), np.load(folder / "expected.npy")) < 1e-3


@VERSIONS
def test_models_saved_whole(folder):
    models, expected = torch.load(folder / "whole.pt", weights_only=False), np.load(folder / "whole.npz")
    assert set(models) == set(expected)
    for name, module in models.items():
        assert max_error(module(wave().double()), expected[name]) < 1e-9, name
        assert max_error(module(wave()), expected[name]) < 1e-3, name
        assert max_error(torch.jit.script(module)(wave()), expected[name]) < 1e-3, name


def test_a_checkpoint_from_a_later_format_is_refused():
    state = model().state_dict()
    state._metadata["front_end.filterbank"]["version"] = 2
    with pytest.raises(ValueError, match="upgrade melfront"):
        model().load_state_dict(state)


@VERSIONS
def test_feature_folders_open_and_grow(folder, corpus, tmp_path):
    dataset = melfront.FeatureDataset(shutil.copytree(folder / "features", tmp_path / "out"))
    assert dataset[0][0] == "clip"
    assert max_error(dataset[0][1], np.load(folder / "expected.npy")) < 1e-3
    assert max_error(dataset.cmvn()(dataset[0][1]), dataset[0][1]) < 1e-3  # the one item is normalised already
    assert melfront.extract(corpus[0], dataset.path, dataset.front_end()).written == 3
    assert dict(iter(melfront.FeatureDataset(dataset.path))).keys() == {"clip", *corpus[1]}


@VERSIONS
def test_chord_models(folder):
    chords = ["D:maj", "B:min", "G#:maj"]
    found = melfront.music.ChordModel.load(folder / "chords.json").label(torch.from_numpy(played(chords, 2, 11025)[0]))
    assert [segment.label for segment in found] == chords
