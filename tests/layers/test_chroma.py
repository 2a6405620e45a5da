"""CQT and Chroma against the paper's formula and librosa."""

import librosa
import numpy as np
import pytest
import torch

import melfront
from tests.helpers import clip, max_error, noise, relative_error, shared


def formula(x, rate, hop, f_min, count):
    """Li and Qin's equation 6, one window at a time."""
    quality, result = 1 / (2 ** (1 / 12) - 1), np.zeros((count, len(x) // hop + 1))
    for (k, t), _ in np.ndenumerate(result):
        exact = quality * rate / (f_min * 2 ** (k / 12))
        size = round(exact)
        piece = np.pad(x, size)[t * hop + size - size // 2 :][:size]
        result[k, t] = (
            abs(np.sum(piece * np.hamming(size) * np.exp(-2j * np.pi * np.arange(size) * quality / exact))) / size
        )
    return result


def test_the_papers_formula():
    wave = clip("synthetic", 11025)[:6000].double()
    expected = torch.from_numpy(formula(wave.numpy(), 11025, 256, 130.8, 48))
    profile = expected.square().reshape(4, 12, -1).sum(0)
    for x, tolerance in ((wave, 1e-12), (wave.float(), 1e-6)):
        assert relative_error(melfront.CQT(11025, hop_length=256)(x), expected) < tolerance
        assert relative_error(melfront.Chroma(11025, hop_length=256)(x), profile) < tolerance


@pytest.mark.parametrize("name", ["sms_tools/piano.wav", "sms_tools/orchestra.wav"])
def test_librosa_on_real_music(name):
    y = librosa.load(shared(f"audio/music/{name}"))[0]
    # librosa has another Q, and divides by the window's sum where the paper divides by its length.
    ratio, hz = 2 ** (1 / 12), librosa.cqt_frequencies(48, fmin=130.8)
    scale = (ratio**2 - 1) / (ratio**2 + 1) / (ratio - 1)
    theirs = librosa.cqt(y, fmin=130.8, n_bins=48, window="hamming", filter_scale=scale, scale=False, sparsity=0)
    theirs = 0.54 * np.abs(theirs) * hz[:, None] * (ratio - 1) / 22050
    profile = librosa.feature.chroma_cqt(C=theirs**2, fmin=130.8, bins_per_octave=12, norm=None)
    assert relative_error(melfront.CQT(22050)(torch.from_numpy(y)), torch.from_numpy(theirs)) < 0.03
    assert relative_error(melfront.Chroma(22050)(torch.from_numpy(y)), torch.from_numpy(profile)) < 0.03


@pytest.mark.parametrize("options", [{}, {"f_min": 55, "bins_per_octave": 36}])
def test_a_tone_falls_in_its_pitch_class(options):
    tones = torch.sin(2 * torch.pi * 261.6 * 2 ** (torch.arange(12)[:, None] / 12) * torch.arange(8000) / 8000)
    assert melfront.Chroma(8000, **options)(tones).mean(-1).argmax(1).tolist() == list(range(12))


@pytest.mark.parametrize("kind", [melfront.CQT, melfront.Chroma])
def test_batches_scripts_and_json(kind):
    layer, wave, lengths = kind(16000, hop_length=100), noise(2, 3, 30000), torch.tensor([30000, 2345])
    wave[1, :, 2345:] = torch.nan
    batch, count = layer(wave, lengths), layer.frame_lengths(lengths)[1]
    assert relative_error(batch[1, 2, :, :count], layer(wave[1, 2, :2345])) < 1e-5
    assert not batch[1, ..., count:].any()
    traced = torch.jit.trace(layer, (wave[:1, :, :999], torch.tensor([500])), check_trace=False)
    for other in (torch.jit.script(layer), traced, melfront.from_json(melfront.to_json(layer))):
        assert max_error(other(wave, lengths), batch) < 1e-7
    assert layer(wave[..., :0]).shape == (2, 3, batch.shape[2], 0)


@pytest.mark.parametrize("kind", [melfront.CQT, melfront.Chroma])
def test_gradients(kind):
    layer = kind(2000, hop_length=50, n_octaves=2)
    assert torch.autograd.gradcheck(layer, noise(120).double().requires_grad_())
    silence = torch.zeros(500, requires_grad=True)
    assert torch.autograd.grad(layer(silence).sum(), silence)[0].isfinite().all()


@pytest.mark.parametrize(("options", "message"), [({"n_octaves": 7}, "Nyquist"), ({"f_min": 2}, "limit is 65536")])
def test_sizes_that_cannot_be(options, message):
    with pytest.raises(ValueError, match=message):
        melfront.Chroma(16000, **options)
