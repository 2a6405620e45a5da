"""The CPU kernels of resampling and SpecAugment, against their definitions."""

import random

import pytest
import torch

import melfront
from tests.helpers import noise
from tests.kernels.augmentation_cases import check_kernel, random_masker, random_resampler


@pytest.fixture(autouse=True)
def unwritten_memory_is_nan():
    torch.set_deterministic_debug_mode("error")
    yield
    torch.set_deterministic_debug_mode("default")


def random_lengths(seed, size):
    return None if seed % 5 == 0 else torch.tensor([size, *torch.randint(size + 1, (2,)).tolist(), 0])


@pytest.mark.parametrize("seed", range(40))
def test_resampling(seed):
    choose = random.Random(seed)
    samples = choose.randint(1, choose.choice([40, 3000, 40000]))
    wave = noise(4, samples)
    if seed % 4 == 1:
        wave = (wave * 32768).short()
    check_kernel(random_resampler(seed), "numba", wave, random_lengths(seed, samples))


@pytest.mark.parametrize("seed", range(30))
def test_masks(seed):
    choose = random.Random(seed)
    rows, frames = choose.randint(1, 90), choose.randint(1, 300)
    check_kernel(random_masker(seed), "numba", noise(4, rows, frames) + 1, random_lengths(seed, frames))


def test_strided_inputs():
    check_kernel(melfront.Resample(3, 2), "numba", noise(9000, 3).t()[:, 1::2])
    check_kernel(melfront.SpecAugment(), "numba", noise(3, 100, 40).transpose(1, 2))


@pytest.mark.parametrize(
    ("build", "shape"),
    [(lambda: melfront.Resample(441, 160), (1, 500_000)), (lambda: melfront.SpecAugment(fill="mean"), (9, 80, 900))],
)
def test_threads_change_no_bit(build, shape, set_threads):
    layer, values, results = build(), noise(*shape), []
    for threads in (1, 3):
        set_threads(threads)
        torch.manual_seed(0)
        results.append(layer(values))
    assert torch.equal(*results)
