"""A front-end is its stages: hooks and wrappers see them, and no assignment is ignored."""

import pytest
import torch
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper

import melfront
from tests.helpers import max_error, noise, relative_error, values_and_gradients

LENGTHS = torch.tensor([4000, 2500])
FRONT_ENDS = {
    "mfcc": lambda: melfront.MFCC(16000, top_db=20, learnable=True),
    "mel": lambda: melfront.MelSpectrogram(16000, duration=0.2),
    "kaldi": lambda: melfront.MFCC.preset("kaldi", dither=1000),
    "htk": lambda: melfront.from_htk({"TARGETKIND": "MFCC_E"}).front_end,
    "log first": lambda: melfront.MFCC.preset("logan"),
    "spectrum's energy": lambda: melfront.LogMel(16000, energy="spectrum", energy_position="first"),
}


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_the_stages_give_the_fused_result(name):
    layer, wave, called = FRONT_ENDS[name](), noise(2, 3, 4000), []
    with torch.random.fork_rng():
        expected = values_and_gradients(layer, wave, LENGTHS)
    for stage in layer.children():
        stage.register_forward_hook(lambda module, *_: called.append(module))
    assert max(map(relative_error, values_and_gradients(layer, wave, LENGTHS), expected)) < 1e-3
    assert sorted(called, key=id) == sorted(layer.children(), key=id)


def test_a_hook_sees_and_replaces_a_stages_output_until_it_is_removed():
    layer, wave = melfront.MFCC(16000), noise(4000)
    plain, backend = layer(wave), layer.explain_backend(wave).backend
    with layer.compression.register_forward_hook(lambda module, inputs, output: 2 * output):
        assert max_error(layer(wave), 2 * plain) < 1e-3
        assert max_error(torch.compile(layer, backend="eager", fullgraph=True)(wave), 2 * plain) < 1e-3
        assert layer.explain_backend(wave) == ("stages", "compression is hooked, so the stages run as modules")
    assert layer.explain_backend(wave).backend == backend


def test_hooks_on_gradients_and_on_all_modules_reach_the_stages():
    layer, seen = melfront.LogMel(16000), []
    with layer.filterbank.register_full_backward_hook(lambda module, inputs, outputs: seen.append(outputs[0].shape)):
        layer(noise(1600).requires_grad_()).sum().backward()
    with nn.modules.module.register_module_forward_pre_hook(lambda module, _: seen.append(type(module).__name__)):
        layer(noise(1600))
    assert seen == [(40, 11), "LogMel", "STFT", "MelFilterbank", "LogCompression"]


class Doubled(nn.Module):
    def __init__(self, stage):
        super().__init__()
        self.stage = stage

    def forward(self, values: torch.Tensor, lengths: torch.Tensor | None):
        return 2 * self.stage(values, lengths)


@pytest.mark.parametrize("name", ["stft", "filterbank"])
def test_a_wrapped_stage_runs_as_a_module(name):
    layer, wave = melfront.MelSpectrogram(16000), noise(2, 4000)
    expected = 2 * layer(wave, LENGTHS)
    setattr(layer, name, Doubled(getattr(layer, name)))
    assert f"{name} is a Doubled" in layer.explain_backend(wave).reason
    for module in (layer, torch.jit.script(layer), torch.jit.trace(layer, (wave, LENGTHS), check_trace=False)):
        assert relative_error(module(wave, LENGTHS), expected) < 1e-5


def test_a_stage_can_be_checkpointed():
    layer, wave = melfront.MFCC(16000, learnable=True), noise(2, 4000)
    expected = values_and_gradients(layer, wave)
    layer.filterbank = checkpoint_wrapper(layer.filterbank)
    assert max(map(relative_error, values_and_gradients(layer, wave), expected)) < 1e-3


@pytest.mark.parametrize("options", [{}, {"dither": 0.1, "dither_seed": 1, "duration": 0.3, "energy": "raw"}], ids=str)
def test_a_hooked_front_end_streams(options):
    layer, wave = melfront.LogMel(16000, **options), noise(4000)
    stream, expected = melfront.Stream(layer), layer(wave)
    expected[:40] *= -1
    layer.compression.register_forward_hook(lambda module, inputs, output: -output)
    assert max_error(torch.cat([stream.push(wave), stream.flush()], -1), expected) < 1e-3


@pytest.mark.parametrize(
    ("path", "name", "value"),
    [
        ("stft", "hop_length", 320),
        ("stft", "preemphasis", 0.97),
        ("stft", "window", torch.ones(400)),
        ("filterbank", "learnable", True),
        ("filterbank", "weights", torch.ones(40, 257)),
        ("filterbank", "offsets", nn.Parameter(torch.ones(41))),
        ("compression", "top_db", 80),
        ("dct", "n_mfcc", 20),
        ("", "sample_rate", 8000),
        ("", "hop_length", 320),
        ("", "n_features", 5),
        ("", "dct", None),
        ("", "dct", melfront.DCT(40, 20)),
    ],
)
def test_an_assignment_that_could_not_take_effect_is_refused(path, name, value):
    with pytest.raises(AttributeError, match="build"):
        setattr(melfront.MFCC(16000).get_submodule(path), name, value)


def test_other_assignments_take_effect():
    layer, wave = melfront.MFCC(16000), noise(800)
    layer.backend, layer.note, layer.note, layer.stft.hop_length = "portable", 1, 2, 160
    assert layer.explain_backend(wave).backend == layer.stft.explain_backend(wave).backend == "portable"
    assert layer.note == 2
    with pytest.raises(ValueError, match="Did you mean 'numba'"):
        layer.backend = "numb"


def test_help_explains_every_option():
    for layer in (melfront.MFCC(16000), melfront.STFT(16000), melfront.LogCompression(), melfront.Chroma(16000)):
        assert [name for name in layer.config.options() if f"\n    {name}" not in type(layer).__doc__] == []
