"""SpecAugment's masks: where they fall, how wide they are, and what they hold."""

import math

import pytest
import torch

import melfront
from tests.helpers import max_error


def masked(shape, lengths=None, dtype=torch.float32, **options):
    """Where a layer masks features of this shape."""
    result = melfront.SpecAugment(**options)(torch.ones(shape, dtype=dtype), lengths)
    assert result.dtype is dtype
    return result == 0


def test_a_share_is_of_the_items_own_frames(backend):
    lengths = torch.tensor([50, 1000]).repeat(1000)
    masks = masked((2000, 1, 1000), lengths, freq_masks=0, time_masks=1, time_width=0.1, backend=backend)
    widths = masks.sum((1, 2))
    assert set(widths[::2].tolist()) == set(range(6))
    assert (int(widths[1::2].min()), int(widths[1::2].max())) == (0, 100)
    assert masks[::2, 0].any(0).tolist() == [True] * 50 + [False] * 950


def test_a_share_is_not_rounded_down_by_binary_fractions(backend):
    assert masked((500, 1, 100), freq_masks=0, time_masks=1, time_width=0.29, backend=backend).sum(2).max() == 29


def test_masks_are_capped_by_short_items_and_spare_the_padding(backend):
    lengths = torch.tensor([0, 1, 6, 10]).repeat(200)
    masks = masked((800, 4, 12), lengths, freq_masks=0, time_masks=1, time_width=10, backend=backend)
    assert masks[:, 0].sum(1).view(200, 4).amax(0).tolist() == [0, 1, 6, 10]
    masks = masked((800, 4, 12), lengths, time_width=40, backend=backend)
    assert not (masks & (torch.arange(12) >= lengths.view(-1, 1, 1))).any()
    assert not masked((800, 4, 12), lengths, freq_masks=0, time_width=0.05, backend=backend).any()
    for shape in ((0, 4, 5), (2, 4, 0), (2, 0, 5)):
        assert masked(shape, fill="mean", backend=backend).shape == shape


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("axis", ["freq", "time"])
def test_widths_and_starts_are_even(axis, dtype, backend):
    """300 positions are more than bfloat16 can count."""
    options = {"freq_masks": 0, "time_masks": 0, f"{axis}_masks": 1, f"{axis}_width": 3}
    shape = (12000, 300, 1) if axis == "freq" else (12000, 1, 300)
    masks = masked(shape, dtype=dtype, **options, backend=backend).flatten(1)
    widths, starts = masks.sum(1), masks.int().argmax(1)
    assert max_error(widths.bincount(), torch.full((4,), 3000)) < 200
    assert masks.any(0).all()
    for width in (1, 2, 3):
        counts = starts[widths == width].bincount(minlength=301 - width).double()
        assert len(counts) == 301 - width
        assert ((counts - counts.mean()) ** 2 / counts.mean()).sum() < 400  # chi-squared: 300, give or take 25


def test_each_item_has_its_own_masks_on_the_right_axes(backend):
    assert len(masked((8, 80, 200), backend=backend).flatten(1).unique(dim=0)) == 8
    for shape in ((80, 200), (3, 80, 200), (2, 2, 80, 200)):
        times = masked(shape, freq_masks=0, backend=backend)
        bands = masked(shape, time_masks=0, freq_masks=5, backend=backend)
        assert times.any()
        assert bands.any()
        assert torch.equal(times.any(-2), times.all(-2))
        assert torch.equal(bands.any(-1), bands.all(-1))


def test_cached_features_stay_as_they_are(backend):
    layer, features = melfront.SpecAugment(backend=backend), torch.randn(2, 80, 200)
    original = features.clone()
    assert not torch.equal(layer(features), layer(features))
    assert torch.equal(features, original)
    state = torch.get_rng_state()
    assert torch.equal(layer.eval()(features), original)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("padding", [-1e30, math.nan])
@pytest.mark.parametrize("fill", ["mean", -7.5])
def test_the_fill_and_its_gradient(fill, padding, backend):
    features, lengths, grad = torch.randn(3, 20, 90) - 9, torch.tensor([90, 41, 0]), torch.randn(3, 20, 90)
    features = features.masked_fill(torch.arange(90) >= lengths.view(-1, 1, 1), padding).requires_grad_()
    options = {"freq_width": 6, "time_width": 4, "backend": backend}
    torch.manual_seed(1)
    masks = masked(features.shape, lengths, **options)
    torch.manual_seed(1)
    result = melfront.SpecAugment(fill=fill, **options)(features, lengths)
    exact = features.double()
    fills = [item[:, :length].mean() if fill == "mean" else fill for item, length in zip(exact, lengths)]
    expected = torch.stack([torch.where(*arguments) for arguments in zip(masks, fills, exact)])
    assert masks[:2].flatten(1).any(1).all()
    torch.testing.assert_close(result, expected.float(), equal_nan=True)
    assert max_error(*(torch.autograd.grad(y, features, grad.to(y))[0] for y in (result, expected))) < 1e-6


@pytest.mark.parametrize(
    ("options", "complaint"),
    [({"time_width": 2.5}, "whole number of frames"), ({"fill": "median"}, "mean"), ({"freq_masks": -1}, "freq_masks")],
)
def test_refusals(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        melfront.SpecAugment(**options)
