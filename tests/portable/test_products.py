"""Products stay float32 under a GPU's TF32 and any device's autocast, and need no float64 for it."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import melfront
from melfront.portable import products
from tests.helpers import noise, relative_error, values_and_gradients


class TF32(TorchDispatchMode):
    """Cuts each factor to 10 bits after the point, as a tensor core does, and has no float64 products."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm):
            assert args[0].dtype is torch.float32
            args = [(factor.contiguous().view(torch.int32) & -8192).view(torch.float32) for factor in args]
        return op(*args, **kwargs or {})


def test_tf32_is_escaped_in_values_and_gradients(monkeypatch):
    layer, wave = melfront.MFCC(16000, f_min=10, learnable=True, backend="portable"), noise(2, 2000)
    expected = values_and_gradients(layer, wave.double())
    with TF32():
        assert min(map(relative_error, values_and_gradients(layer, wave), expected)) > 1e-4
    monkeypatch.setattr(products, "_float32_is_relaxed", lambda device: True)
    monkeypatch.setattr(products, "_relaxed_product", products._in_parts)
    with TF32():
        values, wave_grad, offsets_grad = map(relative_error, values_and_gradients(layer, wave), expected)
    assert max(values, wave_grad) < 3e-6
    assert offsets_grad < 5e-5


@pytest.mark.parametrize("device", ["cuda", "xpu", "mps"])
def test_each_devices_autocast_is_escaped(device, monkeypatch):
    monkeypatch.setattr(products, "_in_float64", None)
    torch.set_autocast_enabled(device, True)
    try:
        with FakeTensorMode():
            left, right = torch.empty(3, 4, device=device), torch.empty(4, 5, device=device)
            assert torch.matmul(left, right).dtype is not torch.float32
            assert products.matmul(left, right).dtype is torch.float32
    finally:
        torch.set_autocast_enabled(device, False)


def test_transforms_and_compile_work_under_autocast():
    layer, wave, tangent = melfront.MFCC(16000, backend="portable"), noise(2, 800), noise(2, 800)

    def results(module):
        forward_mode = torch.func.jvp(layer, (wave,), (tangent,))[1]
        return forward_mode, torch.vmap(layer)(wave), *values_and_gradients(module, wave)

    expected = results(layer)
    with torch.autocast("cpu", torch.bfloat16):
        found = results(torch.compile(layer, fullgraph=True, backend="aot_eager"))
    assert max(map(relative_error, found, expected)) < 1e-5
