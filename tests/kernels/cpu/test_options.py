"""The kernel's less usual inputs and outputs: a duration, an offset, any framing, no filters, 16-bit samples."""

import math

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

import melfront
from melfront.kernels.cpu import launch, threads
from melfront.kernels.cpu.vector import target_features
from melfront.kernels.ops.features import serves_size
from tests.helpers import clip, max_error, noise, relative_error, run_python, values_and_gradients

PAD_MODES = ["constant", "reflect", "symmetric", "replicate"]


@pytest.fixture(autouse=True)
def used_memory(monkeypatch):
    """Whatever the kernel fails to write stays NaN."""
    monkeypatch.setattr(launch, "on_huge_pages", lambda fresh: fresh.fill_(math.nan))


def assert_close(ours, expected, tolerance=1e-4):
    for pair in zip(ours, expected, strict=True):
        assert relative_error(*pair) < tolerance


def spectrogram(wave, n_fft, hop, power, offset):
    window = torch.hann_window(n_fft, dtype=wave.dtype)
    bins = torch.stft(wave, n_fft, hop, window=window, pad_mode="reflect", return_complex=True)
    return (bins.real**2 + bins.imag**2 + offset) ** (power / 2)


@pytest.mark.parametrize(("power", "offset"), [(2, 0), (1, 0), (2, 0.5), (1, 0.5)])
@pytest.mark.parametrize("n_fft", [32, 400, 2048])
def test_a_spectrogram_is_torchs(n_fft, power, offset):
    hop, wave = n_fft // 4, noise(2, 140 * n_fft + 3)
    stft = melfront.STFT(n_fft=n_fft, pad_mode="reflect", power=power, power_offset=offset, backend="numba")

    class Formula(torch.nn.Module):
        def forward(self, wave, lengths):
            return spectrogram(wave, n_fft, hop, power, offset)

    assert_close(values_and_gradients(stft, wave), values_and_gradients(Formula(), wave.double()))


