"""Another library's name for an option gets ours as its hint."""

import pytest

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
