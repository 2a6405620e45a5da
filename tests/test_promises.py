"""What was released keeps working: names, signatures, flags and stored files."""

import copy
import functools
import io
import lzma
import shutil

import numpy as np
import pytest
import torch

import melfront
from tests import public_api
from tests.fixtures import make_whole
from tests.fixtures.make_stored import model, wave
from tests.helpers import FIXTURES, max_error
from tests.music.test_chords import played

STORED = FIXTURES / "stored"
VERSIONS = pytest.mark.parametrize(
    "folder", [path.parent for path in sorted(STORED.glob("*/checkpoint.pt"))], ids=lambda path: path.name
)


def test_the_public_surface_is_the_pinned_one():
    pinned, current = set((FIXTURES / "api.txt").read_text().splitlines()), set(public_api.lines())
    assert not pinned - current, "a released name, argument or default has changed"
    assert not current - pinned, "pin what is new: see tests/public_api.py"


@VERSIONS
def test_checkpoints_and_configs(folder):
    (loaded := model()).load_state_dict(torch.load(folder / "checkpoint.pt"))
    for module in (loaded, melfront.from_json((folder / "config.json").read_text())):
        assert max_error(module(wave()), np.load(folder / "expected.npy")) < 1e-3


def test_models_saved_whole_by_the_first_release():
    models = torch.load(STORED / "v1/whole.pt", weights_only=False)
    expected = np.load(STORED / "v1/whole.npz")
    assert set(models) == set(expected)
    for name, module in models.items():
        assert max_error(module(wave().double()), expected[name]) < 1e-9, name
        assert max_error(module(wave()), expected[name]) < 1e-3, name
        assert max_error(torch.jit.script(module)(wave()), expected[name]) < 1e-3, name


@functools.cache
def saved_whole(folder):
    return torch.load(io.BytesIO(lzma.decompress((folder / "models.pt.xz").read_bytes())), weights_only=False)


def stored_outputs(folder, name):
    with np.load(folder / "models.npz") as arrays:
        return {key: arrays[key] for key in arrays if key.startswith(f"{name}/")}


def assert_gives_its_outputs(folder, name, module, dtype=torch.float64):
    found, expected = make_whole.outputs(name, module, make_whole.batch().to(dtype)), stored_outputs(folder, name)
    assert found.keys() == expected.keys()
    tolerance = 1e-9 if dtype == torch.float64 else 1e-3
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, rtol=tolerance, atol=tolerance, err_msg=key, strict=True)


WHOLE = [
    pytest.param(path.parent, name, id=f"{path.parent.name}-{name}")
    for path in sorted(STORED.glob("*/models.npz"))
    for name in dict.fromkeys(key.partition("/")[0] for key in np.load(path))
]


@pytest.mark.parametrize(("folder", "name"), WHOLE)
def test_models_saved_whole(folder, name):
    module = saved_whole(folder)[name]
    assert_gives_its_outputs(folder, name, copy.deepcopy(module))  # a copy, since a stream is used up
    if isinstance(module, torch.nn.Module):
        assert_gives_its_outputs(folder, name, torch.jit.script(module))


@pytest.mark.parametrize(("folder", "name"), [case for case in WHOLE if not case.values[1].startswith("stream_begun")])
@pytest.mark.exhaustive  # each of them compiles a kernel
def test_models_saved_whole_in_float32(folder, name):
    assert_gives_its_outputs(folder, name, copy.deepcopy(saved_whole(folder)[name]), torch.float32)


@pytest.mark.parametrize("path", sorted(STORED.glob("*/models_checkpoint.pt")), ids=lambda path: path.parent.name)
def test_checkpoints_of_every_layer_that_learns(path):
    torch.manual_seed(1)  # other values than the stored ones
    built, states = make_whole.models(), torch.load(path)
    assert {"learnable", "frozen", "pipeline", "step", "loss"} <= states.keys()
    for name, state in states.items():
        built[name].load_state_dict(state)
        assert_gives_its_outputs(path.parent, name, built[name])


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
