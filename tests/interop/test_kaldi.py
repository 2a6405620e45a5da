"""Kaldi's own options, against kaldi-native-fbank and torchaudio's port."""

import random

import pytest
import torch
from torchaudio.compliance import kaldi as torchaudio_kaldi

import melfront
from tests import originals
from tests.helpers import clip, max_error

# Kaldi's names for the options that kaldi-native-fbank keeps in groups.
FRAME = {
    "frame_length": "frame_length_ms", "frame_shift": "frame_shift_ms", "preemphasis_coefficient": "preemph_coeff",
    "remove_dc_offset": "remove_dc_offset", "window_type": "window_type", "blackman_coeff": "blackman_coeff",
    "round_to_power_of_two": "round_to_power_of_two", "snip_edges": "snip_edges",
}  # fmt: skip
MEL = {"num_mel_bins": "num_bins", "low_freq": "low_freq", "high_freq": "high_freq"}


def random_options(seed, kind):
    draw = random.Random(seed)
    rate, bands = draw.choice([8000, 16000, 32000]), draw.randint(8, 26)
    switches = ["remove_dc_offset", "round_to_power_of_two", "snip_edges", "use_energy", "raw_energy", "htk_compat"]
    options = {
        "sample_frequency": rate,
        "frame_length": draw.randint(80, 160) / 4,  # an even number of samples, as Kaldi's FFT needs
        "frame_shift": draw.randint(40, 160) / 8,
        "preemphasis_coefficient": draw.choice([0, 0.97, draw.random()]),
        "window_type": draw.choice(["povey", "hamming", "hanning", "rectangular", "blackman", "blackman"]),
        "blackman_coeff": draw.uniform(0.3, 3),
        "num_mel_bins": bands,
        "low_freq": draw.uniform(0, 300),
        "high_freq": draw.choice([0, -draw.uniform(1, 600), draw.uniform(0.3, 0.5) * rate]),
        "energy_floor": draw.choice([0, 1, 1e6]),
        **{name: draw.random() < 0.5 for name in switches},
    }
    if kind == "mfcc":
        return options | {"num_ceps": draw.randint(2, bands), "cepstral_lifter": draw.choice([0, 22, 37.5])}
    return options | {name: draw.random() < 0.6 for name in ("use_log_fbank", "use_power")}


def native(wave, options, kind):
    top = dict(options)
    frame, mel = ({theirs: top.pop(name) for name, theirs in group.items()} for group in (FRAME, MEL))
    rate = top.pop("sample_frequency")
    return torch.from_numpy(originals.kaldi(wave.numpy(), rate, kind == "mfcc", frame, mel, **top))


def error(ours, expected, options):
    """Bands without a logarithm are compared by their ratio."""
    if options.get("use_log_fbank", True):
        return max_error(ours, expected)
    return max_error(ours.log(), expected.log())


@pytest.mark.parametrize("kind", ["mfcc", "fbank"])
@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in range(30, 200))]
)
def test_random_options_equal_kaldi_native_fbank(seed, kind):
    options = random_options(seed, kind)
    wave = clip("synthetic", options["sample_frequency"])[1000 : 9000 + 37 * seed]
    ours = melfront.from_kaldi(options, kind, backend="portable")(wave.double())
    assert error(ours, native(wave, options, kind), options) < 5e-3


@pytest.mark.parametrize("seed", range(20))
def test_frames_of_a_few_samples(seed):
    """The sizes of torchaudio's own tests of its port."""
    draw = random.Random(seed)
    sizes = {"frame_length": draw.randint(9, 19) / 16, "frame_shift": draw.randint(3, 19) / 16}
    options = random_options(seed, "mfcc") | sizes | {"sample_frequency": 16000, "round_to_power_of_two": True}
    options |= {"num_mel_bins": 4, "num_ceps": 3, "high_freq": draw.randint(6000, 8000)}
    wave = clip()[4000:4200]
    assert max_error(melfront.from_kaldi(options)(wave), native(wave, options, "mfcc")) < 5e-3


@pytest.mark.parametrize("kind", ["mfcc", "fbank"])
@pytest.mark.parametrize("seed", range(10))
def test_warping_and_mean_subtraction_equal_torchaudios_port(seed, kind):
    """kaldi-native-fbank has neither."""
    options = random_options(seed, kind) | {"subtract_mean": seed % 2 == 0, "vtln_warp": 0.8 + seed / 22}
    options |= {"vtln_low": 400, "vtln_high": -600, "high_freq": -100} | (
        {"use_log_fbank": True} if kind == "fbank" else {}
    )
    wave = clip("synthetic", options["sample_frequency"])[1000:9000]
    expected = getattr(torchaudio_kaldi, kind)(wave[None].double() * 32768, **options).t()
    assert max_error(melfront.from_kaldi(options, kind)(wave.double()), expected) < 5e-3


