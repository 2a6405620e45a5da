"""JSON configs: what they hold, and what they refuse."""

import json

import numpy as np
import pytest
import torch

import melfront
from tests.fixtures.make_config import model
from tests.fixtures.make_stored import wave
from tests.helpers import FIXTURES, max_error


def config(*layers, version=2):
    return json.dumps({"format": "melfront-config", "version": version, "layers": layers})


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("stored/*/config_*.json")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_stored_configs_open(path):
    assert max_error(melfront.from_json(path.read_bytes())(wave().double()), np.load(path.with_suffix(".npy"))) < 1e-9


@pytest.mark.parametrize("build", [model, lambda: melfront.STFT(n_fft=64, framing=(3, 5), backend="portable")])
def test_a_round_trip_keeps_every_option(build):
    module = build()
    again = melfront.from_json(melfront.to_json(module))
    assert torch.equal(again(wave()), module(wave()))
    assert getattr(again, "backend", None) == getattr(module, "backend", None)


def test_a_preset_by_name_brings_its_stages():
    module = melfront.from_json(config({"preset": "nemo", "options": {"n_mels": 64}}, {"type": "Deltas"}))
    assert torch.equal(module(wave()), melfront.Deltas()(melfront.preset("nemo", n_mels=64)(wave())))


def test_a_preset_with_a_type_is_that_front_end_alone():
    module = melfront.from_json(config({"type": "LogMel", "preset": "nemo"}))
    assert torch.equal(module(wave()), melfront.LogMel.preset("nemo")(wave()))


def learned(offsets):
    return config({"type": "MelFilterbank", "options": {"sample_rate": 8000, "n_mels": 1}, "learned": offsets})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        pytest.param("[" * 100_000, "nested deeper", id="deep"),
        (b"\xff\xff\xff", "not valid JSON"),
        (config({"type": "Deltas"}, version=99), "upgrade melfront"),
        (config({"type": "Deltas"}, version="2"), 'without quotes; it is "2"'),
        (config({"type": "Deltas"}, version=0), "a number from 1"),
        ('{"format": "melfront-config", "layers": []}', "it is missing"),
        (config({"type": "Deltas", "option": {}}), "Did you mean 'options'"),
        (config({"preset": "nemmo"}), "Did you mean 'nemo'"),
        (config({"type": "CMVN", "preset": "nemo"}), "not for CMVN"),
        (learned({"offsets": "many"}), "do not fit"),
        (learned({"offsets": [[1], [2, 3]]}), "do not fit"),
        (learned({"offsets": [1, 2, 3]}), "do not fit"),
        (learned({"offsets": [1, float("nan")]}), "finite"),
    ],
)
def test_a_bad_config_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        melfront.from_json(text)
