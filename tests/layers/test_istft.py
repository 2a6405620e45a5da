"""STFT(power=None) and ISTFT, with masked spectra: a round trip alone would hide a wrong synthesis window."""

import pickle
import random

import numpy as np
import pytest
import torch
from torch import nn

import melfront
from examples import denoise_stream
from melfront import ISTFT, STFT, Stream, StreamStep
from tests.helpers import clip

FRAMINGS = ["center", "valid", "snip", "midpoint", "cover", "causal", "same"]
SMALL = {"n_fft": 64, "hop_length": 16}


def noise(*shape, dtype=torch.float32, seed=0):
    return 0.1 * torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def pair(**options):
    return STFT(power=None, **options), ISTFT(**options)


def masked(spectrum):
    return spectrum * torch.rand(spectrum.shape, generator=torch.Generator().manual_seed(1))


def assert_close(ours, expected, tolerance=2e-6):
    torch.testing.assert_close(ours, expected, rtol=0, atol=tolerance)


def by_hand(spectrum, window, hop, lead, length):
    """One item, frame by frame in float64. The window fills the FFT."""
    total, overlap = np.zeros(length), np.zeros(length)
    for index, bins in enumerate(spectrum.numpy().astype(complex).T):
        places = index * hop - lead + np.arange(len(window))
        inside = (places >= 0) & (places < length)
        total[places[inside]] += (np.fft.irfft(bins, len(window)) * window)[inside]
        overlap[places[inside]] += window[inside] ** 2
    return torch.from_numpy(np.divide(total, overlap, out=np.zeros(length), where=overlap > 0))


def hann(size):
    return torch.hann_window(size, dtype=torch.float64).numpy()


