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
        ({"NUMCHAN": 2}, "Did you mean 'NUMCHANS'"),
        ({"SIMPLEDIFFS": "T"}, "SIMPLEDIFFS"),
        ({"SOURCEKIND": "MFCC"}, "SOURCEKIND"),
        ({"SOURCERAET": 1250}, "Did you mean 'SOURCERATE'"),
        ({"TARGETKIND": "MFCC_A"}, "_A needs _D"),
        ({"TARGETKIND": "MFCC_D_A", "DELTAWINDOW": 3}, "ACCWINDOW"),
        ({"TARGETKIND": "MFCC_D_A_T", "DELTAWINDOW": 3, "ACCWINDOW": 3}, "THIRDWINDOW"),
        ({"USEPOWER": "yes"}, "USEPOWER='yes' must be T or F"),
        ({"NUMCHANS": "many"}, "NUMCHANS='many' must be a number"),
    ):
        with pytest.raises(ValueError, match=name):
            melfront.from_htk(settings)
    with pytest.raises(TypeError, match="must be a path, or a dict"):
        melfront.from_htk(["NUMCHANS = 26"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_an_htk_file_means_what_its_dict_does(encoding, tmp_path):
    text = (
        '# Coding\r\nSOURCEFORMAT = WAV\r\n\r\nTARGETKIND = "MFCC_0_D"\r\n\tHPARM: NUMCHANS=26 # bands\r\nUSEPOWER = T'
    )
    (path := tmp_path / "hcopy.conf").write_bytes(text.encode(encoding))
    expected = melfront.to_json(melfront.from_htk({"TARGETKIND": "MFCC_0_D", "NUMCHANS": 26, "USEPOWER": True}))
    assert melfront.to_json(melfront.from_htk(path)) == melfront.to_json(melfront.from_htk(str(path))) == expected


def test_a_bad_htk_file_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError):
        melfront.from_htk(path := tmp_path / "hcopy.conf")
    for text, message in (("\nNUMCHANS 26", "line 2"), ('#include "base"', "#include"), ("#" * 2**21, "over 1 MB")):
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            melfront.from_htk(path)


@pytest.mark.parametrize(
    ("period", "rate", "win_length"),
    [(1250, 8000, 200), ("625.0", 16000, 400), (226.757, 44100, 1102), (227, 44100, 1101), (1000, 10000, 250)],
)
def test_htks_source_rate_sets_the_rate(period, rate, win_length):
    settings = {"HWAVE: SOURCERATE": period, "WINDOWSIZE": 250000}
    for module in (melfront.from_htk(settings), melfront.from_htk(settings, rate)):
        config = module.front_end.config
        assert (module.sample_rate, config.stft.win_length) == (rate, win_length)
        assert config.filterbank.bin_hz * config.stft.n_fft == pytest.approx(1e7 / int(float(period)))


@pytest.mark.parametrize(("key", "value"), [("WINDOWSIZE", 25), ("TARGETRATE", 160), ("WINDOWSIZE", 250_000_000)])
@pytest.mark.parametrize("source", [{}, {"SOURCERATE": 227}])
def test_an_htk_time_in_the_wrong_unit_is_named(key, value, source):
    with pytest.raises(ValueError, match=f"{key}={value} .* 100 ns"):
        melfront.from_htk(source | {key: value})


def test_two_rates_for_htk_are_refused():
    with pytest.raises(ValueError, match="8000 Hz, but sample_rate=16000"):
        melfront.from_htk({"SOURCERATE": 1250}, 16000)


def test_htks_window_of_an_order_that_is_not_asked_for_plays_no_part():
    assert melfront.from_htk({"TARGETKIND": "MFCC_D", "DELTAWINDOW": 3}).stages[0].config.window == 3


def test_to_mel_names_the_orders_that_a_lifter_erased():
    layer = melfront.MFCC(16000, lifter=2)  # 1 + sin(pi i / 2)
    with pytest.warns(UserWarning, match="lifter=2 .* order 3, 7, 11 by 0"):
        melfront.to_mel(layer, layer(clip().double()))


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
