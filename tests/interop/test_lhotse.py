"""The extractor inside lhotse."""

import pickle

import numpy as np
import pytest
import soundfile
import torch

import melfront
from tests.helpers import max_error
from tests.presets.model_originals import clip

lhotse = pytest.importorskip("lhotse")

from melfront.interop.lhotse import MelfrontExtractor  # noqa: E402

LENGTHS = [16000, 12079, 12080, 7777, 1100]


def cuts_in(folder, rate):
    for length in LENGTHS:
        soundfile.write(folder / f"{length}.wav", clip("synthetic", rate)[:length].numpy(), rate)
    return lhotse.CutSet.from_cuts(lhotse.Recording.from_file(folder / f"{length}.wav").to_cut() for length in LENGTHS)


def test_the_default_is_registered_and_equals_fbank():
    extractor, samples = lhotse.features.create_default_feature_extractor("melfront"), clip()[None, :20011].numpy()
    assert (extractor.frame_shift, extractor.feature_dim(16000)) == (0.01, 80)
    assert max_error(extractor.extract(samples, 16000), lhotse.Fbank().extract(samples, 16000)) < 2e-3


@pytest.mark.parametrize("way", ["each", "collated", pytest.param("batch", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize("name", ["lhotse", "kaldi", "whisper", "librosa", "nemo", "w2v_bert", "funasr", "hifigan"])
def test_stored_cuts_pass_validation(name, way, tmp_path):
    module = melfront.preset(name)
    cuts, extractor = cuts_in(tmp_path, module.sample_rate), MelfrontExtractor(module)
    if way == "each":
        cuts = cuts.compute_and_store_features(extractor, tmp_path / "features", progress_bar=False)
    else:
        options = {"num_workers": 0, "collate": way == "collated"}
        cuts = cuts.compute_and_store_features_batch(extractor, tmp_path / "features", **options)
    lhotse.validate(cuts, read_data=True)
    assert len(cuts) == len(LENGTHS)
    for cut in cuts:
        stored, alone = cut.load_features(), module(torch.from_numpy(cut.load_audio()[0])).t()
        count = min(len(stored), len(alone))
        assert abs(len(stored) - len(alone)) <= 2
        assert max_error(stored[:count], alone[:count]) < 0.02  # lhotse may store to the nearest 1 / 32


def test_features_on_the_fly(tmp_path):
    cuts = cuts_in(tmp_path, 16000)
    ours, counts = lhotse.dataset.OnTheFlyFeatures(MelfrontExtractor())(cuts)
    theirs, expected = lhotse.dataset.OnTheFlyFeatures(lhotse.Fbank(), use_batch_extract=False)(cuts)
    assert torch.equal(counts, expected)
    assert max_error(ours, theirs) < 2e-3


def test_yaml_and_pickle_keep_learned_values(tmp_path):
    module = melfront.preset("wespeaker", learnable=True)
    module.front_end.filterbank.offsets.data.normal_(std=0.1)
    MelfrontExtractor(module).to_yaml(tmp_path / "features.yaml")
    loaded = lhotse.FeatureExtractor.from_yaml(tmp_path / "features.yaml")
    for extractor in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert max_error(extractor.extract(clip(), 16000)[:298], module(clip()).t()) < 1e-4


def test_a_clip_shorter_than_a_window_gets_the_frames_that_lhotse_counts():
    features = MelfrontExtractor(melfront.preset("kaldi")).extract(clip()[:250].numpy(), 16000)
    assert features.shape == (2, 13) and np.isfinite(features).all()


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"resample\(16000\)"):
        MelfrontExtractor().extract(clip().numpy(), 8000)
    with pytest.raises(ValueError, match="mono"):
        MelfrontExtractor().extract(np.zeros((2, 8000), np.float32), 16000)
    with pytest.raises(ValueError, match="PadFrames"):
        MelfrontExtractor(melfront.preset("ast"))
    with pytest.raises(TypeError, match="not str"):
        MelfrontExtractor("nemo")


def test_a_chain_that_resamples_passes_validation(tmp_path):
    module = melfront.Pipeline(melfront.Resample(44100, 16000), melfront.preset("lhotse"))
    extractor = MelfrontExtractor(module)
    assert (extractor.frame_shift, extractor.feature_dim(44100)) == (0.01, 80)
    cuts = cuts_in(tmp_path, 44100).compute_and_store_features(extractor, tmp_path / "features", progress_bar=False)
    lhotse.validate(cuts, read_data=True)
    for cut in cuts:
        stored, alone = cut.load_features(), module(torch.from_numpy(cut.load_audio()[0])).t()
        assert len(alone) - len(stored) in (0, 1)  # resampling rounds the length up
        assert max_error(stored, alone[: len(stored)]) < 0.02
    with pytest.raises(ValueError, match=r"220.5.*cuts.resample\(16000\)"):
        MelfrontExtractor(melfront.Pipeline(melfront.Resample(22050, 16000), melfront.preset("lhotse")))