def random_options(seed):
    draw = random.Random(seed)
    n_fft = draw.choice([16, 21, 32])
    win = draw.randint(n_fft // 2, n_fft)
    hop, framing = draw.randint(1, win), FRAMINGS[seed % len(FRAMINGS)]
    return {
        "n_fft": n_fft,
        "win_length": win,
        "hop_length": hop,
        "framing": ((win - hop) // 2, 0) if framing == "same" else framing,
        "window": "hamming",
        "pad": draw.choice([0, 0, 5]),
        "pad_mode": draw.choice(["constant", "reflect"]),
        "drop_last": draw.random() < 0.2,
        "input_gain": draw.choice([1.0, 3.0]),
        "spectrum_norm": draw.choice([None, "window"]),
    }


# Values


@pytest.mark.parametrize("backend", ["numba", "portable"])
def test_both_layers_equal_torchs_with_their_gradients(backend):
    stft, istft = pair(n_fft=64, win_length=48, hop_length=12, window="sqrt_hann", pad_mode="reflect", backend=backend)
    sizes = {"n_fft": 64, "win_length": 48, "hop_length": 12, "window": torch.hann_window(48).double().sqrt()}
    wave, wide = noise(2, 500).requires_grad_(), noise(2, 500).double().requires_grad_()
    ours, theirs = stft(wave), torch.stft(wide, **sizes, return_complex=True)
    assert stft.explain_backend(wave).backend == istft.explain_backend(ours).backend == backend
    assert ours.stride() == theirs.stride()
    assert_close(ours, theirs.cfloat())
    ours, theirs = istft(masked(ours)), torch.istft(masked(theirs), **sizes)
    assert_close(ours, theirs.float())
    ours.square().sum().backward()
    theirs.square().sum().backward()
    assert_close(wave.grad, wide.grad.float())


@pytest.mark.parametrize("seed", range(28))
def test_every_framing_is_undone(seed):
    stft, istft = pair(**random_options(seed))
    wave = noise(2, 150 + seed, dtype=torch.float64)
    spectrum, plan = stft(wave), stft.plan
    covered = slice(max(-plan.lead, 0), (spectrum.shape[-1] - 1) * plan.hop - plan.lead + plan.win)
    expected = torch.zeros_like(wave)
    expected[:, covered] = wave[:, covered]
    assert_close(istft(spectrum, length=wave.shape[-1]), expected, 1e-11)


@pytest.mark.parametrize("backend", ["numba", "portable"])
@pytest.mark.parametrize(("framing", "lead"), [("center", 32), ("causal", 48), ((24, 0), 24)])
def test_a_masked_spectrum_is_divided_by_the_summed_squared_windows(framing, lead, backend):
    stft, istft = pair(**SMALL, framing=framing, window="hamming", backend=backend)
    spectrum = masked(stft(noise(400)))
    window = torch.hamming_window(64, dtype=torch.float64).numpy()
    assert_close(istft(spectrum, length=400), by_hand(spectrum, window, 16, lead, 400).float())


def test_a_window_that_starts_at_zero_loses_only_that_sample():
    stft, istft = pair(n_fft=1024, hop_length=256, center=False)
    wave = noise(4096, dtype=torch.float64)
    restored = istft(stft(wave))
    assert restored[0] == 0
    assert_close(restored[1:], wave[1:], 1e-8)
    spectrum = masked(stft(wave))
    torch.testing.assert_close(istft(spectrum), by_hand(spectrum, hann(1024), 256, 0, 4096))


def test_samples_in_no_frame_are_zeros():
    stft, istft = pair(n_fft=512, hop_length=320)
    spectrum = masked(stft(noise(150079, dtype=torch.float64)))
    restored = istft(spectrum, length=150079)
    torch.testing.assert_close(restored, by_hand(spectrum, hann(512), 320, 256, 150079))
    assert restored[-64] != 0
    assert not restored[-63:].any()
    assert istft(spectrum).shape == (149760,)


@pytest.mark.parametrize(
    ("win", "hop", "framing", "samples"),
    [(1024, 256, (384, 0), 25600), (1024, 256, "center", 25344), (64, 17, (23, 0), 1700), (64, 64, (0, 0), 6400)],
)
def test_the_default_length_and_no_shift_in_time(win, hop, framing, samples):
    stft, istft = pair(n_fft=win, hop_length=hop, framing=framing, pad_mode="reflect", window="hamming")
    wave = noise(samples, dtype=torch.float64)
    assert stft(wave).shape[-1] == 100
    assert_close(istft(stft(wave)), wave, 1e-11)


@pytest.mark.parametrize("backend", ["numba", "portable"])
def test_the_outer_bins_are_taken_as_real(backend):
    istft, spectrum = ISTFT(**SMALL, backend=backend), noise(3, 33, 20, dtype=torch.complex64)
    cleaned = spectrum.clone()
    cleaned.imag[:, [0, -1]] = 0
    assert torch.equal(istft(spectrum), istft(cleaned))
    assert_close(istft(spectrum)[1], istft(spectrum[1]), 1e-8)


@pytest.mark.parametrize("backend", ["numba", "portable"])
def test_each_item_equals_that_item_alone(backend):
    stft, istft = pair(**SMALL, pad_mode="reflect", backend=backend)
    wave, lengths = noise(4, 2, 300), torch.tensor([300, 171, 5, 0])
    spectrum, counts = stft.forward_with_lengths(wave, lengths)
    spectrum = masked(spectrum)
    for item, count in zip(spectrum, counts):
        item[..., count:] = float("nan")
    batch, sizes = istft.forward_with_lengths(spectrum, lengths, length=300)
    assert torch.equal(sizes, lengths)
    for restored, item, count, length in zip(batch, spectrum, counts, lengths):
        assert_close(restored[:, :length], istft(item[..., :count], length=length))
        assert not restored[:, length:].any()
    shorter, sizes = istft.forward_with_lengths(spectrum, lengths.tolist())
    assert sizes.tolist() == [288, 171, 5, 0]
    assert_close(shorter, batch[..., :288])


def test_other_forms_of_the_spectrum():
    istft, spectrum = ISTFT(**SMALL), noise(2, 33, 9, dtype=torch.complex64)
    assert torch.equal(istft(torch.view_as_real(spectrum)), istft(spectrum))
    assert torch.equal(istft(spectrum.conj()), istft(spectrum.conj().resolve_conj()))
    narrow = torch.view_as_real(spectrum).bfloat16()
    assert torch.equal(istft.half()(narrow), istft(narrow.float()))
    assert istft(spectrum[:0]).shape == (0, 128)
    assert istft(spectrum[..., :0]).shape == (2, 0)
    assert torch.equal(istft(spectrum[..., :0], length=5), torch.zeros(2, 5))


def test_json_and_pickles_keep_both_layers():
    stft, istft = pair(**SMALL, framing=(24, 0), window="sqrt_hann", backend="portable")
    for layer, given in ((stft, noise(200)), (istft, stft(noise(200)))):
        assert not layer.state_dict()
        for copy in (melfront.from_json(melfront.to_json(layer)), pickle.loads(pickle.dumps(layer))):
            assert (type(copy), copy.config, copy.backend) == (type(layer), layer.config, "portable")
            assert torch.equal(copy(given), layer(given))
    assert ISTFT(**stft.config.options()).config == istft.config


# Refusals


@pytest.mark.parametrize(
    "option",
    [{"remove_dc": True}, {"preemphasis": 0.97}, {"dither": 1.0}, {"duration": 1}, {"power": 2}, {"power_offset": 1}],
    ids=lambda option: next(iter(option)),
)
def test_what_cannot_be_undone_is_refused_by_name(option):
    with pytest.raises(ValueError, match=f"cannot undo {next(iter(option))}="):
        ISTFT(16000, **option)


@pytest.mark.parametrize(
    "options", [{"hop_length": 64}, {"hop_length": 65, "window": "hamming"}, {"hop_length": 2, "window": [1, 0] * 32}]
)
def test_a_hop_that_leaves_gaps_is_refused(options):
    with pytest.raises(ValueError, match=r"hop_length=\d+ leaves gaps"):
        ISTFT(n_fft=64, **options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: melfront.MFCC(16000, power=None),
        lambda: melfront.MelSpectrogram(16000, power=None),
        lambda: melfront.LogMel.preset("kaldi", power=None),
        lambda: melfront.preset("whisper", power=None),
        lambda: STFT(16000, power=None, power_offset=1e-9),
    ],
)
def test_what_needs_a_power_refuses_none(build):
    with pytest.raises(ValueError, match="power=None"):
        build()


def test_mistaken_inputs_are_named():
    istft, spectrum = ISTFT(**SMALL), noise(2, 33, 9, dtype=torch.complex64)
    for arguments, error, message in [
        ((spectrum.abs(),), ValueError, "must be complex"),
        ((spectrum.mT,), ValueError, r"\(\.\.\., 33, frames\)"),
        ((spectrum.numpy(),), TypeError, "torch.Tensor"),
        ((spectrum, torch.tensor([1, 2, 3])), ValueError, "lengths has the shape"),
        ((spectrum, torch.tensor([1, -2])), ValueError, "negative"),
        ((spectrum[0], 130), TypeError, "pass length=130"),
        ((spectrum, None, -1), ValueError, "length"),
        ((spectrum, None, torch.tensor([5, 6])), TypeError, "length is one number"),
    ]:
        with pytest.raises(error, match=message):
            istft(*arguments)


def test_a_named_back_end_serves_or_raises():
    for layer, given in zip(pair(**SMALL, backend="numba"), (noise(99).double(), noise(33, 4, dtype=torch.cdouble))):
        with pytest.raises(ValueError, match="numba"):
            layer(given)
        with pytest.raises(ValueError, match="triton"):
            layer.backend = "triton"


# Streams


def streamed(stream, signal, seed):
    draw, pieces, start = random.Random(seed), [], 0
    while start < signal.shape[-1]:
        size = draw.choice([0, 1, 1, 2, 7, 40])
        pieces.append(stream.push(signal[..., start : start + size]))
        start += size
    pieces.append(stream.flush())
    assert len({piece.dtype for piece in pieces}) == 1
    return torch.cat(pieces, -1)


@pytest.mark.parametrize("seed", range(42))
def test_streams_equal_one_call(seed):
    stft, istft = pair(**random_options(seed))
    wave, both = noise(2, [3, 40, 131][seed % 3], dtype=torch.float64), nn.Sequential(stft, istft)
    assert_close(streamed(Stream(stft), wave, seed), stft(wave), 1e-11)
    assert_close(streamed(Stream(both), wave, seed), both(wave), 1e-11)
    spectrum = noise(2, stft.n_fft // 2 + 1, 1 + seed, dtype=torch.complex128)
    assert_close(streamed(Stream(istft), spectrum, seed), istft(spectrum), 1e-11)


@pytest.mark.parametrize("seed", range(14))
def test_the_stated_delay_holds(seed):
    stream = Stream(nn.Sequential(*pair(**random_options(seed))))
    plan = stream.step.stages[0].plan
    returned = np.cumsum([len(stream.push(sample)) for sample in noise(120, 1, dtype=torch.float64)])
    assert np.flatnonzero(returned)[0] + 1 == stream.first_frame_at
    longest_wait = (np.arange(1, 121) - returned)[stream.first_frame_at :].max() + 1
    if plan.lead >= plan.slack:
        assert longest_wait == stream.latency
    assert stream.latency - plan.hop < longest_wait <= stream.latency


def test_a_stream_takes_a_last_axis_of_two_and_may_be_empty():
    istft, spectrum = ISTFT(**SMALL), noise(33, 9, dtype=torch.complex64)
    stream = Stream(istft)
    assert stream.flush().shape == Stream(nn.Sequential(*pair(**SMALL))).flush().shape == (0,)
    pieces = [stream.push(frame) for frame in torch.view_as_real(spectrum).split(1, 1)]
    assert [len(piece) for piece in pieces[:4]] == [0, 0, 16, 16]
    assert_close(torch.cat([*pieces, stream.flush()]), istft(spectrum))


def test_a_scripted_step_equals_one_call():
    both, wave = nn.Sequential(*pair(**SMALL)), noise(2, 300)
    step = torch.jit.script(StreamStep(both))
    state, pieces = step.initial_state(), []
    for index, chunk in enumerate(wave.split(25, 1)):
        piece, state = step(chunk, state, index == 11)
        pieces.append(piece)
    assert_close(torch.cat(pieces, 1), both(wave))


def test_the_denoising_example_equals_its_offline_form_and_removes_noise():
    clean = clip()[:16000]
    hiss = noise(16000) * 10 * clean.std()
    profile = denoise_stream.noise_power(noise(4000, seed=1) * 10 * clean.std())
    result = torch.cat(list(denoise_stream.denoise_chunks((clean + hiss).split(160), profile)))
    assert_close(result, denoise_stream.denoise(clean + hiss, profile))
    assert (result - clean).square().sum() < 0.25 * hiss.square().sum()
