"""The stages alone, and their composition, against librosa and published figures."""

import math

import librosa
import numpy as np
import pytest
import scipy.fft
import torch

import melfront
from tests.helpers import CLIPS, clip, max_error, noise, shared
from tests.originals import librosa_default


@pytest.mark.parametrize("name", CLIPS)
def test_defaults_equal_librosa(name, backend):
    wave = clip(name)
    expected = librosa_default(wave.numpy(), 16000, 512, 400, 160)
    assert max_error(melfront.MFCC(16000, backend=backend)(wave), expected) < 2e-3


@pytest.mark.parametrize("rate", [16000, 44100])
def test_defaults_equal_librosa_on_all_music(rate):
    """Some of these hold bands 120 dB below their frame, which a float32 FFT alone gets wrong by 1e-2."""
    mfcc = melfront.MFCC(rate)
    for path in sorted(shared("audio/music").glob("*/*")):
        y = librosa.load(path, sr=rate, duration=20)[0]
        expected = librosa_default(y, rate, mfcc.stft.n_fft, mfcc.stft.win_length, mfcc.stft.hop_length)
        assert max_error(mfcc(torch.from_numpy(y)), expected) < 2e-3, path


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize(("n_fft", "win"), [(512, 400), (401, 300), (400, 333)])
def test_complex_spectrum_equals_librosa(n_fft, win, center):
    wave = clip().double()
    stft = melfront.STFT(n_fft=n_fft, win_length=win, hop_length=160, center=center)
    expected = torch.from_numpy(librosa.stft(wave.numpy(), n_fft=n_fft, win_length=win, hop_length=160, center=center))
    assert max_error(torch.view_as_real(stft.complex(wave)), torch.view_as_real(expected)) < 1e-11
    assert max_error(stft(wave), expected.abs() ** 2) < 1e-9


@pytest.mark.parametrize("norm", ["slaney", None])
@pytest.mark.parametrize("scale", ["slaney", "htk"])
def test_filters_equal_librosa(scale, norm):
    bank = melfront.MelFilterbank(22050, 1024, 64, f_min=30, f_max=9000, scale=scale, norm=norm).double()
    options = {"fmin": 30, "fmax": 9000, "htk": scale == "htk"}
    expected = librosa.filters.mel(sr=22050, n_fft=1024, n_mels=64, norm=norm, dtype=np.float64, **options)
    assert max_error(bank.matrix(), expected) < 1e-12
    assert max_error(bank.centers(), librosa.mel_frequencies(66, **options)[1:-1]) < 1e-8
    assert "weights" in dict(bank.named_buffers())
    assert not bank.state_dict()


def test_worked_example_of_ten_filters():
    centres = [517.33, 781.90, 1103.97, 1496.04, 1973.32, 2554.33, 3261.62, 4122.63, 5170.76, 6446.70]
    bank = melfront.MelFilterbank(16000, 512, 10, f_min=300, scale="htk")
    assert max_error(bank.centers(), torch.tensor(centres)) < 0.15


@pytest.mark.parametrize(
    ("scale", "formula"),
    [
        ("bark", lambda f: 26.81 / (1 + 1960 / f) - 0.53),
        ("erb", lambda f: 11.17 * np.log((f + 312) / (f + 14675)) + 43),
    ],
)
def test_centres_are_even_on_their_scale(scale, formula):
    centres = melfront.MelFilterbank(16000, f_min=50, scale=scale).double().centers().numpy()
    assert max_error(formula(centres), np.linspace(formula(50), formula(8000), 42)[1:-1]) < 1e-9


@pytest.mark.parametrize("pair", [(np.log, np.exp), (torch.log, torch.exp), (math.log, math.exp)])
def test_own_scale(pair):
    mfcc = melfront.MFCC(16000, 5, 5, f_min=125, scale=pair, learnable=True)
    assert max_error(mfcc.filterbank.centers(), torch.tensor([250, 500, 1000, 2000, 4000])) < 1e-2
    assert max_error(torch.jit.script(mfcc)(clip()), mfcc(clip())) < 1e-3


def test_compression_and_dct_alone():
    power = torch.rand(2, 40, 30, dtype=torch.float64) ** 20
    decibels = melfront.LogCompression(top_db=60)(power)
    assert max_error(decibels, np.array([librosa.power_to_db(item.numpy(), top_db=60) for item in power])) < 1e-10
    expected = scipy.fft.dct(decibels.numpy(), axis=1, norm="ortho")[:, :13]
    assert max_error(melfront.DCT(40, 13)(decibels), expected) < 1e-10


def test_stages_compose_to_the_whole(backend):
    wave, lengths, mfcc = noise(2, 8000), torch.tensor([8000, 3000]), melfront.MFCC(16000, top_db=20, backend=backend)
    counts = mfcc.frame_lengths(lengths)
    mel = mfcc.filterbank(mfcc.stft(wave, lengths), counts)
    logs = mfcc.compression(mel, counts)
    assert max_error(melfront.MelSpectrogram(16000, backend=backend)(wave, lengths), mel) < 1e-6
    assert max_error(melfront.LogMel(16000, top_db=20, backend=backend)(wave, lengths), logs) < 1e-4
    assert max_error(mfcc(wave, lengths), mfcc.dct(logs, counts)) < 2e-4


def test_float64_keeps_its_precision_in_a_float32_module():
    wave = clip().double()
    result = melfront.MFCC(16000)(wave)
    assert result.dtype == torch.float64
    assert max_error(result, librosa_default(wave.numpy(), 16000, 512, 400, 160, dtype=np.float64)) < 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pad_mode": "reflect", "preemphasis": 0.9, "top_db": 10, "power": 1},
        {"remove_dc": True, "energy": "raw", "scale": "htk", "triangles": "scale"},
    ],
)
def test_gradcheck_of_the_portable_path(options):
    mfcc = melfront.MFCC(4000, 3, 5, 32, 24, 10, f_min=33, learnable=True, backend="portable", **options).double()

    def features(wave, offsets):
        return torch.func.functional_call(mfcc, {"filterbank.offsets": offsets}, (wave, torch.tensor([50, 31])))

    inputs = noise(2, 50).double().requires_grad_(), noise(6).double().requires_grad_()
    assert torch.autograd.gradcheck(features, inputs)
    assert torch.autograd.gradgradcheck(features, inputs)
