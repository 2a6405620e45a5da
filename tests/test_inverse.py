"""From features back to sound on a device without float64."""

import pytest
import torch

import melfront
from melfront import inverse
from tests.helpers import noise


class Narrow(torch.Tensor):
    """Stands for a tensor on MPS: it refuses float64 until it is on the CPU."""

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        result = super().__torch_function__(function, types, args, kwargs)
        if function is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        if isinstance(result, torch.Tensor) and result.dtype is torch.float64:
            raise TypeError("this device has no float64")
        return result


@pytest.mark.parametrize("function", [melfront.to_mel, melfront.to_waveform])
def test_the_cpu_stands_in_for_a_device_without_float64(function, monkeypatch):
    layer = melfront.MFCC(16000)
    features = layer(noise(1600))
    with torch.random.fork_rng():
        expected = function(layer, features)
    with pytest.raises(TypeError, match="no float64"):
        function(layer, features.as_subclass(Narrow))
    assert inverse._lacks_float64(torch.device("mps"))
    monkeypatch.setattr(inverse, "_lacks_float64", lambda device: True)
    assert torch.equal(function(layer, features.as_subclass(Narrow)), expected)
