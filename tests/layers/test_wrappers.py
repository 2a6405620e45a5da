"""Other people's wrappers around our stages, and their checkpoints in our layers."""

import pytest
import torch
from torch import nn
from torchaudio import transforms

import melfront
from tests.helpers import max_error, noise

LENGTHS = torch.tensor([3200, 1700])


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        front_end = melfront.MFCC(16000, 6, 12, learnable=True, energy="raw", energy_position="last")
        stages = melfront.StackFrames(2), nn.Conv1d(14, 4, 1), nn.Softplus(), melfront.PCEN(learnable=True)
        self.chain, self.head = melfront.Pipeline(front_end, *stages, melfront.CMVN()), nn.Linear(4, 2)

    def forward(self, wave, lengths):
        return self.head(self.chain(wave, lengths).transpose(1, 2))


@pytest.mark.parametrize(
    "saved",
    ["stft", "filterbank", "compression", "dct", "energy_row", "front_end", "stages.0", "stages.1", "stages.3"],
)
def test_peft_wraps_any_stage(saved):
    peft = pytest.importorskip("peft")
    model, wave = Model(), noise(2, 3200)
    expected = model(wave, LENGTHS)
    wrapped = peft.get_peft_model(model, peft.LoraConfig(target_modules=["head"], modules_to_save=[saved]))
    result = wrapped(wave, LENGTHS)
    assert max_error(result, expected) < 1e-3
    result.square().sum().backward()
    copies = [one for name, one in wrapped.named_parameters() if "modules_to_save" in name]
    assert all(one.grad.any() for one in copies)
    assert bool(copies) == (saved in ("filterbank", "front_end", "stages.1", "stages.3"))


def test_peft_adapts_a_convolution_among_the_stages():
    peft = pytest.importorskip("peft")
    model, wave = Model(), noise(2, 3200)
    expected = model(wave, LENGTHS)
    wrapped = peft.get_peft_model(model, peft.LoraConfig(target_modules=["stages.1"]))
    assert max_error(wrapped(wave, LENGTHS), expected) < 1e-5


def test_a_wrapped_stage_has_no_json_form():
    class Doubled(nn.Module):
        def __init__(self, stage):
            super().__init__()
            self.stage = stage

        def forward(self, *arguments):
            return 2 * self.stage(*arguments)

    layer = melfront.LogMel(16000)
    layer.filterbank = Doubled(layer.filterbank)
    with pytest.raises(TypeError, match="Doubled, inside the LogMel, has no JSON form"):
        melfront.to_json(layer)


def ours(kind, **options):
    return kind.preset("torchaudio", n_mels=64, **options)


PAIRS = {
    "mel": (lambda: transforms.MelSpectrogram(n_mels=64), lambda: ours(melfront.MelSpectrogram)),
    "learnable": (lambda: transforms.MelSpectrogram(n_mels=64), lambda: ours(melfront.MelSpectrogram, learnable=True)),
    "mfcc": (lambda: transforms.MFCC(melkwargs={"n_mels": 64}), lambda: ours(melfront.MFCC)),
    "filters": (
        lambda: transforms.MelScale(64, norm="slaney", mel_scale="slaney"),
        lambda: melfront.MelFilterbank(16000, 400, 64),
    ),
    "normalised": (
        lambda: transforms.Spectrogram(normalized=True),
        lambda: melfront.STFT(n_fft=400, hop_length=200, spectrum_norm="window"),
    ),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("name", PAIRS)
def test_a_torchaudio_checkpoint_loads_strictly(name, dtype):
    old, new = (nn.Sequential(build(), nn.Linear(2, 2)) for build in PAIRS[name])
    state = old.to(dtype).state_dict()
    assert len(state) > 2
    new.load_state_dict(state)
    assert torch.equal(new[1].weight, old[1].weight.float())


@pytest.mark.parametrize(
    ("options", "key"),
    [
        ({"melkwargs": {"n_mels": 64, "f_min": 5}}, "MelSpectrogram.mel_scale.fb"),
        ({"melkwargs": {"n_mels": 64, "wkwargs": {"periodic": False}}}, "MelSpectrogram.spectrogram.window"),
        ({"melkwargs": {"n_mels": 64}, "n_mfcc": 20}, "dct_mat"),
    ],
)
def test_a_torchaudio_checkpoint_with_other_constants_is_refused_by_name(options, key):
    state, new = nn.Sequential(transforms.MFCC(**options)).state_dict(), nn.Sequential(ours(melfront.MFCC))
    with pytest.warns(UserWarning, match=f"0.{key} does not match"), pytest.raises(RuntimeError, match=key):
        new.load_state_dict(state)
    with pytest.warns(UserWarning, match="does not match"):
        assert new.load_state_dict(state, strict=False).unexpected_keys == [f"0.{key}"]
