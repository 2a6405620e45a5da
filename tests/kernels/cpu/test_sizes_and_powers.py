"""Odd sizes, large primes and any power, against the float64 portable path."""

import math
import random

import pytest
import torch

import melfront
from melfront.kernels.cpu import launch
from melfront.kernels.cpu.backend import serves_size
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
