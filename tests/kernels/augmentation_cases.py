"""Seeded random calls of Resample, SpeedPerturb and SpecAugment, on which a kernel must match its definition."""

import math
import random

import torch

import melfront
from tests.helpers import max_error, noise


def padded_with_junk(values, lengths):
    is_padding = torch.arange(values.shape[-1]) >= lengths.view(-1, *[1] * (values.dim() - 1))
    return values.masked_fill(is_padding, math.nan if values.is_floating_point() else 32767)


def random_sinc(choose):
    method = choose.choice(["sinc_interp_hann", "sinc_interp_kaiser"])
    return {
        "resampling_method": method,
        "lowpass_filter_width": choose.randint(1, 20),
        "rolloff": choose.uniform(0.5, 1),
    }


def random_resampler(seed):
    choose = random.Random(seed)
    if seed % 3 == 0:
        return melfront.SpeedPerturb([choose.randint(300, 2000) / 1000 for _ in range(3)], **random_sinc(choose))
    scale = choose.choice([12, 500, 3000])
    source = choose.randint(1, scale)
    return melfront.Resample(source, choose.randint(source // 40 + 1, 3 * source), **random_sinc(choose))


def random_masker(seed):
    choose = random.Random(seed)
    return melfront.SpecAugment(
        freq_masks=choose.choice([0, 1, 3]),
        freq_width=choose.randint(0, 30),
        time_masks=choose.choice([0, 2, 10, 256]),
        time_width=choose.choice([0.01, 0.2, 1, 17, 1000]),
        fill=["mean", -2.0][seed % 2],
    )


def _results(layer, backend, values, lengths):
    layer.backend, values = backend, values.detach().requires_grad_(values.is_floating_point())
    torch.manual_seed(5)
    output, counts = layer.forward_with_lengths(values, lengths)
    if not values.requires_grad:
        return counts, [output]
    weights = noise(*output.shape).to(output)
    if counts is not None:
        weights = padded_with_junk(weights, counts)
    return counts, [output, *torch.autograd.grad(output, values, weights)]


def check_kernel(layer, backend, values, lengths=None):
    """Lengths, values and gradients, against the definition in float64. The padding of each input holds junk."""
    if lengths is not None:
        values = padded_with_junk(values, lengths)
    counts, ours = _results(layer, backend, values, lengths)
    exact_counts, exact = _results(
        layer, "portable", values.double() if values.is_floating_point() else values, lengths
    )
    assert counts is exact_counts is None or torch.equal(counts, exact_counts)
    for found, expected in zip(ours, exact, strict=True):
        assert torch.equal(found.isnan(), expected.isnan())
        assert max_error(found.nan_to_num(), expected.nan_to_num()) < 2e-6
