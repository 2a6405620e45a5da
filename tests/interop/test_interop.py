"""Moving over from HTK, JSON, and the way back to sound."""

import json

import librosa
import pytest
import torch

import melfront
from melfront.presets import CLASSICS
from tests.helpers import best_clip, clip, relative_error


def test_htk_settings_that_cannot_be_honoured_are_named():
    for settings, name in (
        ({"TARGETKIND": "PLP"}, "TARGETKIND"),
        ({"NUMCHAN": 2}, "numchans"),
        ({"SIMPLEDIFFS": "T"}, "SIMPLEDIFFS"),
        ({"USEPOWER": "yes"}, "USEPOWER='yes' must be T or F"),
        ({"NUMCHANS": "many"}, "NUMCHANS='many' must be a number"),
    ):
        with pytest.raises(ValueError, match=name):
            melfront.from_htk(settings)
    with pytest.raises(TypeError, match="must be a dict"):
        melfront.from_htk("hcopy.conf")


@pytest.mark.parametrize("name", CLASSICS)
def test_json_round_trip(name):
    stages = melfront.Deltas(), melfront.CMVN(window=50)
    module = melfront.Pipeline(melfront.MFCC.preset(name, learnable=True), *stages)
    module.front_end.filterbank.offsets.data.normal_(std=0.1)
    text = melfront.to_json(module)
    again = melfront.from_json(text)
    assert melfront.to_json(again) == text
    assert torch.equal(again(clip()), module(clip()))


def test_json_of_a_single_layer_and_an_own_scale():
    bank = melfront.MelFilterbank(16000, n_mels=12, scale=(lambda hz: hz**0.5, lambda root: root**2))
    assert torch.equal(melfront.from_json(melfront.to_json(bank)).matrix(), bank.matrix())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "upgrade melfront"),
        ({"format": "other"}, "not a melfront-config"),
        ({"layers": []}, "list of"),
        ({"layers": [{"type": "Delta"}]}, "Did you mean 'Deltas'"),
        ({"layers": [{"type": "MFCC", "options": {"sample_rate": 8000, "nfft": 256}}]}, "Did you mean 'n_fft'"),
    ],
)
def test_bad_json(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        melfront.from_json(json.dumps(json.loads(melfront.to_json(melfront.DCT())) | change))


def test_to_mel_equals_librosas_inverse():
    mfcc = melfront.MFCC(16000)
    features = mfcc(clip().double())
    expected = torch.from_numpy(librosa.feature.inverse.mfcc_to_mel(features.numpy(), n_mels=40))
    assert relative_error(melfront.to_mel(mfcc, features), expected) < 1e-9


@pytest.mark.parametrize("kind", [melfront.MFCC, melfront.LogMel])
@pytest.mark.parametrize("name", CLASSICS)
def test_the_sound_has_the_features_again(name, kind):
    module = kind.preset(name)
    rate = module.sample_rate
    # logan's bands are geometric means, which do not hold the level of the synthetic clip's pure harmonics.
    wave = (clip("speech", rate) if name == "logan" else best_clip(rate))[:rate]
    features = module(wave)
    sound = melfront.to_waveform(module, features, length=len(wave))
    if kind is melfront.MFCC and module.config.dct.c0 is None:
        sound = sound * wave.std() / sound.std()  # these features do not hold the level
    assert 0.25 < sound.std() / wave.std() < 2
    chance = (features - features.flip(-1)).abs().mean()
    assert (module(sound) - features).abs().mean() < 0.4 * chance
