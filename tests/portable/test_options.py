"""The options that today's models need, against formulas in NumPy."""

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

import melfront
from tests.helpers import max_error, noise, relative_error

SIZES = {"n_fft": 64, "win_length": 48, "hop_length": 20}


def power_spectrum(samples, lead, slack, mode="constant", n_fft=64, win=48, hop=20):
    padded, window = np.pad(samples, 1000, mode), np.hanning(win + 1)[:-1]
    starts = 1000 - lead + hop * np.arange(max((len(samples) + slack) // hop, 0))
    return np.abs(np.fft.rfft(padded[starts[:, None] + np.arange(win)] * window, n_fft)).T ** 2


@pytest.mark.parametrize("mode", ["constant", "reflect"])
@pytest.mark.parametrize("framing", [(14, 0), (0, -53), (-30, 19), (150, 90), (100, -100)])
def test_framing_by_its_two_numbers(framing, mode, backend):
    layer = melfront.STFT(**SIZES, framing=framing, pad_mode=mode, backend=backend)
    wave, lengths = noise(3, 400), torch.tensor([400, 333, 130])
    for found, row, n, count in zip(layer(wave, lengths), wave, lengths, layer.frame_lengths(lengths)):
        assert max_error(found[:, :count], power_spectrum(row[:n].double().numpy(), *framing, mode)) < 1e-5
        assert not found[:, count:].any()


@pytest.mark.parametrize("power", [1, 2, 0.6])
def test_an_offset_under_the_root(power, backend):
    wave = noise(400)
    layer = melfront.STFT(**SIZES, framing="snip", power=power, power_offset=0.1, backend=backend)
    assert max_error(layer(wave), (power_spectrum(wave.double().numpy(), 0, -28) + 0.1) ** (power / 2)) < 1e-5


@pytest.mark.parametrize("samples", [0, 500, 800, 1300])
def test_a_duration_cuts_each_item_or_pads_it_with_silence(samples, backend):
    options = {"pad_mode": "reflect", "preemphasis": 0.9, "top_db": 60, "backend": backend}
    layer, plain = melfront.LogMel(8000, 10, duration=0.1, **options), melfront.LogMel(8000, 10, **options)
    wave, lengths = noise(3, samples), torch.tensor([samples, samples * 2 // 3, 0])
    expected = torch.stack([plain(pad(row[:n], [0, 800])[:800]) for row, n in zip(wave, lengths)])
    assert max_error(layer(wave[0]), expected[0]) < 1e-3
    wave[torch.arange(samples) >= lengths[:, None]] = torch.nan
    for module in (layer, torch.jit.script(layer)):
        assert max_error(module(wave, lengths), expected) < 1e-3
        assert module.frame_lengths(lengths).tolist() == [11] * 3


def test_a_matrix_of_ones_own(backend):
    wave, filters = noise(400), np.random.default_rng(0).uniform(size=(5, 33))
    layer = melfront.MelSpectrogram(8000, filters=filters, framing="snip", **SIZES, backend=backend)
    assert max_error(layer(wave), filters @ power_spectrum(wave.double().numpy(), 0, -28)) < 1e-4


def test_the_smallest_size_of_a_multi_scale_loss(backend):
    wave, layer = noise(400), melfront.STFT(n_fft=32, backend=backend)
    assert max_error(layer(wave), power_spectrum(wave.double().numpy(), 16, 8, "constant", 32, 32, 8)) < 1e-5


@pytest.mark.parametrize("in_eval", [False, True])
def test_dither_can_stop_in_eval(in_eval):
    layer, wave = melfront.LogMel(16000, dither=0.1, dither_in_eval=in_eval), noise(800)
    clean = melfront.LogMel(16000)(wave)
    assert not torch.equal(layer(wave), clean)
    assert torch.equal(layer.eval()(wave), clean) != in_eval


@pytest.mark.parametrize("dtype", [torch.int16, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("kind", [melfront.STFT, melfront.MFCC])
def test_narrow_samples_give_what_their_float32_values_give(kind, dtype, backend):
    layer, scale = kind(16000, backend=backend), 32768 if dtype is torch.int16 else 1
    wave = (scale * noise(2, 800)).to(dtype)
    assert layer(wave).dtype is torch.float32
    assert relative_error(layer(wave), layer(wave.float() / scale)) < 1e-6
