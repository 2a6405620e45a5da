"""How the flags of `melfront extract` choose the features."""

import struct
from unittest import mock

import pytest

import melfront
from melfront.cli.options import build_module
from melfront.corpus.items import Summary
from melfront.layers.pipeline import split_stages
from melfront.presets import PRESETS
from tests.helpers import max_error, melfront_command


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_its_whole_chain(name):
    assert melfront.to_json(build_module(name, None, None)) == melfront.to_json(melfront.preset(name))


@pytest.mark.parametrize("kind", ["LogMel", "MFCC"])
def test_the_kind_changes_the_front_end_alone(kind):
    front_end, stages = split_stages(build_module("nemo", None, None, kind))
    assert [type(layer).__name__ for layer in (front_end, *stages)] == [kind, "CMVN"]


@pytest.mark.parametrize(
    ("name", "period"), [("nemo", 100_000), ("w2v_bert", 200_000), ("funasr", 600_000), ("ast", 100_000)]
)
def test_model_presets_are_extracted(name, period, corpus, tmp_path):
    flags = "--preset", name, "--format", "htk", "--backend", "portable", "-j", 1
    assert melfront_command("extract", corpus[0], "-o", tmp_path / "out", *flags)[0] == 0
    dataset = melfront.FeatureDataset(tmp_path / "out")
    for item, features in dataset:
        expected = melfront.preset(name, backend="portable")(corpus[1][item])
        assert (features.shape, max_error(features, expected) < 1e-3) == (expected.shape, True)
    assert struct.unpack(">i", (tmp_path / "out/a.htk").read_bytes()[4:8]) == (period,)
    assert split_stages(dataset.front_end())[0].backend == "auto"


@pytest.mark.parametrize("from_config", [False, True])
def test_the_cuda_back_end_brings_its_device(from_config, corpus, tmp_path):
    pytest.importorskip("cuda.bindings")
    (tmp_path / "config.json").write_text(melfront.to_json(melfront.MFCC(16000)))
    flags = ("--config", tmp_path / "config.json") if from_config else ()
    with mock.patch("melfront.extract", return_value=Summary()) as extract:
        assert melfront_command("extract", corpus[0], "-o", tmp_path / "out", "--backend", "cuda", *flags)[0] == 0
    assert (split_stages(extract.call_args.args[2])[0].backend, extract.call_args.kwargs["device"]) == ("cuda", "cuda")
