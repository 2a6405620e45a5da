"""Gradients that have no memory for a kernel to read."""

import pytest
import torch

import melfront
from tests.helpers import noise, relative_error


@pytest.mark.parametrize("later", [[], [melfront.CMVN], [melfront.Deltas], [melfront.PCEN]])
def test_a_gradient_penalty_on_an_absolute_loss(later):
    """The slope of `sign` is one of torch's zero tensors, whose address is 0."""

    def penalty_grad(wave):
        (slope,) = torch.autograd.grad(module(wave.requires_grad_()).abs().sum(), wave, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), wave)[0]

    module, wave = melfront.Pipeline(melfront.MelSpectrogram(16000), *(make() for make in later)), noise(2, 3000)
    assert relative_error(penalty_grad(wave.clone()), penalty_grad(wave.double())) < 1e-3
