"""Deltas, CMVN and PCEN."""

import librosa
import numpy as np
import pytest
import torch
import torchaudio

import melfront
from tests.helpers import clip, max_error


def test_htk_deltas_repeat_the_ends_at_each_order():
    features = torch.randn(3, 40).double()
    first = torchaudio.functional.compute_deltas(features, 7)
    expected = torch.cat([features, first, torchaudio.functional.compute_deltas(first, 7)])
    assert max_error(melfront.Deltas(window=3)(features), expected) < 1e-12


def test_kaldi_deltas_filter_the_input_once():
    row, slope = np.random.default_rng(0).standard_normal(30), np.arange(-2, 3) / 10
    expected = [
        np.correlate(np.pad(row, len(taps) // 2, "edge"), taps) for taps in ([1], slope, np.convolve(slope, slope))
    ]
    assert max_error(melfront.Deltas(style="kaldi")(torch.from_numpy(row)[None]), np.array(expected)) < 1e-12


def test_cmvn_standardises_each_row():
    features = 5 * torch.randn(2, 4, 50) - 300
    features[0, 0] = -632.4555
    expected = (
        (features.double() - features.double().mean(-1, True)) / features.double().std(-1, False, True)
    ).nan_to_num(0)
    assert max_error(melfront.CMVN()(features), expected) < 1e-5
    partly = melfront.CMVN(variance=False, rows=3)(features)
    assert partly[:, :3].mean(-1).abs().max() < 1e-5
    assert torch.equal(partly[:, 3], features[:, 3])


@pytest.mark.parametrize("frames", [7, 90])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("variance", [False, True])
def test_sliding_cmvn_equals_kaldis(variance, center, frames):
    features = torch.randn(4, frames).double()
    expected = torchaudio.functional.sliding_window_cmn(features.t(), 31, 10, center, variance).t()
    assert (
        max_error(melfront.CMVN(window=31, min_window=10, center=center, variance=variance)(features), expected) < 1e-9
    )


@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize(
    ("eps_mode", "divisor"),
    [
        ("floor", lambda v: np.sqrt(np.maximum(v, 0.1))),
        ("variance", lambda v: np.sqrt(v + 0.1)),
        ("std", lambda v: np.sqrt(v) + 0.1),
    ],
)
def test_cmvn_divisors(eps_mode, divisor, unbiased):
    values = (torch.randn(3, 9) * torch.tensor([[0.1], [1], [5]])).double().numpy()
    expected = (values - values.mean(1, keepdims=True)) / divisor(values.var(1, ddof=int(unbiased), keepdims=True))
    for scope in ({}, {"window": 9, "center": True}):
        layer = melfront.CMVN(unbiased=unbiased, eps=0.1, eps_mode=eps_mode, **scope)
        assert max_error(layer(torch.from_numpy(values)), expected) < 1e-12
        assert max_error(layer(torch.from_numpy(values).float()), expected) < 1e-6
        for flat in (torch.full((2, 1), -7.3, requires_grad=True), torch.full((2, 9), -7.3, requires_grad=True)):
            assert not layer(flat).any()
            assert torch.autograd.grad(layer(flat)[0, 0], flat)[0].isfinite().all()


def test_cmvn_takes_one_number_for_all_rows():
    features = torch.randn(2, 3, 5)
    assert max_error(melfront.CMVN(mean=-4.0, std=torch.tensor(2))(features), (features + 4) / 2) < 1e-6
    assert max_error(melfront.CMVN(mean=0, std=[1, 2, 4])(features), features / torch.tensor([[1], [2], [4]])) < 1e-6
    with pytest.raises(ValueError, match="same length"):
        melfront.CMVN(mean=[0, 0], std=[1, 2, 4])


@pytest.mark.parametrize(
    "options",
    [{}, {"window": 300}, {"window": 300, "center": True}, {"window": 20, "min_window": 50}, {"window": 1}],
    ids=str,
)
def test_cmvn_without_float64(options, monkeypatch):
    wave = torch.cat([clip(), torch.zeros(64000), clip()])
    features = melfront.MFCC(16000)(torch.stack([wave, wave.roll(30000), 0 * wave]))
    layer, counts = melfront.CMVN(**options), torch.tensor([1001, 613, 1001])
    features[1, 0, 500] = float("nan")
    expected = layer(features.double(), counts)
    monkeypatch.setattr(torch.Tensor, "is_mps", True)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)  # or the kernel would serve
    monkeypatch.setattr(torch.Tensor, "double", None)
    result = layer(features.requires_grad_(), counts)
    monkeypatch.undo()
    assert torch.equal(result.isnan(), expected.isnan())
    assert max_error(result.nan_to_num(), expected.nan_to_num()) < 1e-3
    assert not result[2].any()
    assert torch.autograd.grad(result[::2].square().sum(), features)[0][::2].isfinite().all()


def test_sliding_cmvn_recovers_after_a_nan():
    features = torch.randn(1, 50)
    features[0, 20] = float("nan")
    assert melfront.CMVN(window=5, min_window=1)(features).isnan().nonzero()[:, 1].tolist() == list(range(20, 26))


def test_cmvn_from_statistics():
    layer = melfront.CMVN.from_statistics([[10, 40, 10], [50, 250, 0]])  # means 1 and 4, deviations 2 and 3
    assert max_error(layer(torch.tensor([[3.0], [-2.0]])), torch.tensor([[1.0], [-2.0]])) < 1e-6


@pytest.mark.parametrize(
    "options",
    [{}, {"gain": 0.8, "bias": 10, "power": 0.25, "time_constant": 0.06}, {"power": 0}, {"bias": 0}, {"b": 1}],
)
def test_pcen_equals_librosa(options):
    mel = melfront.MelSpectrogram(16000)(clip().double())
    expected = librosa.pcen(mel.numpy() * 2**31, sr=16000, hop_length=160, **options)
    layer = melfront.PCEN(16000, 160, input_gain=2**31, **options)
    assert max_error(layer(mel), expected) < 1e-9
    assert max_error(layer(mel.float()), expected) < 1e-4


def test_learnable_pcen_starts_fixed_and_survives_large_steps():
    mel = melfront.MelSpectrogram(16000)(torch.cat([clip(), torch.zeros(16000)])).requires_grad_()
    pcen = melfront.PCEN(learnable=True, n_mels=40)
    assert max_error(pcen(mel), melfront.PCEN()(mel)) < 1e-5
    optimiser = torch.optim.Adam(pcen.parameters(), lr=100)
    for step in range(12):
        optimiser.zero_grad()
        result = pcen(mel)
        (result.mean() * (-1) ** (step // 3)).backward()
        optimiser.step()
        assert all(values.isfinite().all() for values in (result, pcen.offsets, mel.grad))
    assert pcen.offsets.abs().min() > 0


@pytest.mark.parametrize(
    "stage",
    [
        melfront.Deltas(),
        melfront.Deltas(3, style="kaldi"),
        melfront.CMVN(),
        melfront.CMVN(window=9, center=True),
        melfront.PCEN(),
    ],
    ids=repr,
)
def test_each_stage_sees_the_items_own_end(stage):
    features, counts = torch.rand(4, 3, 30), torch.tensor([30, 17, 1, 0])
    for item, count in zip(features, counts):
        item[:, count:] = float("nan")
    result = stage(features.requires_grad_(), counts)
    for item, given, count in zip(result, features, counts):
        assert max_error(item[:, :count], stage(given[:, :count])) < 1e-5
        assert not item[:, count:].any()
    assert torch.autograd.grad(result.square().sum(), features)[0].isfinite().all()


@pytest.mark.parametrize(
    "stage",
    [melfront.CMVN(), melfront.Deltas(), melfront.PCEN(), melfront.StackFrames(2), melfront.PadFrames(multiple=2)],
    ids=repr,
)
def test_no_option_can_be_changed_afterwards(stage):
    for name in stage.config.options():
        with pytest.raises(AttributeError, match=f"{name} cannot be changed"):
            setattr(stage, name, 7)
