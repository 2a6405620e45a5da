"""Sliding CMVN, by its kernel and by its definition, against a loop that takes each window's statistics afresh."""

import random

import pytest
import torch

from melfront.kernels.ops.sliding_cmvn import SLIDING_CMVN, SlidingCMVNInputs, SlidingCMVNPlan

PATHS = pytest.mark.parametrize(
    ("backend", "dtype", "tolerance"),
    [("numba", torch.float32, 1e-6), ("portable", torch.float32, 1e-6), ("portable", torch.float64, 1e-10)],
)


def window_of(t, count, plan):
    """The rule of Kaldi's SlidingWindowCmn."""
    start = t - (plan.window // 2 if plan.center else plan.window)
    stop = start + plan.window if plan.center else t + 1
    if start < 0:
        start, stop = 0, stop - start
    if not plan.center:
        stop = max(t + 1, plan.min_window)
    if stop > count:
        start, stop = max(start - (stop - count), 0), count
    return slice(start, stop)


def by_each_window(features, counts, plan):
    result = 0 * features.nan_to_num()
    for item, count in enumerate(counts.tolist()):
        for t in range(count):
            window = features[item, :, window_of(t, count, plan)]
            mean = window.mean(-1)
            variance = (window - mean[:, None]).square().sum(-1) / max(window.shape[-1] - plan.unbiased, 1)
            divisor = {
                "floor": variance.clamp(min=plan.eps).sqrt(),
                "variance": (variance + plan.eps).sqrt(),
                "std": variance.clamp(min=1e-36).sqrt() + plan.eps,
            }[plan.eps_mode]
            result[item, :, t] = (features[item, :, t] - mean) / (divisor if plan.variance else 1)
    return result


def check(backend, dtype, tolerance, features, counts, plan):
    """Value by value, so that a large one cannot hide the error of a small one."""
    grad, given, exact = torch.randn(features.shape), features.to(dtype).clone(), features.double()
    ours = SLIDING_CMVN(backend, SlidingCMVNInputs(given.requires_grad_(), counts), plan)
    expected = by_each_window(exact.requires_grad_(), counts, plan)
    torch.testing.assert_close(
        ours.double(), expected, rtol=tolerance, atol=tolerance, msg=lambda text: f"{plan} {text}"
    )
    (ours,), (expected,) = torch.autograd.grad(ours, given, grad), torch.autograd.grad(expected, exact, grad)
    torch.testing.assert_close(
        ours.double(), expected, rtol=tolerance, atol=tolerance, msg=lambda text: f"{plan} {text}"
    )


@PATHS
def test_random_options_sizes_and_lengths(backend, dtype, tolerance):
    draw = random.Random(0)
    for _ in range(40):
        plan = SlidingCMVNPlan(
            window=draw.choice([1, 2, 3, 7, 8, 20, 600]),
            min_window=draw.choice([1, 2, 9, 25, 100]),
            center=draw.random() < 0.4,
            variance=draw.random() < 0.8,
            unbiased=draw.random() < 0.5,
            eps=draw.choice([1e-3, 0.5]),
            eps_mode=draw.choice(["floor", "variance", "std"]),
        )
        frames = draw.randint(1, 45)
        features, counts = 3 + torch.randn(2, 2, frames), torch.tensor([frames, draw.randint(0, frames)])
        features[1, :, counts[1] :] = torch.nan
        check(backend, dtype, tolerance, features, counts, plan)


@PATHS
@pytest.mark.parametrize("large", [-1e10, 1e30])  # HTK's energy of silence is the first
@pytest.mark.parametrize("options", [{"min_window": 4}, {"min_window": 30}, {"center": True}], ids=str)
def test_a_large_value_is_forgotten_once_it_leaves_the_window(backend, dtype, tolerance, large, options):
    features = torch.randn(1, 3, 70)
    features[0, 0, 0] = features[0, 1, 20] = features[0, 2, 29] = large
    check(backend, dtype, tolerance, features, torch.tensor([70]), SlidingCMVNPlan(window=10, **options))


@pytest.mark.parametrize("backend", ["numba", "portable"])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_bad_value_spoils_only_the_windows_that_hold_it(backend, value):
    features, plan = torch.randn(1, 1, 70), SlidingCMVNPlan(window=10, min_window=4)
    features[..., 30] = value
    spoilt = ~SLIDING_CMVN(backend, SlidingCMVNInputs(features, None), plan).isfinite()
    assert spoilt.flatten().nonzero().flatten().tolist() == list(range(30, 41))
