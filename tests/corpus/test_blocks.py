"""Long recordings go in blocks, and short ones in batches. Both give what the module gives for the item alone."""

import numpy as np
import pytest
import soundfile
import torch

import melfront
from melfront.corpus import shard
from melfront.presets import MODELS
from tests.helpers import clip, max_error

MODULES = {
    "default": lambda: melfront.MFCC(16000),
    "top_db": lambda: melfront.LogMel.preset("whisper", top_db=30),
    "log first": lambda: melfront.MFCC.preset("logan", sample_rate=16000, top_db=40),
    "htk": lambda: melfront.from_htk({"TARGETKIND": "MFCC_E_D_A_Z"}),
    "cmvn": lambda: melfront.Pipeline(melfront.MFCC.preset("kaldi"), melfront.CMVN(), melfront.Deltas()),
    "cut or padded": lambda: melfront.LogMel.preset("whisper", duration=4),
    "always in blocks": lambda: melfront.LogMel.preset("whisper", duration=8),
    "uncounted padding": lambda: melfront.Pipeline(melfront.MFCC(16000), melfront.PadFrames(400, keep_lengths=True)),
    **{name: lambda name=name: melfront.preset(name) for name in MODELS},
}
QUICK = {"nemo", "w2v_bert", "ast", "funasr"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.exhaustive] * (name in set(MODELS) - QUICK)) for name in MODULES]
)
@pytest.mark.parametrize("longest", [50000, 1 << 22])
def test_blocks_and_batches_give_the_modules_values(name, longest, tmp_path, monkeypatch):
    monkeypatch.setattr(shard, "LONG", longest)
    monkeypatch.setattr("melfront.audio.decoded.BLOCK", 7001)
    module, long = MODULES[name]().eval(), torch.cat([clip() / 4, torch.zeros(2000), clip()])
    waves = {"long": long, "a": clip()[:20000], "b": clip()[3000:21777]}
    for key, wave in waves.items():
        soundfile.write(tmp_path / f"{key}.wav", wave.numpy(), module.sample_rate, "FLOAT")
    summary = melfront.extract([tmp_path / f"{key}.wav" for key in waves], tmp_path / "out", module)
    assert not summary.failures
    for key, wave in waves.items():
        expected = module(wave)[:, : module.frame_lengths(torch.tensor([len(wave)]))]
        assert max_error(np.load(tmp_path / f"out/{key}.npy").T, expected) < 1e-3, key
    if name != "cut or padded":
        assert summary.hours * 3600 * module.sample_rate == pytest.approx(sum(map(len, waves.values())))
