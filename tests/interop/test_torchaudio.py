"""Converted torchaudio transforms against the transforms themselves."""

import pytest
import torch
from torch import nn
from torchaudio import transforms

import melfront
from tests.helpers import best_clip, clip, max_error, relative_error, run_python


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"n_fft": 512, "win_length": 301, "hop_length": 77, "f_min": 50, "f_max": 9000, "n_mels": 30},
        {"n_fft": 401, "center": False, "pad": 33, "power": 1.0, "normalized": True},
        {"pad": 33, "power": 1.5, "normalized": "frame_length", "norm": "slaney", "mel_scale": "slaney"},
        {
            "pad_mode": "replicate",
            "window_fn": torch.kaiser_window,
            "wkwargs": {"periodic": True, "beta": 5.0},
            "sample_rate": 11025,
        },
        {"pad_mode": "constant", "window_fn": torch.hamming_window},
    ],
)
def test_mel_spectrogram(arguments, backend):
    transform = transforms.MelSpectrogram(**arguments)
    assert relative_error(melfront.from_torchaudio(transform, backend=backend)(clip()), transform(clip())) < 2e-5


@pytest.mark.parametrize(
    "arguments", [{}, {"log_mels": True}, {"n_mfcc": 13, "melkwargs": {"n_mels": 23, "power": 1.0}}]
)
def test_mfcc(arguments, backend):
    transform = transforms.MFCC(**arguments)
    assert max_error(melfront.from_torchaudio(transform, backend=backend)(best_clip()), transform(best_clip())) < 5e-3


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"n_fft": 512, "win_length": 301, "hop_length": 77, "power": 1.0, "normalized": True},
        {"n_fft": 401, "center": False, "pad": 33, "normalized": "frame_length", "window_fn": torch.hamming_window},
    ],
)
def test_spectrogram(arguments):
    transform = transforms.Spectrogram(**arguments)
    converted = melfront.from_torchaudio(transform)
    assert type(converted) is melfront.STFT
    assert relative_error(converted(clip()), transform(clip())) < 2e-5


@pytest.mark.parametrize(
    ("power", "scale", "top_db"), [(2.0, "power", None), (2.0, "power", 40), (1.0, "magnitude", 50)]
)
def test_a_sequential_that_ends_in_decibels(power, scale, top_db, backend):
    chain = nn.Sequential(transforms.MelSpectrogram(n_mels=40, power=power), transforms.AmplitudeToDB(scale, top_db))
    converted = melfront.from_torchaudio(chain, backend=backend)
    assert type(converted) is melfront.LogMel
    assert max_error(converted(clip()), chain(clip())) < 5e-3


def test_a_sequential_of_single_steps():
    chain = nn.Sequential(transforms.Spectrogram(), nn.Sequential(transforms.MelScale(30), transforms.AmplitudeToDB()))
    assert max_error(melfront.from_torchaudio(chain, learnable=True)(clip()), chain(clip())) < 5e-3


@pytest.mark.parametrize("options", [{}, {"normalized": True, "win_length": 300, "hop_length": 100}, {"pad": 7}])
def test_the_complex_spectrum_and_its_inverse(options):
    forth, back = transforms.Spectrogram(power=None, **options), transforms.InverseSpectrogram(**options)
    wave = clip()[:4000]
    torch.testing.assert_close(melfront.from_torchaudio(forth)(wave), forth(wave), rtol=0, atol=2e-5)
    masked = forth(wave) * torch.linspace(0, 1, 201)[:, None]
    assert max_error(melfront.from_torchaudio(back)(masked, length=4000), back(masked, 4000)) < 1e-6


def test_what_cannot_be_honoured_is_named():
    edited = transforms.MelSpectrogram(n_mels=40)
    edited.mel_scale.fb[5] *= 2
    for transform, name in (
        (transforms.MelSpectrogram(pad_mode="circular"), "pad_mode"),
        (edited, "fb"),
        (transforms.Spectrogram(onesided=False), "onesided"),
        (transforms.TimeMasking(5), "TimeMasking"),
    ):
        with pytest.raises((ValueError, TypeError), match=name):
            melfront.from_torchaudio(transform)


def test_a_broken_torchaudio_stops_only_what_needs_it(tmp_path):
    (tmp_path / "torchaudio.py").write_text("raise OSError('undefined symbol: _ZN2at')")
    code = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
import torch, melfront
for name in melfront.__all__:
    getattr(melfront, name)
mfcc = melfront.from_kaldi({{}}, backend="portable")
features = melfront.Pipeline(mfcc, torch.nn.Dropout())(torch.rand(4000))
melfront.to_mel(mfcc, features)
for call in (lambda: melfront.from_torchaudio(mfcc), lambda: melfront.to_waveform(mfcc, features)):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    messages = run_python("-c", code).stdout.splitlines()
    assert len(messages) == 2
    assert all("needs torchaudio" in message and "undefined symbol" in message for message in messages)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [({"n_fft": 1024}, {"n_fft": 1024}), ({"sample_rate": 32000},) * 2, ({"framing": "valid"}, {"center": False})],
)
def test_a_keyword_acts_as_the_transforms_own_argument(ours, theirs):
    sizes = {"win_length": 400, "n_mels": 40, "f_max": 8000}
    converted = melfront.from_torchaudio(transforms.MelSpectrogram(**sizes), **ours)
    assert relative_error(converted(clip()), transforms.MelSpectrogram(**sizes, **theirs)(clip())) < 1e-5
