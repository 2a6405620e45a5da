"""Likely mistakes get a word, and a warm call pays nothing for it."""

import warnings
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode

import melfront
from melfront.layers.inputs import kernel_lengths
from tests.helpers import noise


@pytest.mark.parametrize("kind", [melfront.MFCC, melfront.STFT])
@pytest.mark.parametrize("shape", [(4000, 2), (3, 4000, 1)])
def test_channels_last(kind, shape):
    (layer := kind(16000))(noise(800))
    with pytest.warns(UserWarning, match="transpose"):
        layer(noise(*shape))


@pytest.mark.parametrize("kind", [melfront.MFCC, melfront.STFT])
def test_floats_in_the_16_bit_range_even_after_a_dry_run(kind):
    (layer := kind(16000))(torch.zeros(800))
    with pytest.warns(UserWarning, match="divide 16-bit values by 32768"):
        layer(32768 * noise(2, 800))


def test_ordinary_input_gets_no_warning():
    padded = torch.cat([noise(1, 800), torch.full((1, 100), 1e9)], 1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for arguments in ((50 * noise(800),), (padded, [800]), ((32768 * noise(800)).short(),), (noise(2, 8),)):
            assert melfront.MFCC(16000)(*arguments).isfinite().all()
        assert melfront.MFCC(16000, input_gain=2**-15)(32768 * noise(800)).isfinite().all()


def test_a_list_of_clips():
    with pytest.raises(TypeError, match="pad_sequence"):
        melfront.MFCC(16000)([noise(800), noise(900)])


@pytest.mark.parametrize("learnable", [False, True])
def test_a_warm_call_runs_no_op_before_the_back_end(learnable, monkeypatch):
    layer, wave, lengths = melfront.MFCC(16000, learnable=learnable), noise(2, 800), torch.tensor([800, 500])
    features = layer(wave, lengths)
    monkeypatch.setattr("melfront.kernels.op.Op.__call__", lambda *_: features)
    with torch.profiler.profile() as profile:
        layer(wave, lengths)
    assert {event.name for event in profile.events()} <= {"aten::resolve_conj", "aten::resolve_neg"}  # tolist's


def test_lengths_from_the_cpu_are_copied_once_and_without_blocking():
    class OnGPU:
        shape, is_cpu, is_cuda, device = torch.Size([2, 800]), False, True, torch.device("meta")

    class Copies(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.Tensor.to:
                copies.append((args[0].data_ptr() == lengths.data_ptr(), kwargs))
            return function(*args, **kwargs or {})

    lengths, copies = torch.tensor([800, 500]), []
    with Copies():
        assert kernel_lengths(lengths, OnGPU).is_meta
    assert copies == [(False, {"non_blocking": True})]  # from a clone, as the caller may refill a pinned buffer


@pytest.mark.parametrize("name", ["config.json", Path("config")])
def test_a_file_name_in_place_of_a_config(name):
    with pytest.raises(ValueError, match="not a file's name"):
        melfront.from_json(name)


def test_learned_centres_of_another_number_of_bands():
    state = melfront.MFCC(16000, n_mels=40, learnable=True).state_dict()
    with pytest.warns(UserWarning, match="40 bands, .* n_mels=30"), pytest.raises(RuntimeError, match="offsets"):
        melfront.MFCC(16000, n_mels=30).load_state_dict(state)
