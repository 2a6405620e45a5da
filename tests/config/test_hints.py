"""Another library's name for an option gets ours as its hint."""

import pytest
import torch

import melfront

BUILDERS = [
    lambda **options: melfront.MFCC(16000, **options),
    lambda **options: melfront.MFCC.preset("kaldi", **options),
    lambda **options: melfront.preset("tensorflow", **options),
]


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize(
    ("theirs", "hint"),
    [
        ("frame_shift", "'hop_length', in samples"),
        ("frame_length", "'win_length', in samples"),
        ("num_mel_bins", "'n_mels'"),
        ("n_filters", "'n_mels'"),
        ("sr", "'sample_rate'"),
        ("fmax", "'f_max'"),
        ("high_freq", "'f_max'"),
        ("NUMCEPS", "'n_mfcc'"),
        ("winstep", "'hop_length'"),
        ("htk_compat", "from_kaldi"),
        ("melkwargs", "from_torchaudio"),
        ("hop_lenght", "'hop_length'"),
    ],
)
def test_the_hint_is_our_name(build, theirs, hint):
    with pytest.raises(TypeError, match=f"no option '{theirs}'.*{hint}"):
        build(**{theirs: 10})


@pytest.mark.parametrize("layer", [melfront.MFCC, melfront.LogMel, melfront.MelSpectrogram, melfront.STFT])
def test_another_name_in_place_of_the_rate(layer):
    with pytest.raises(TypeError, match="sample_rate"):
        layer(sr=16000)


def test_an_option_of_a_later_stage():
    with pytest.raises(TypeError, match="'n_mfcc', an option of a stage that this layer lacks"):
        melfront.LogMel(16000, num_ceps=13)


@pytest.mark.parametrize(
    "call",
    [
        lambda: melfront.MelSpectrogram(16000, onesided=True),
        lambda: melfront.SpectralLoss.preset("auraloss", output="full"),
        lambda: melfront.MFCC.preset("whisper", truncation=False),
        lambda: melfront.MFCC(16000, dct_type=3),
        lambda: melfront.MFCC(16000, ref=1.0),
        lambda: melfront.MFCC(16000, device="cpu"),
        lambda: melfront.MFCC(16000, pad_value=0),
        lambda: melfront.MFCC(16000, window="cosine"),
        lambda: melfront.MFCC(16000, window="blackmanharris"),
        lambda: melfront.MFCC(16000, log="log2"),
        lambda: melfront.LogMel(16000, dct_gain=2),
        lambda: melfront.CMVN(window_size=300),
        lambda: melfront.preset("wav2vec2"),
        lambda: melfront.from_kaldi({"vtln-map": "ark:warps"}),
        lambda: melfront.from_htk({"CEPSCALE": 10}),
    ],
)
def test_no_guess_at_a_word_that_is_only_spelt_alike(call):
    with pytest.raises((TypeError, ValueError)) as caught:
        call()
    assert "Did you mean" not in str(caught.value) and "That is our" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"pad_mode": "edge"}, "Did you mean 'replicate'"),
        ({"window": "boxcar"}, "Did you mean 'rectangular'"),
        ({"window": "Hamming"}, "Did you mean 'hamming'"),
        ({"window": torch.hann_window}, "call it"),
        ({"norm": "ortho"}, "dct_norm"),
        ({"centre": False}, "Did you mean 'center'"),
        ({"topdb": 80}, "Did you mean 'top_db'"),
        ({"truncation": False}, "duration=None"),
    ],
)
def test_hints_that_are_right(options, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        melfront.MFCC(16000, **options)
