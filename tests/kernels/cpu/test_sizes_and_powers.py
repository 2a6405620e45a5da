"""Odd sizes, large primes and any power, against the float64 portable path."""

import math
import random

import pytest
import torch

import melfront
from melfront.kernels.cpu import launch
from melfront.kernels.ops.features import serves_size
from tests.helpers import max_error, noise, relative_error, values_and_gradients


@pytest.fixture(autouse=True)
def used_memory(monkeypatch):
    """Whatever the kernel fails to write stays NaN."""
    monkeypatch.setattr(launch, "on_huge_pages", lambda fresh: fresh.fill_(math.nan))


def exhaustive(values):
    return [pytest.param(value, marks=pytest.mark.exhaustive) for value in values]


def random_framing(draw, n_fft):
    return {
        "n_fft": n_fft,
        "win_length": draw.choice([n_fft, draw.randint(n_fft // 2, n_fft)]),
        "hop_length": draw.randint(n_fft // 8, n_fft + 9),
        "window": "hamming",
        "framing": draw.choice(["center", "valid", "snip", "midpoint", "cover", "causal"]),
        "pad_mode": draw.choice(["constant", "reflect", "symmetric"]),
        "preemphasis": draw.choice([0, 0.5]),
        "preemphasis_scope": draw.choice(["signal", "frame"]),
        "remove_dc": draw.random() < 0.3,
    }


def assert_matches_float64(module, draw, n_fft, tolerance=1e-4):
    samples = draw.randint(10 * n_fft, 30 * n_fft)
    wave, lengths = noise(3, samples), torch.tensor([samples, draw.randint(n_fft, samples), 0])
    assert module.explain_backend(wave).backend == "numba"
    for pair in zip(*(values_and_gradients(module, x, lengths) for x in (wave, wave.double()))):
        assert relative_error(*pair) < tolerance


SOME_SIZES = random.Random(0).sample(list(filter(serves_size, range(64, 5000))), 12)


@pytest.mark.parametrize("n_fft", [17, 551, *exhaustive([16, 18, 27, 34, 441, 961, 1102, 2431, 65536, *SOME_SIZES])])
def test_a_size_with_random_options(n_fft):
    draw = random.Random(n_fft)
    options = random_framing(draw, n_fft)
    assert_matches_float64(melfront.STFT(8000, **options), draw, n_fft)
    assert_matches_float64(melfront.LogMel(8000, 4, log_offset=1e-3, **options), draw, n_fft)


@pytest.mark.parametrize("n_fft", [551, *exhaustive([441, 1102])])
def test_quiet_bands_are_refined_at_any_size(n_fft):
    log_mel = melfront.LogMel(22050, n_fft=n_fft, win_length=n_fft, framing="valid")
    tone = torch.sin(0.1 * torch.arange(8000.0).double()).float()
    assert max_error(log_mel(tone), log_mel(tone.double())) < 2e-3


@pytest.mark.parametrize("n_fft", [15, 37, 2 * 41])
def test_other_sizes_are_declined(n_fft):
    backend, reason = melfront.STFT(n_fft=n_fft).explain_backend(noise(400))
    assert (backend, f"n_fft={n_fft} is below 16, or has a prime factor above 31" in reason) == ("portable", True)


@pytest.mark.parametrize("seed", range(12))
def test_a_power_with_random_options(seed):
    draw = random.Random(seed)
    power = [0.01, 0.3, 0.5, 1.5, 3, 16][seed % 6]
    options = {"n_fft": 64, "hop_length": 16, "window": "hamming", "power": power}
    options |= {"power_offset": draw.choice([0, 1e-3]), "remove_dc": draw.random() < 0.3}
    assert_matches_float64(melfront.STFT(8000, **options), draw, 64, tolerance=1e-3)
    options |= draw.choice([{}, {"energy": "spectrum"}, {"top_db": 20}])
    mfcc = melfront.MFCC(8000, 4, 6, f_min=10, learnable=True, **options)
    with torch.no_grad():  # off the kinks, where a corner sits on a bin
        mfcc.filterbank.offsets.normal_(std=0.05)
    assert_matches_float64(mfcc, draw, 64, tolerance=1e-3)


@pytest.mark.parametrize("power", [0.01, 0.3, 1.5, 4])
def test_a_power_is_accurate_at_every_level(power):
    """A frame that holds one sample has that sample's magnitude in every bin."""
    levels, wave = torch.logspace(-8, 8, 500), torch.zeros(500, 64)
    wave[:, 0] = levels
    stft = melfront.STFT(n_fft=64, window="rectangular", framing="snip", power=power, backend="numba")
    assert max_error(stft(wave) / levels.double()[:, None, None] ** power, torch.ones(500, 33, 1)) < 2e-5


@pytest.mark.parametrize("power", [0.01, 0.3, 3])
@pytest.mark.parametrize("kind", [melfront.STFT, melfront.LogMel])
def test_silence_and_a_fade_into_it_have_finite_gradients(kind, power):
    wave = noise(2, 6000) * torch.logspace(0, -50, 6000)
    wave[1] = 0
    values, grad = values_and_gradients(kind(8000, n_fft=64, hop_length=16, power=power, backend="numba"), wave)
    assert values.isfinite().all() and grad.isfinite().all()
    assert not grad[1].any() and (kind is melfront.LogMel or not values[1].any())


def test_nan_and_overflow_pass_through_a_power():
    stft, wave = melfront.STFT(n_fft=64, window="hamming", power=16), noise(2, 900)
    wave[0, 300], wave[1, 300] = math.nan, 1e4
    ours, expected = stft(wave), stft(wave.double()).float()
    assert torch.equal(ours.isnan(), expected.isnan()) and ours[0].isnan().any()
    assert torch.equal(ours.isinf(), expected.isinf()) and ours[1].isinf().any()


@pytest.mark.parametrize("power", [0.3, 1.5, 3])
def test_quiet_bands_are_refined_at_any_power_and_others_are_not(power):
    tone, loud = torch.sin(0.1 * torch.arange(8000.0).double()).float(), noise(8000)
    options = {"power": power, "log_floor": 1e-30}
    refined, quick = melfront.LogMel(16000, **options), melfront.LogMel(16000, refine_quiet_bands=False, **options)
    assert max_error(refined(tone), refined(tone.double())) < 2e-3 < max_error(quick(tone), quick(tone.double()))
    assert torch.equal(quick(loud), refined(loud))