def test_bands_without_a_logarithm_are_zero_past_an_items_end():
    module = melfront.from_kaldi({"use-log-fbank": False, "use-energy": True})
    features = module(clip()[:8000].expand(2, -1), torch.tensor([8000, 4000]))
    assert features[1, :, :23].all()
    assert not features[1, :, 23:].any()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_conf_file(encoding, tmp_path):
    text = """# high resolution
--use-energy=false   # the mean of the bands instead
--sample-frequency=16000
--num-mel-bins=40\r
--num_ceps=40

--high-freq=-400
--htk-compat
--allow-downsample=true
"""
    (path := tmp_path / "mfcc_hires.conf").write_text(text, encoding)
    mel = {"num_bins": 40, "high_freq": -400}
    expected = originals.kaldi(clip().numpy(), 16000, mel=mel, num_ceps=40, use_energy=False, htk_compat=True)
    assert max_error(melfront.from_kaldi(path)(clip()), expected) < 5e-3


def test_which_program_is_meant(tmp_path):
    (path := tmp_path / "fbank.conf").write_text("--num-mel-bins=80\n")
    assert type(melfront.from_kaldi(str(path))) is melfront.LogMel
    assert type(melfront.from_kaldi(path, "mfcc")) is melfront.MFCC
    assert type(melfront.from_kaldi({})) is melfront.MFCC
    assert type(melfront.from_kaldi({"--use-power": "false"})) is melfront.LogMel
    assert melfront.from_kaldi(path, learnable=True).filterbank.offsets.shape == (81,)


def test_a_negative_limit_counts_from_nyquist():
    wave = clip("synthetic", 8000)
    expected = originals.kaldi(wave.numpy(), 8000, cepstral=False, mel={"high_freq": -200})
    assert max_error(melfront.LogMel.preset("kaldi", sample_rate=8000, f_max=-200)(wave), expected) < 5e-3


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"num-mel-bin": 40}, None, "Did you mean 'num-mel-bins'"),
        ({"num-ceps": 13}, "fbank", "not an option of compute-fbank-feats"),
        ({"use-energy": "maybe"}, None, "--use-energy='maybe' must be true or false"),
        ({"low-freq": "low"}, None, "--low-freq='low' must be a number"),
        ({"frame-length": float("nan")}, None, "--frame-length"),
        ({"frame-shift": 1e300}, None, "--frame-shift"),
        ({"frame-length": 0}, None, "--frame-length"),
        ({"window-type": "hanming"}, None, "Did you mean"),
        ({}, "plp", "kind='plp'"),
        (["--dither=0"], None, "a conf file's path or a dict"),
        ("--dither=0 --num-mel-bins=80", None, "a conf file's path or a dict"),
    ],
)
def test_bad_settings_are_named(settings, kind, message):
    with pytest.raises((TypeError, ValueError), match=message):
        melfront.from_kaldi(settings, kind)


@pytest.mark.parametrize(
    ("content", "message"), [(b"--dither=0\nNUMCHANS = 26", "line 2"), (bytes(2**21), "over 1 MB")], ids=["htk", "huge"]
)
def test_a_file_that_is_no_conf(content, message, tmp_path):
    (tmp_path / "mfcc.conf").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        melfront.from_kaldi(tmp_path / "mfcc.conf")


def test_keywords_mean_what_kaldis_own_options_mean():
    wave = clip("synthetic", 8000)
    expected = originals.kaldi(wave.numpy(), 8000, frame={"snip_edges": False})
    assert max_error(melfront.from_kaldi({}, sample_rate=8000, snip_edges=False)(wave), expected) < 5e-3


def test_kaldi_native_fbanks_hann_window_is_periodic():
    expected = originals.kaldi(clip().numpy(), 16000, frame={"window_type": "hann"})
    assert max_error(melfront.from_kaldi({"window-type": "hann"}, backend="portable")(clip()), expected) < 5e-3


def test_the_fft_follows_an_overridden_window():
    assert melfront.from_kaldi({"round-to-power-of-two": False}, win_length=300).config.stft.n_fft == 300


def test_no_option_is_lost_in_silence(tmp_path):
    (tmp_path / "mfcc.conf").write_text("--channel=0 --num-mel-bins=40\n")
    with pytest.raises(ValueError, match="line 1: expected one"):
        melfront.from_kaldi(tmp_path / "mfcc.conf")
    with pytest.warns(UserWarning, match="--channel=1"):
        melfront.from_kaldi({"channel": 1})
