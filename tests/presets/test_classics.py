"""Each preset against its original, through both paths."""

import json

import numpy as np
import pytest
import torchaudio

import melfront
from melfront import preset
from melfront.presets import CLASSICS
from tests import originals
from tests.fixtures.make_supercollider import CASES
from tests.helpers import CLIPS, FIXTURES, clip, max_error, read, shared
from tests.originals import ORIGINALS


@pytest.mark.parametrize("audio", CLIPS)
@pytest.mark.parametrize(("name", "rate"), [(name, rate) for name, row in ORIGINALS.items() for rate in row[2]])
def test_equals_the_original(name, rate, audio):
    original, tolerance, rates = ORIGINALS[name]
    wave = clip(audio, rate)
    expected = original(wave.numpy(), rate)
    assert preset(name).sample_rate == rates[0]
    for backend in ("auto", "portable"):
        assert max_error(preset(name, sample_rate=rate, backend=backend)(wave), expected) < tolerance


@pytest.mark.parametrize("name", CLASSICS)
def test_learning_starts_from_the_fixed_bank(name):
    fixed, learnable = (preset(name, learnable=flag).double().filterbank for flag in (False, True))
    assert max_error(learnable.matrix(), fixed.matrix()) < 1e-12
    assert max_error(learnable.float().matrix(), fixed.matrix()) < 1e-4 * float(fixed.matrix().max())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"snip_edges": False}, {"frame": {"snip_edges": False}}),
        ({"energy": None}, {"use_energy": False}),
        ({"energy": "windowed", "energy_floor": 1e5}, {"raw_energy": False, "energy_floor": 1e5}),
        ({"c0": "last"}, {"htk_compat": True}),
        ({"remove_dc": False, "preemphasis": 0}, {"frame": {"remove_dc_offset": False, "preemph_coeff": 0}}),
        ({"n_mels": 40, "n_mfcc": 40, "f_max": 7600}, {"mel": {"num_bins": 40, "high_freq": -400}, "num_ceps": 40}),
        *(
            ({"window": name}, {"frame": {"window_type": name}})
            for name in ("hamming", "hanning", "blackman", "sine", "rectangular")
        ),
    ],
)
def test_kaldi_options(ours, theirs, backend):
    wave = clip()[:30011]
    assert (
        max_error(preset("kaldi", backend=backend, **ours)(wave), originals.kaldi(wave.numpy(), 16000, **theirs)) < 5e-3
    )


@pytest.mark.parametrize("energy", [None, "raw"])
@pytest.mark.parametrize(("audio", "bands"), [("synthetic", 23), ("speech", 80), ("music", 80)])
def test_kaldi_filterbank_features(audio, bands, energy, backend):
    wave = clip(audio)
    expected = originals.kaldi(wave.numpy(), 16000, cepstral=False, mel={"num_bins": bands}, use_energy=bool(energy))
    assert (
        max_error(melfront.LogMel.preset("kaldi", n_mels=bands, energy=energy, backend=backend)(wave), expected) < 5e-3
    )


@pytest.mark.parametrize("warp", [0.85, 1.15])
def test_kaldi_vtln(warp, backend):
    expected = torchaudio.compliance.kaldi.fbank(clip()[None] * 32768, vtln_warp=warp).t()
    assert max_error(melfront.LogMel.preset("kaldi", vtln_warp=warp, backend=backend)(clip()), expected) < 5e-3


def test_whisper_with_128_bands(backend):
    assert (
        max_error(preset("whisper", n_mels=128, backend=backend)(clip()), originals.whisper(clip().numpy(), 16000, 128))
        < 1e-3
    )


@pytest.mark.parametrize(("length", "bands"), [(100, 26), (400, 26), (401, 26), (5000, 80)])
def test_speech_features_short_clips_and_coinciding_corners(length, bands, backend):
    wave = clip()[3000 : 3000 + length]
    expected = originals.speech_features(wave.numpy(), 16000, nfilt=bands)
    assert max_error(preset("python_speech_features", n_mels=bands, backend=backend)(wave), expected) < 2e-3


def test_all_htk_files(backend):
    files = json.loads(shared("reference/htk/configs.json").read_text())
    assert len(files) == 28
    for name, entry in files.items():
        wave, rate = read(shared("reference/htk") / entry["wav"])
        features = melfront.from_htk(entry["settings"], rate, backend=backend)(wave)
        assert max_error(features, originals.read_htk(shared("reference/htk") / name)) < 2e-3, name


@pytest.mark.parametrize("name", "ab")
def test_auditory_toolbox_references(name, backend):
    folder = shared("reference/auditory_toolbox")
    wave = read(folder / f"{name}.wav")[0]
    for suffix, module in (
        ("", preset("auditory_toolbox", backend=backend)),
        ("_win400", preset("auditory_toolbox", win_length=400, backend=backend)),
        ("_logfbank", melfront.LogMel.preset("auditory_toolbox", backend=backend)),
    ):
        assert max_error(module(wave).t(), np.load(folder / f"{name}{suffix}.npy")) < 1e-3


@pytest.mark.parametrize("name", "ab")
@pytest.mark.parametrize(
    ("suffix", "options"), [("", {}), ("_48k", {}), ("_hann", {"window": "hann"}), ("_hop1024", {"hop_length": 1024})]
)
def test_supercollider_references(name, suffix, options, backend):
    folder = shared("reference/supercollider")
    wave, rate = read(folder / f"{name}{suffix if suffix == '_48k' else ''}.wav")
    module = preset("supercollider", sample_rate=rate, n_mfcc=42, backend=backend, **options)
    assert max_error(module(wave).t(), np.load(folder / f"{name}{suffix}.npy")) < 1e-4


@pytest.mark.parametrize("case", CASES)
def test_recorded_scsynth_output(case, backend):
    rate, _, hop, wintype = CASES[case]
    window = {0: "sine", 1: "hann", -1: "rectangular"}[wintype]
    module = preset("supercollider", sample_rate=rate, hop_length=hop, window=window, backend=backend)
    assert max_error(module(clip("synthetic", rate)[:rate]).t(), np.load(FIXTURES / "supercollider.npz")[case]) < 1e-4


def test_each_has_an_original():
    assert set(CLASSICS) == {*ORIGINALS, "supercollider"}
