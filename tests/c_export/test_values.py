"""The compiled C against the portable path in float64."""

import itertools

import numpy as np
import pytest
import torch

import melfront
from melfront.presets import PRESETS
from tests.c_export.random_chains import random_chain
from tests.c_export.targets import TARGETS, Exported, as_16_bits, assert_matches, portable
from tests.helpers import best_clip, noise


def by_default(usual, every):
    return [pytest.param(one, marks=() if one in usual else pytest.mark.exhaustive) for one in every]


def clips(rate=16000):
    """Tiny clips, one that is loud at both ends, and speech."""
    loud = as_16_bits(noise(3001))
    loud[0], loud[-1] = 32767 / 32768, -1.0
    return [*(loud[:length] for length in (0, 1, 5, 200)), loud, as_16_bits(best_clip(rate))]


def every_stage():
    return melfront.Pipeline(
        melfront.Resample(12000, 16000),
        melfront.SpeedPerturb(),
        melfront.MelSpectrogram(16000, 23, n_fft=400, power=1.0, pad_mode="reflect", preemphasis=0.9, remove_dc=True),
        melfront.PCEN(),
        melfront.LogCompression(log_offset=0.1),
        melfront.DCT(23, 11),
        melfront.CMVN(mean=1.0, std=3.0),
        melfront.Deltas(),
        melfront.CMVN(window=20, min_window=5, eps=0.01),
        melfront.StackFrames(3, 2, left=1, edge="zeros"),
        melfront.PadFrames(multiple=4),
        melfront.SpecAugment(),
        torch.nn.Identity(),
    )


@pytest.mark.parametrize("name", by_default(["kaldi", "whisper"], PRESETS))
def test_presets(name, tmp_path):
    module = melfront.preset(name)
    assert_matches(Exported(module, tmp_path, "sanitized", self_test=True), clips(module.sample_rate))


@pytest.mark.parametrize("seed", by_default(range(3), range(150)))
def test_random_chains(seed, tmp_path):
    chain = random_chain(seed)
    frames = next(layer for layer in chain.modules() if isinstance(layer, melfront.STFT)).plan
    lengths = [0, 1, 2, 5, frames.win - 1, frames.win, frames.win + frames.hop, 7 * frames.hop + 3]
    lengths += [60 * frames.hop + 3 * frames.win + extra for extra in (0, frames.hop // 2)]
    waves = [as_16_bits(noise(length) * torch.linspace(0.2, 2, length)) for length in lengths]
    exported = Exported(chain, tmp_path, "quick" if seed < 3 else "sanitized")
    assert_matches(exported, waves)
    if exported.can_stream:  # single samples find the largest burst of frames
        for result in exported(waves, chunk=1):
            np.testing.assert_array_equal(result.streamed, result.floats)


RATES = [(44100, 16000), (48000, 16000), (8000, 16000), (16000, 16000), (100, 16000), (96000, 22050, 16000)]


@pytest.mark.parametrize("rates", by_default(RATES[:1], RATES), ids=str)
def test_resampling(rates, tmp_path):
    resamplers = [melfront.Resample(old, new) for old, new in itertools.pairwise(rates)]
    front_end = melfront.MelSpectrogram(16000, 8, n_fft=64, hop_length=20, pad_mode="reflect", power=1.0)
    exported = Exported(melfront.Pipeline(*resamplers, front_end), tmp_path, "sanitized", self_test=True)
    assert f"#define FE_SAMPLE_RATE {rates[0]}\n" in (tmp_path / "fe.h").read_text()
    waves = [as_16_bits(noise(length)) for length in (0, 1, 5, 200, rates[0] // 4 + 1)]
    for chunk in (0, 1):
        assert_matches(exported, waves, chunk)


@pytest.mark.parametrize("target", by_default(["clang++"], TARGETS))
def test_every_stage_on_each_target(target, tmp_path):
    assert_matches(Exported(every_stage(), tmp_path, target, self_test=True), clips())


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["kaldi", "whisper", "htk", "isp"])
@pytest.mark.parametrize("target", [target for target in TARGETS if target not in ("quick", "sanitized")])
def test_presets_on_each_target(target, name, tmp_path):
    module = melfront.preset(name)
    assert_matches(Exported(module, tmp_path, target, self_test=True), clips(module.sample_rate))


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(200, 230))
def test_optimisers_find_nothing_to_warn_of(seed, tmp_path):
    target = ["gcc", "clang", "g++", "gcc baseline", "one lane"][seed % 5]
    assert_matches(Exported(random_chain(seed), tmp_path, target), [as_16_bits(noise(n)) for n in (20000, 30011)])


@pytest.fixture(scope="module")
def sliding(tmp_path_factory):
    front_end = melfront.MFCC.preset("kaldi", framing="midpoint")
    chain = melfront.Pipeline(front_end, melfront.Deltas(style="kaldi"), melfront.CMVN(window=30, center=True))
    return Exported(chain, tmp_path_factory.mktemp("sliding"))


def test_frames_come_as_early_as_in_python(sliding):
    waves = [as_16_bits(noise(length)) for length in range(5400, 6000, 40)]
    counts = [len(result.before_flush) for result in sliding(waves, chunk=100)]
    assert counts == [melfront.Stream(sliding.module).push(wave).shape[-1] for wave in waves]
    assert counts[0] == 0 < counts[-1]


def test_silence_and_a_constant_give_zeros_after_cmvn(sliding):
    for result in sliding([torch.zeros(8000), torch.full([8000], 9999 / 32768)]):
        assert result.floats.shape == (50, 39)
        assert not result.floats.any()


def test_a_nan_is_forgotten_once_it_leaves_the_window(sliding):
    wave = as_16_bits(noise(20000))
    wave[7000] = float("nan")
    expected = portable(sliding.module, torch.float64)(wave)
    assert 0 < np.isnan(expected).mean() < 0.5
    np.testing.assert_allclose(sliding([wave])[0].floats, expected, atol=1e-3, equal_nan=True)


def test_rows_that_leave_the_floor_in_one_frame(tmp_path):
    chain = melfront.Pipeline(melfront.LogMel(16000, 20, n_fft=128, hop_length=128, framing="snip"), melfront.CMVN())
    wave = torch.zeros(128 * 400)
    wave[128 * 7 + 64] = 1 / 32768
    (result,) = Exported(chain, tmp_path)([wave])
    np.testing.assert_allclose(result.floats, portable(chain, torch.float64)(wave), atol=1e-3)


def test_htk_silence_and_energy_limit(tmp_path):
    module = melfront.MFCC.preset("htk", energy="raw", energy_top_db=50.0)
    wave = as_16_bits(torch.cat([noise(2000), torch.zeros(2000), 0.01 * noise(2000)]))
    assert_matches(Exported(module, tmp_path), [wave, torch.zeros(1000)])


@pytest.mark.parametrize(
    ("old", "new", "code"),
    [("(1.0f / 32768)", "1.0f", 6), ("#define HOP 64", "#define HOP 63", 7)],
    ids=["scale", "hop"],
)
def test_the_self_test_catches_a_broken_port(old, new, code, tmp_path):
    module = melfront.MFCC(8000, 5, 10, n_fft=128, hop_length=64)
    broken = Exported(module, tmp_path, edit=lambda text: text.replace(old, new), self_test=True)
    with pytest.raises(AssertionError, match=f"the self-test returned {code}"):
        broken([])
