"""A keyword under a preset means what it means in the original, and stored configs keep what it meant before."""

import json
import warnings

import librosa
import numpy as np
import pytest
import torch
import torchaudio

import melfront
from melfront import preset
from tests import originals
from tests.helpers import max_error

SAMPLES = (np.random.default_rng(0).normal(size=8000) * 3000).astype(np.int16) / 32768
WAVE = torch.from_numpy(SAMPLES)


def ours(name, **keywords):
    return preset(name, backend="portable", **keywords)(WAVE)


def alike(*cases):
    """Keywords that have the same name here and in the original."""
    return [(case, case) for case in cases]


@pytest.mark.parametrize(
    ("keywords", "theirs"),
    [
        *alike({"lifter": 22}, {"lifter": 7.5, "n_mfcc": 30}, {"n_mels": 13}, {"power": 1}, {"window": "blackman"}),
        *alike({"n_fft": 511, "n_mels": 40}, {"win_length": 401, "center": False}, {"pad_mode": "symmetric"}),
        *alike({"n_fft": 1024, "hop_length": None}, {"win_length": 400, "hop_length": None}, {"n_fft": 1024}),
        ({"dct_norm": None, "lifter": 22}, {"norm": None, "lifter": 22}),
        ({"norm": None, "dct_norm": "ortho"}, {"mel_norm": None}),
        ({"f_min": 300, "scale": "htk"}, {"fmin": 300, "htk": True}),
    ],
)
def test_librosa(keywords, theirs):
    assert max_error(ours("librosa", **keywords), librosa.feature.mfcc(y=SAMPLES, **theirs)) < 1e-4


@pytest.mark.parametrize(
    ("keywords", "theirs"),
    [
        *alike({"n_fft": 401, "f_max": None}, {"n_fft": 401, "norm": "slaney"}, {"win_length": 301}, {"power": 1}),
        *alike({"pad": 50, "center": False}, {"pad_mode": "replicate"}),
        ({"spectrum_norm": "window", "window": "hamming"}, {"normalized": True, "window_fn": torch.hamming_window}),
        ({"dct_norm": None}, {}),
    ],
)
def test_torchaudio(keywords, theirs):
    original = torchaudio.transforms.MFCC(norm=keywords.get("dct_norm", "ortho"), melkwargs=theirs | {"n_mels": 40})
    assert max_error(ours("torchaudio", n_mels=40, **keywords), original.double()(WAVE)) < 5e-3


@pytest.mark.parametrize(
    ("keywords", "theirs"),
    [
        ({"window": "hamming"}, {"winfunc": np.hamming}),
        ({"window": "hann"}, {"winfunc": np.hanning}),
        ({"window": np.blackman(400)}, {"winfunc": np.blackman}),
        ({"n_mels": 10}, {"nfilt": 10}),
        ({"n_fft": 511, "lifter": 11}, {"nfft": 511, "ceplifter": 11}),
        ({"energy": None, "f_min": 300, "f_max": 0}, {"appendEnergy": False, "lowfreq": 300, "highfreq": 0}),
    ],
)
def test_python_speech_features(keywords, theirs):
    expected = originals.speech_features(SAMPLES, 16000, **theirs)
    assert max_error(ours("python_speech_features", **keywords), expected) < 1e-6


def test_kaldi():
    expected = originals.kaldi(SAMPLES, 16000, energy_floor=0, cepstral_lifter=11.5)
    assert max_error(ours("kaldi", energy_floor=0, lifter=11.5), expected) < 5e-3


def test_lhotse():
    lhotse = pytest.importorskip("lhotse")
    quiet = WAVE.float() * 1e-4  # a frame's energy is below Kaldi's floor, and above lhotse's
    original = lhotse.Fbank(lhotse.FbankConfig(window_type="blackman", use_energy=True))
    module = preset("lhotse", window="blackman", energy="raw", backend="portable")
    for wave in (WAVE.float(), quiet):
        assert max_error(module(wave), original.extract(wave.numpy(), 16000).T) < 2e-3


def test_an_odd_fft_in_whisper_and_vocos():
    extractor = pytest.importorskip("transformers").WhisperFeatureExtractor(n_fft=401)
    expected = extractor(SAMPLES, sampling_rate=16000, padding="longest").input_features[0]
    assert max_error(ours("whisper", n_fft=401), expected) < 1e-4
    bands = torchaudio.transforms.MelSpectrogram(24000, 1023, hop_length=256, n_mels=100, power=1).double()(WAVE)
    assert max_error(ours("vocos", n_fft=1023), bands.log()) < 1e-4


def test_sphinx_with_an_odd_lifter():
    # The third frame from sphinx_fe 0.8+5prealpha with the preset's flags and -lifter 23.
    recorded = np.array(
        [
            82.054,
            -22.802,
            -7.8586,
            -8.4232,
            -0.87525,
            -2.2268,
            0.0059051,
            14.336,
            3.4365,
            -9.8046,
            -7.7221,
            -4.4359,
            3.1496,
        ]
    )
    assert max_error(ours("sphinx", lifter=23)[:, 2], recorded) < 1e-3


@pytest.mark.parametrize("name", ["hifigan", "bigvgan", "vits"])
def test_vocoders_are_called_with_center_false(name):
    assert ours(name, center=False).shape[-1] == 8000 // 256
    assert torch.equal(ours(name, center=False), ours(name))


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("librosa", {"norm": None}, "dct_norm=None"),
        ("torchaudio", {"norm": None, "n_mels": 40}, "dct_norm=None"),
        ("hifigan", {"center": True}, "center=False"),
        ("speechbrain", {"hop_length": 10}, "milliseconds"),
    ],
)
def test_a_name_with_another_meaning_gets_a_warning(name, keywords, message):
    with pytest.warns(UserWarning, match=message) as caught:
        preset(name, **keywords)
    assert caught[0].filename == __file__


def test_no_warning_where_the_meaning_is_plain():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        melfront.LogMel.preset("librosa", norm=None)
        preset("librosa", norm=None, dct_norm="ortho")
        preset("speechbrain", win_length=400, hop_length=160)


def test_a_keyword_of_ours_has_the_last_word():
    assert preset("librosa", lifter=22, lifter_style="htk").config.dct.lifter_style == "htk"
    assert preset("python_speech_features", window="hann", periodic=True).config.stft.periodic


def test_a_new_config_reads_keywords_as_the_preset_does():
    layers = [{"preset": "librosa", "options": {"lifter": 22}}]
    module = melfront.from_json(json.dumps({"format": "melfront-config", "version": 3, "layers": layers}))
    for one in (module, melfront.from_json(melfront.to_json(module))):
        assert max_error(one(WAVE), librosa.feature.mfcc(y=SAMPLES, lifter=22)) < 1e-4


def test_hifigans_loss_reads_center_as_its_front_end_does():
    (layer,) = melfront.SpectralLoss.preset("hifigan", center=False).layers
    assert layer.config == melfront.SpectralLoss.preset("hifigan").layers[0].config
    assert layer.frame_lengths(torch.tensor([8192])).item() == 8192 // 256
    with pytest.warns(UserWarning, match="trained with center=False"):
        melfront.SpectralLoss.preset("hifigan", center=True)
