"""SpectralLoss with one value for each item."""

import pickle

import pytest
import torch

import melfront
from melfront import SpectralLoss
from tests.helpers import noise

LENGTHS = torch.tensor([3000, 2100, 0])


def waves(*shape):
    """In float64, so that no kernel has to be compiled for each scale."""
    target = noise(*shape).double()
    return (0.5 * target.flip(-1)).requires_grad_(), target


def own_loss(**options):
    scales = [
        melfront.STFT(n_fft=64, power=1),
        melfront.Pipeline(melfront.MelSpectrogram(8000), melfront.PadFrames(50)),
    ]
    return SpectralLoss(scales, l2=0.3, convergence=2, log_l1=0.5, log_l2=0.1, floor=1e-3, **options)


@pytest.mark.parametrize("name", ["dac", "hifigan", "encodec", "auraloss", "own"])
def test_each_value_and_gradient_is_that_of_the_item_alone(name):
    build = own_loss if name == "own" else lambda **options: SpectralLoss.preset(name, **options)
    by_item, alone, (estimate, target) = build(reduction="none"), build(), waves(3, 3000)
    for lengths in (None, LENGTHS):
        ends = [None] * 3 if lengths is None else lengths
        expected = torch.stack([alone(one[:end], other[:end]) for one, other, end in zip(estimate, target, ends)])
        values, weights = by_item(estimate, target, lengths), torch.tensor([1.0, -2.0, 3.0]).double()
        torch.testing.assert_close(values, expected)
        torch.testing.assert_close(*(torch.autograd.grad(one, estimate, weights)[0] for one in (values, expected)))


@pytest.mark.parametrize("leading", [(), (0,), (3, 2)])
def test_the_result_has_the_leading_shape_also_in_a_script(leading):
    loss, (estimate, target) = own_loss(reduction="none"), waves(*leading, 3000)
    assert loss(estimate, target).shape == leading
    if len(leading) == 2:
        values = torch.jit.script(loss)(estimate, target, LENGTHS)
        torch.testing.assert_close(values[1, 0], own_loss()(estimate[1, 0, :2100], target[1, 0, :2100]))


def test_a_loss_saved_without_a_reduction_gives_the_mean():
    loss, both = own_loss(), waves(2, 3000)
    del loss.reduction
    assert pickle.loads(pickle.dumps(loss))(*both) == own_loss()(*both)


def test_refusals():
    with pytest.raises(ValueError, match="reduction"):
        own_loss(reduction="sum")
    with pytest.raises(ValueError, match="power=None"):
        SpectralLoss(melfront.STFT(n_fft=64, power=None))
    for name in ("auraloss", "dac"):
        with pytest.raises(ValueError, match="power=None"):
            SpectralLoss.preset(name, power=None)
