"""An item's features depend on its own samples alone, whatever the batch, layout or type."""

import warnings

import pytest
import torch

import melfront
from melfront.presets import CLASSICS
from tests.helpers import clip, max_error, noise, values_and_gradients


def test_top_db_is_per_item(backend):
    mfcc, loud = melfront.MFCC(16000, top_db=80, backend=backend), torch.randn(8000)
    batch = torch.stack([loud, loud * 1e-5])
    assert max_error(mfcc(batch), torch.stack([mfcc(row) for row in batch])) < 1e-3


def test_a_later_burst_leaves_quiet_frames_alone(backend):
    mfcc, quiet = melfront.MFCC(16000, backend=backend), 1e-5 * torch.randn(16000)
    assert max_error(mfcc(torch.cat([quiet, torch.randn(4000)]))[:, :98], mfcc(quiet)[:, :98]) < 1e-3


@pytest.mark.parametrize("name", CLASSICS)
def test_padded_items_equal_items_alone(name, backend):
    mfcc = melfront.MFCC.preset(name, backend=backend)
    lengths = torch.tensor([9000, 4097, 2560, 401, 8, 1, 0])
    batch = noise(len(lengths), 9000)
    for row, length in zip(batch, lengths):
        row[length - 1 :][:1] = 0.99
        row[length:] = float("nan")
    features, wave_grad = values_and_gradients(mfcc, batch, lengths)
    for index, (length, count) in enumerate(zip(lengths, mfcc.frame_lengths(lengths))):
        if length > 1:  # mirrored, one sample is pure DC, and the bands hold only rounding noise
            assert max_error(features[index, :, :count], mfcc(batch[index, :length])) < 1e-3
        assert not features[index, :, count:].any()
        assert not wave_grad[index, length:].any()
    assert features.isfinite().all()
    assert wave_grad.isfinite().all()


def test_empty_bands_warn_once_and_stay_finite(backend):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        features = melfront.MFCC(16000, n_fft=400, n_mels=128, scale="htk", backend=backend)(clip())
    assert len(caught) == 1
    assert "bands 0, 3, 6, 13): lower n_mels, or raise n_fft" in str(caught[0].message)
    assert features.isfinite().all()


def test_sizes_follow_the_rate():
    stft = melfront.MFCC(44100).stft
    assert (stft.n_fft, stft.win_length, stft.hop_length) == (2048, 1102, 441)


@pytest.mark.parametrize(
    ("shape", "centred", "snipped"),
    [((8,), (13, 1), (13, 0)), ((0,), (13, 0), (13, 0)), ((0, 800), (0, 13, 6), (0, 13, 3))],
)
def test_tiny_and_empty_inputs(shape, centred, snipped, backend):
    for options, expected in (({"pad_mode": "reflect", "top_db": 80}, centred), ({"framing": "snip"}, snipped)):
        mfcc = melfront.MFCC(16000, learnable=True, backend=backend, **options)
        results = values_and_gradients(mfcc, noise(*shape))
        assert results[0].shape == expected
        assert all(result.isfinite().all() for result in results)
        assert mfcc.dct(mfcc.compression(mfcc.filterbank(mfcc.stft(noise(*shape))))).shape == expected


def test_int16_equals_floats(backend):
    mfcc = melfront.MFCC(16000, backend=backend)
    assert torch.equal(mfcc((clip() * 32768).short()), mfcc(clip()))


@pytest.mark.parametrize("top_db", [None, 80])
def test_nan_stays_in_its_frames(top_db, backend):
    batch = noise(2, 8000)
    batch[1, 4000] = float("nan")
    broken = melfront.MFCC(16000, top_db=top_db, backend=backend)(batch).isnan()
    expected = torch.zeros_like(broken)
    expected[1, :, 24:27] = True  # the windows that reach 200 samples each way from 3840, 4000 and 4160
    assert torch.equal(broken, expected)


def test_layout_and_leading_dimensions(backend):
    mfcc, data = melfront.MFCC(16000, backend=backend), noise(4, 6, 4000)
    views = (
        data[..., ::2],
        data[1:3, 2:5, 7:3001],
        data[0, :1].expand(3, -1),
        data.permute(1, 0, 2),
        data[0].t().contiguous().t(),
    )
    for view in (*views, data[0, 0, :1].expand(900)):
        expected = torch.stack([mfcc(row.clone()) for row in view.reshape(-1, view.shape[-1])])
        assert max_error(mfcc(view), expected.reshape(*view.shape[:-1], 13, -1)) < 1e-3


def test_lengths_cover_leading_dimensions(backend):
    mfcc, stereo, lengths = melfront.MFCC(16000, backend=backend), noise(3, 2, 4000), torch.tensor([4000, 900, 17])
    expected = torch.stack([mfcc(stereo[:, channel], lengths) for channel in range(2)], 1)
    for given in (lengths, lengths.int(), lengths.tolist(), lengths[:, None].expand(3, 2)):
        assert max_error(mfcc(stereo, given), expected) < 1e-3


def test_dither_is_off_unless_asked_and_seedable(backend):
    silence = torch.zeros(2, 64000)
    plain = melfront.MFCC.preset("kaldi", backend=backend)
    assert torch.equal(plain(silence), plain(silence))
    seeded, other, drawn = (
        melfront.MFCC.preset("kaldi", dither=2.0, dither_seed=seed, backend=backend) for seed in (1, 2, None)
    )
    assert max_error(seeded(silence)[1], seeded(silence[0])) < 1e-4
    assert max_error(seeded(silence), other(silence)) > 1
    torch.manual_seed(3)
    first = drawn(silence)
    torch.manual_seed(3)
    assert torch.equal(drawn(silence), first)
    for features in (seeded(silence), first):  # row 0 is ln of 399 degrees of freedom, each of variance 4
        assert abs(features[:, 0].exp().mean() / (399 * 4) - 1) < 0.02
