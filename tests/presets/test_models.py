"""Each model's preset against its original, through both paths."""

import numpy as np
import pytest
import torch

import melfront
from melfront.presets import MODELS
from tests.helpers import CLIPS, max_error, read, shared
from tests.presets.model_originals import MODEL_ORIGINALS, RECORDED, clip, vocoder


def test_each_has_an_original():
    assert set(MODELS) == set(MODEL_ORIGINALS)


@pytest.mark.parametrize("audio", CLIPS)
@pytest.mark.parametrize("name", MODELS)
def test_equals_the_original(name, audio):
    original, tolerance, rate = MODEL_ORIGINALS[name]
    expected = original(clip(audio, rate).numpy())
    for backend in ("auto", "portable"):
        module = melfront.preset(name, backend=backend)
        assert module.sample_rate == rate
        assert max_error(module(clip(audio, rate)), expected) < tolerance


@pytest.mark.parametrize("name", MODELS)
def test_frames_begin_and_end_where_the_originals_do(name):
    """The count changes somewhere within a hop; these lengths lie on both sides of that place."""
    original, tolerance, rate = MODEL_ORIGINALS[name]
    module, sizes = melfront.preset(name), torch.arange(8000, 9100)
    steps = module.frame_lengths(sizes).diff().nonzero().flatten()[:1].tolist() or [0]
    for length in (8000 + steps[0], 8001 + steps[0]):
        wave = clip("synthetic", rate)[2000 : 2000 + length]
        assert max_error(module(wave), original(wave.numpy())) < tolerance


@pytest.mark.parametrize(("file", "name", "overrides", "tolerance"), RECORDED, ids=[row[0] for row in RECORDED])
def test_equals_the_programs_own_output(file, name, overrides, tolerance, backend):
    path = shared(f"reference/models/{file}.npy")
    wave, expected = read(path.with_name("a.wav"))[0], np.load(path)
    lengths = torch.tensor([len(wave), int(file.partition("first")[2] or len(wave))])
    module = melfront.preset(name, backend=backend, **overrides)
    features = module(wave.expand(2, -1), lengths)[1, :, : module.frame_lengths(lengths)[1]]
    assert max_error(features.t(), expected) < tolerance


@pytest.mark.parametrize(("file", "name"), [("nemo/a_raw", "nemo"), ("tf_signal/a_logmel", "tensorflow")])
def test_the_front_end_alone(file, name):
    path = shared(f"reference/models/{file}.npy")
    assert max_error(melfront.LogMel.preset(name)(read(path.with_name("a.wav"))[0]).t(), np.load(path)) < 5e-4


@pytest.mark.parametrize(("n_fft", "hop", "win"), [(2048, 512, 2048), (1024, 300, 600), (1024, 255, 801)])
def test_a_vocoders_framing_follows_its_sizes(n_fft, hop, win):
    wave = clip("synthetic", 44100)[: 40 * hop]
    module = melfront.preset("bigvgan", sample_rate=44100, n_mels=128, n_fft=n_fft, hop_length=hop, win_length=win)
    assert max_error(module(wave), vocoder(wave.numpy(), 44100, 128, n_fft=n_fft, hop=hop, win=win)) < 4e-3


def test_nemos_dither_stops_in_eval():
    module, plain = melfront.preset("nemo", dither=1e-5), melfront.preset("nemo")(clip())
    assert not torch.equal(module(clip()), plain)
    assert torch.equal(module.eval()(clip()), plain)
