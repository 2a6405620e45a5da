"""`extract` with a chain that starts with Resample stores what that chain computes online."""

import pytest
import soundfile
import torch
from torchaudio import functional

import melfront
from melfront.corpus import shard
from tests.helpers import max_error, melfront_command, noise

FILTER = {"resampling_method": "sinc_interp_kaiser", "lowpass_filter_width": 8}


def stored(folder):
    dataset = melfront.FeatureDataset(folder)
    return dict(dataset[index] for index in range(len(dataset)))


@pytest.mark.parametrize("in_blocks", [False, True])
def test_each_file_is_resampled_from_its_own_rate_and_nothing_is_random(tmp_path, monkeypatch, in_blocks):
    if in_blocks:
        monkeypatch.setattr(shard, "LONG", 1000)
    waves = {rate: noise(rate + 7) for rate in (48000, 44100, 16000, 11025)}
    (tmp_path / "audio").mkdir()
    for rate, wave in waves.items():
        soundfile.write(tmp_path / f"audio/{rate}.wav", wave.numpy(), rate, "FLOAT")
    front_end = melfront.MelSpectrogram(16000, 40)
    chain = melfront.Pipeline(
        melfront.Resample(48000, 16000, **FILTER), melfront.SpeedPerturb(), front_end, melfront.SpecAugment()
    )
    summary = melfront.extract(tmp_path / "audio", tmp_path / "out", chain, jobs=1)
    assert chain.training
    assert summary.hours * 3600 == pytest.approx(4, abs=0.01)
    found = stored(tmp_path / "out")
    for rate, wave in waves.items():
        expected = front_end(functional.resample(wave.double(), rate, 16000, **FILTER))
        assert max_error(found[str(rate)], expected) < 1e-5 * expected.max()
    torch.testing.assert_close(found["48000"], chain.eval()(waves[48000]))


def test_the_command_takes_such_a_chain(tmp_path):
    chain, wave = melfront.Pipeline(melfront.Resample(8000, 16000), melfront.MFCC(16000)), noise(4000)
    soundfile.write(tmp_path / "a.wav", wave.numpy(), 8000, "FLOAT")
    (tmp_path / "chain.json").write_text(melfront.to_json(chain))
    options = "--config", tmp_path / "chain.json", "--cmvn"
    status, _, complaint = melfront_command("extract", tmp_path / "a.wav", "-o", tmp_path / "out", *options)
    assert status == 0, complaint
    assert max_error(stored(tmp_path / "out")["a"], melfront.CMVN()(chain(wave))) < 1e-5


def test_a_rate_that_needs_too_large_a_table_fails_alone(tmp_path):
    (tmp_path / "audio").mkdir()
    for rate in (8000, 767_999):
        soundfile.write(tmp_path / f"audio/{rate}.wav", noise(4000).numpy(), rate)
    chain = melfront.Pipeline(melfront.Resample(48000, 16000), melfront.LogMel(16000))
    summary = melfront.extract(tmp_path / "audio", tmp_path / "out", chain, jobs=1)
    assert list(stored(tmp_path / "out")) == ["8000"]
    assert "767999 Hz does not suit Resample" in summary.failures[0][1]
