"""A frozen bank computes with the offsets that its state_dict shows, however they were written."""

import copy
import io
import pickle

import pytest
import torch
from torch.optim import swa_utils

import melfront
from tests.helpers import max_error, noise

RAMP = torch.linspace(-1, 1, 13)
WAVE = 0.1 * torch.randn(2, 1600, generator=torch.Generator().manual_seed(0))


def learnable(offsets):
    layer = melfront.LogMel(16000, 12, learnable=True)
    layer.filterbank.offsets.data = offsets.clone()
    return layer


def frozen(offsets):
    layer = melfront.freeze(learnable(offsets))
    layer(WAVE)  # so that it has weights that could go stale
    return layer


def assert_stands_at(layer, offsets):
    """The expected values come from a learnable bank, which builds its weights at each call."""
    assert max_error(layer.state_dict()["filterbank.offsets"], offsets) < 1e-6
    assert max_error(layer(WAVE), learnable(offsets)(WAVE.double())) < 1e-3
    assert max_error(layer.filterbank.centers(), learnable(offsets).filterbank.centers()) < 1e-2


def copy_all_buffers(layer):
    for own, other in zip(layer.buffers(), frozen(RAMP).buffers(), strict=True):
        own.copy_(other)


WRITES = {
    "in place": lambda layer: layer.filterbank.offsets.copy_(RAMP),
    "through data": lambda layer: layer.state_dict()["filterbank.offsets"].data.copy_(RAMP),
    "new memory": lambda layer: setattr(layer.filterbank.offsets, "data", RAMP.clone()),
    "through NumPy": lambda layer: layer.filterbank.offsets.numpy().__setitem__(..., RAMP.numpy()),
    "assigned": lambda layer: setattr(layer.filterbank, "offsets", RAMP.clone()),
    "with all buffers": copy_all_buffers,
    "loaded": lambda layer: layer.load_state_dict({"filterbank.offsets": RAMP}),
}
AFTERWARDS = {
    "nothing": lambda layer: layer,
    "double": lambda layer: layer.double(),
    "half": lambda layer: layer.half().float(),
    "meta": lambda layer: layer.to("meta").to_empty(device="cpu"),
    "deepcopy": copy.deepcopy,
    "pickle": lambda layer: pickle.loads(pickle.dumps(layer)).bfloat16(),
    "json": lambda layer: melfront.from_json(melfront.to_json(layer)),
}


@pytest.mark.parametrize("write", WRITES)
def test_any_write_takes_effect_and_lasts(write):
    for afterwards in AFTERWARDS.values():
        WRITES[write](layer := frozen(0 * RAMP))
        assert_stands_at(afterwards(layer), RAMP)


def test_weight_averaging_averages_the_offsets():
    rule = swa_utils.get_ema_multi_avg_fn(0.75)
    average = swa_utils.AveragedModel(frozen(0 * RAMP), multi_avg_fn=rule, use_buffers=True)
    for source in (0 * RAMP, RAMP):
        average.update_parameters(frozen(source))
        average(WAVE)
    assert_stands_at(average.module, RAMP / 4)
    assert_stands_at(average.double().module, RAMP / 4)


def test_a_write_after_a_cast_that_went_around_the_layer_is_kept():
    layer = frozen(RAMP / 3)
    for buffer in layer.buffers():
        buffer.data = buffer.bfloat16()
    layer.filterbank.offsets[0] = 0.5
    assert_stands_at(layer, torch.cat([torch.tensor([0.5]), RAMP[1:] / 3]))


def test_a_scripted_or_compiled_bank_follows_its_offsets():
    layer = frozen(0 * RAMP)
    torch.jit.save(torch.jit.script(layer), file := io.BytesIO())
    loaded, compiled = torch.jit.load(io.BytesIO(file.getvalue())), torch.compile(layer, backend="eager")
    compiled(WAVE)
    for module in (loaded, compiled):
        next(one for name, one in module.state_dict().items() if name.endswith("offsets")).data.copy_(RAMP)
        assert max_error(module(WAVE), learnable(RAMP)(WAVE)) < 1e-3


def test_offsets_that_cannot_be_read_for_free_are_never_read():
    """A GPU would have to be waited for, at each call of a DataParallel replica. A meta tensor raises instead."""
    layer = frozen(RAMP).to("meta")
    layer.filterbank._buffers["offsets"] = layer.filterbank.offsets.clone()
    assert layer(noise(2, 1600).to("meta")).shape == (2, 12, 11)


def test_a_learnable_bank_without_gradients_follows_its_parameter():
    layer = learnable(0 * RAMP)
    with torch.no_grad():
        layer(WAVE)
        layer.filterbank.offsets.data.copy_(RAMP)
        without_gradients = layer(WAVE)
    assert torch.equal(without_gradients, learnable(RAMP)(WAVE))