@pytest.mark.exhaustive
@pytest.mark.parametrize("n_fft", list(filter(serves_size, range(64))))
def test_every_small_size(n_fft):
    mfcc, wave = melfront.MFCC(8000, 3, 5, n_fft, n_fft, n_fft // 4), noise(2, 5000)
    assert mfcc.explain_backend(wave).backend == "numba"
    assert_close(values_and_gradients(mfcc, wave), values_and_gradients(mfcc, wave.double()))


@pytest.mark.parametrize("power", [1, 2])
def test_a_filter_matrix_of_any_sign_over_an_offset(power):
    matrix, wave = torch.randn(7, 257), noise(2, 9000)
    options = {"n_fft": 512, "win_length": 512, "pad_mode": "reflect", "power": power, "power_offset": 0.1}
    mel = melfront.MelSpectrogram(16000, filters=matrix, backend="numba", **options)
    assert relative_error(mel(wave), matrix.double() @ spectrogram(wave.double(), 512, 160, power, 0.1)) < 1e-5


DURATION_CASES = [
    ("STFT", {"pad_mode": "reflect"}),
    ("STFT", {"preemphasis": 0.9, "power": 1, "power_offset": 1e-3}),
    ("LogMel", {"top_db": 40, "pad_mode": "reflect", "drop_last": True}),
    ("LogMel", {"preemphasis": 0.9, "pad_mode": "symmetric", "learnable": True, "f_min": 10}),
    ("LogMel", {"power": 1, "power_offset": 1e-3, "learnable": True, "f_min": 10}),
    ("MFCC", {"top_db": 40, "preemphasis": 0.5}),
    ("MFCC", {"remove_dc": True, "energy": "raw", "pad_mode": "replicate", "framing": (-30, 500)}),
]


@pytest.mark.parametrize("with_lengths", [True, False])
@pytest.mark.parametrize(("kind", "options"), DURATION_CASES)
def test_a_duration_is_padding_by_hand(kind, options, with_lengths):
    """Four chunks, so that some are wholly silent, and items that end on, near and far from the duration's end."""
    size, options = 44000, {"n_fft": 64, "hop_length": 40, **options}
    ours = getattr(melfront, kind)(8000, duration=size / 8000, backend="numba", **options)
    plain = getattr(melfront, kind)(8000, backend="portable", **options)
    with torch.no_grad():  # off the kinks, where a corner sits on a bin
        for parameter in ours.parameters():
            parameter.normal_(std=0.05)
    plain.load_state_dict(ours.state_dict())
    lengths = torch.tensor([size + 99, size, size - 1, size - 20, size - 700, 256 * 40, 3001, 1, 0])
    wave = noise(len(lengths), size + 99) if with_lengths else noise(2, 9001)
    lengths = lengths if with_lengths else None

    class ByHand(torch.nn.Sequential):
        def forward(self, wave, lengths):
            if lengths is not None:
                wave = wave * (torch.arange(wave.shape[1]) < lengths[:, None])
            return self[0](torch.nn.functional.pad(wave, [0, size - wave.shape[1]]))

    expected = values_and_gradients(ByHand(plain), wave.double(), lengths)
    found = values_and_gradients(ours, wave, lengths)
    assert_close(found[::2], expected[::2])
    for item, (grad, expected_grad) in enumerate(zip(found[1], expected[1])):
        assert max_error(grad, expected_grad) <= 1e-3 * float(expected_grad.abs().max()), item


def test_a_duration_over_no_samples_is_silence():
    wave = torch.zeros(2, 0, requires_grad=True)
    features = melfront.LogMel(16000, duration=0.5, preemphasis=0.9, backend="numba")(wave)
    assert max_error(features, torch.full((2, features.shape[1], 51), -100.0)) < 1e-4
    assert torch.autograd.grad(features.sum(), wave)[0].shape == (2, 0)


@settings(max_examples=60)
@given(
    lead=st.integers(-3000, 3000),
    slack=st.integers(-3000, 3000),
    hop=st.sampled_from([1, 7, 16, 90]),
    samples=st.integers(1, 12000),
    duration=st.none() | st.integers(1, 12000),
    pad_mode=st.sampled_from(PAD_MODES),
    preemphasis=st.sampled_from([0, 0.5]),
)
@example(lead=131072, slack=131072, hop=90, samples=12000, duration=None, pad_mode="reflect", preemphasis=0)
@example(lead=-131072, slack=131072, hop=90, samples=12000, duration=9000, pad_mode="symmetric", preemphasis=0.5)
@example(lead=-900, slack=900, hop=1, samples=12000, duration=None, pad_mode="reflect", preemphasis=0)
def test_any_lead_and_slack(lead, slack, hop, samples, duration, pad_mode, preemphasis):
    options = {"framing": (lead, slack), "duration": duration and duration / 8000, "preemphasis": preemphasis}
    stft = melfront.STFT(8000, n_fft=32, hop_length=hop, pad_mode=pad_mode, **options)
    torch.manual_seed(samples)
    wave, lengths = noise(3, samples), torch.tensor([samples, samples // 3, 0])
    assert stft.explain_backend(wave).backend == "numba"
    assert_close(values_and_gradients(stft, wave, lengths), values_and_gradients(stft, wave.double(), lengths))


@pytest.mark.parametrize("options", [{}, {"preemphasis": 0.97, "pad_mode": "reflect"}, {"top_db": 30, "duration": 2}])
def test_sixteen_bit_samples_are_read_as_they_lie(options, monkeypatch):
    mfcc, seen, forward = melfront.MFCC(16000, learnable=True, **options), [], launch.forward
    monkeypatch.setattr(launch, "forward", lambda given, key: seen.append(given.wave.data_ptr()) or forward(given, key))
    pcm = torch.randint(-32768, 32768, (3, 20001), dtype=torch.int16)[:, 1:]  # rows that are neither aligned nor packed
    results = []
    for wave in (pcm, pcm / 32768):
        features = mfcc(wave, torch.tensor([20000, 7001, 3]))
        results.append((features, *torch.autograd.grad(features.square().sum(), [*mfcc.parameters()])))
    assert seen[0] == pcm.data_ptr()
    assert all(map(torch.equal, *results))


def test_quiet_bands_are_refined_unless_that_is_declined():
    tone, loud = torch.sin(0.1 * torch.arange(8000.0).double()).float(), clip() + noise(len(clip()))
    refined, quick = melfront.MFCC(16000), melfront.MFCC(16000, refine_quiet_bands=False)
    assert max_error(refined(tone), refined(tone.double())) < 2e-3 < max_error(quick(tone), quick(tone.double())) < 1
    assert torch.equal(quick(loud), refined(loud))


@pytest.mark.parametrize(("seconds", "expected"), [(1, 1), (10, 2)])
def test_plain_threads_start_only_for_work_that_repays_them(seconds, expected, set_threads, monkeypatch):
    mfcc, wave, counts, run = melfront.MFCC(16000), noise(8, 16000 * seconds), [], threads.run
    set_threads(1)
    alone = mfcc(wave)
    monkeypatch.setattr(threads, "_openmp_parallel", lambda: None)
    monkeypatch.setattr(threads, "run", lambda worker, job, count: counts.append(count) or run(worker, job, count))
    set_threads(2)
    assert torch.equal(mfcc(wave), alone)
    assert counts == [expected]


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "features"), [("generic", ""), ("haswell", "+avx512f,-avx512f,+avx,+avx2,+fma")])
def test_with_four_and_sixteen_lanes(name, features):
    if features and "+avx2" not in target_features():
        pytest.skip("this CPU has no AVX2")
    run_python("-m", "pytest", __file__, "-k", "not lanes", NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features)
