"""Long recordings go in blocks, and short ones in batches. Both give what the module gives for the item alone."""

import numpy as np
import pytest
import soundfile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import melfront
from melfront.corpus import shard
from melfront.corpus.blocks import features_in_blocks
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


OPTIONS = st.fixed_dictionaries(
    {
        "framing": st.sampled_from(["center", "snip", "cover"]),
        "pad_mode": st.sampled_from(["constant", "reflect"]),
        "preemphasis": st.sampled_from([0, 0.9]),
        "duration": st.sampled_from([None, 0.05, 0.4]),
        "dither": st.sampled_from([0, 1e-3]),
        "dither_in_eval": st.booleans(),
        "power": st.sampled_from([1, 2]),
        "top_db": st.sampled_from([None, 20]),
        "log_first": st.booleans(),
        "log_offset": st.sampled_from([0, 1e-3]),
        "energy": st.sampled_from([None, "raw", "spectrum"]),
        "energy_position": st.sampled_from(["first", "last"]),
        "energy_top_db": st.sampled_from([None, 10, 200]),
        "energy_silence": st.sampled_from([None, -50]),
    }
)
STAGES = st.lists(
    st.builds(melfront.CMVN, variance=st.just(False), rows=st.sampled_from([None, 2]))
    | st.builds(melfront.LogCompression, top_db=st.just(3), log_offset=st.just(1e3))
    | st.builds(melfront.PadFrames, st.sampled_from([5, 120]))
    | st.builds(melfront.StackFrames, st.just(2)),
    max_size=2,
)


@settings(max_examples=80)
@given(OPTIONS, STAGES, st.sampled_from([0, 1e-3, 1]), st.integers(300, 900))
def test_blocks_equal_the_layer_for_any_options(options, stages, gain, size):
    front_end = melfront.LogMel(8000, 5, n_fft=64, hop_length=32, dither_seed=1, backend="portable", **options)
    module = melfront.Pipeline(front_end, *stages).eval()
    noise = torch.randn(1500, generator=torch.Generator().manual_seed(0))
    wave = gain * torch.cat([0.1 * noise[:700], torch.zeros(300), 0.01 * noise[700:]])
    pieces = features_in_blocks(module, lambda: iter([wave[:1111].numpy(), wave[1111:].numpy()]), size)
    assert max_error(np.concatenate(list(pieces)).T, module(wave)) < 1e-3


def test_htk_refuses_what_its_header_cannot_hold(corpus, tmp_path):
    for stack, message in (melfront.StackFrames(205), "at most 8191 values"), (melfront.StackFrames(1, 30000), "apart"):
        with pytest.raises(ValueError, match=message):
            melfront.extract(
                corpus[0], tmp_path / "out", melfront.Pipeline(melfront.LogMel(16000), stack), format="htk"
            )
    assert not (tmp_path / "out").exists()
