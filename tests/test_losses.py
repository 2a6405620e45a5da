"""SpectralLoss against the published losses, and under `lengths`."""

import numpy as np
import pytest
import torch
from torch import nn

import melfront
from melfront import SpectralLoss
from tests.helpers import best_clip, clip, noise, read, relative_error, shared
from tests.loss_originals import LOSS_ORIGINALS

pytestmark = pytest.mark.filterwarnings("ignore:Empty filters detected")
every_loss = pytest.mark.parametrize("name", LOSS_ORIGINALS)


def pair(rate, length):
    target = torch.stack([best_clip(rate)[rate : rate + length], clip("synthetic", rate)[:length]])
    return 0.9 * target + 0.03 * noise(2, length), target


def value_and_gradient(loss, estimate, *rest):
    estimate = estimate.detach().requires_grad_()
    value = loss(estimate, *rest)
    return value.detach(), torch.autograd.grad(value, estimate)[0]


def recorded_pair(folder):
    return [read(shared(f"reference/models/{folder}/{name}.wav"))[0][None, None] for name in ("a_noisy", "a")]


@every_loss
@pytest.mark.parametrize("length", [10241, *(pytest.param(n, marks=pytest.mark.exhaustive) for n in (10240, 10431))])
def test_value_and_gradient_equal_the_originals(name, length):
    original, rate = LOSS_ORIGINALS[name]
    estimate, target = pair(rate, length)
    expected, slope = value_and_gradient(original, estimate.double(), target.double())
    value, gradient = value_and_gradient(SpectralLoss.preset(name), estimate.double(), target.double())
    assert value.shape == () and relative_error(value, expected) < 1e-6
    assert relative_error(gradient, slope) < 1e-3
    for backend in ("numba", "portable"):
        value, gradient = value_and_gradient(SpectralLoss.preset(name, backend=backend), estimate, target)
        assert relative_error(value, expected) < 1e-5
        # In float32 a difference near 0 can take the other sign, and auraloss's bins are not averaged into bands.
        assert relative_error(gradient, slope) < (5e-3 if name == "auraloss" else 1e-3)


@pytest.mark.parametrize("name", ["dac", "hifigan", "encodec"])
def test_at_another_rate(name):
    estimate, target = pair(16000, 9000)
    expected = LOSS_ORIGINALS[name][0](estimate.double(), target.double(), 16000)
    assert relative_error(SpectralLoss.preset(name, sample_rate=16000)(estimate, target), expected) < 1e-5


def test_dacs_own_output(backend):
    loss, (estimate, target) = SpectralLoss.preset("dac", backend=backend), recorded_pair("dac_loss")
    expected = np.load(shared("reference/models/dac_loss/a.npy")).ravel()
    found = [SpectralLoss(layer)(estimate, target) for layer in loss.layers] + [loss(estimate, target)]
    assert torch.stack(found).tolist() == pytest.approx(expected, rel=1e-5)
    slope = torch.from_numpy(np.load(shared("reference/models/dac_loss/a_grad_first44100.npy")))
    gradient = value_and_gradient(loss, estimate[..., :44100], target[..., :44100])[1]
    assert relative_error(gradient.flatten(), slope.flatten()) < 1e-3


@pytest.mark.parametrize(
    ("name", "folder", "lengths"), [("encodec", "encodec_loss", [None, 71680]), ("auraloss", "auraloss", [None])]
)
def test_the_other_programs_own_output(name, folder, lengths, backend):
    loss, (estimate, target) = SpectralLoss.preset(name, backend=backend), recorded_pair(folder)
    found = [float(loss(estimate[..., :length], target[..., :length])) for length in lengths]
    assert found == pytest.approx(np.load(shared(f"reference/models/{folder}/a.npy")).ravel(), rel=1e-5)


@every_loss
def test_padding_takes_no_part(name, backend):
    loss, (estimate, target) = SpectralLoss.preset(name, backend=backend), pair(24000, 9000)
    expected, slope = value_and_gradient(loss, estimate[:1, :6001], target[:1, :6001])
    for wave in (estimate, target):
        wave[0, 6001:] = wave[1] = torch.nan
    value, gradient = value_and_gradient(loss, estimate, target, torch.tensor([6001, 0]))
    assert relative_error(value, expected) < 1e-5
    assert relative_error(gradient[:1, :6001], slope) < 1e-4
    assert not gradient[0, 6001:].any() and not gradient[1].any()


@pytest.mark.parametrize("layer", [melfront.MFCC(16000), melfront.STFT(16000, power=1), melfront.preset("funasr")])
def test_the_distances_run_over_every_frame_of_the_batch(layer):
    (estimate, target), lengths = (wave.double() for wave in pair(16000, 9000)), [9000, 3000]
    x, y = (torch.cat([layer(row[:n]) for row, n in zip(wave, lengths)], -1) for wave in (estimate, target))
    expected = 2 * (x - y).abs().mean() + 3 * (x - y).square().mean() + 5 * (x - y).norm() / y.norm()
    assert relative_error(SpectralLoss(layer, l1=2, l2=3, convergence=5)(estimate, target, lengths), expected) < 1e-12


def test_what_a_stage_writes_past_an_items_end_takes_no_part():
    layer, (estimate, target) = (
        melfront.Pipeline(melfront.LogMel(16000), nn.Conv1d(40, 4, 5, padding=2)),
        pair(16000, 4000),
    )
    loss, alone = SpectralLoss(layer), (estimate[:1, :1000], target[:1, :1000])
    assert relative_error(loss(estimate[:1], target[:1], [1000]), loss(*alone)) < 1e-4


@every_loss
def test_equal_silent_and_empty_signals_cost_nothing(name):
    for wave in (noise(2, 3000), torch.zeros(2, 3000), torch.zeros(2, 0), torch.zeros(0, 3000), noise(5)):
        value, gradient = value_and_gradient(SpectralLoss.preset(name), wave, wave)
        assert value == 0 and not gradient.any()


@pytest.mark.parametrize("name", ["encodec", "auraloss", pytest.param("dac", marks=pytest.mark.exhaustive)])
def test_channels_autocast_and_script(name):
    loss, (estimate, target) = SpectralLoss.preset(name), (wave.reshape(2, 2, 4000) for wave in pair(24000, 8000))
    lengths = torch.tensor([4000, 2500])
    expected = loss(estimate.flatten(0, 1), target.flatten(0, 1), lengths.repeat_interleave(2))
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(loss(estimate, target, lengths), expected)
    assert relative_error(torch.jit.script(loss)(estimate, target, lengths), expected) < 1e-5
    assert not loss.state_dict()


@every_loss
def test_a_gradient_penalty(name):
    def second_derivative(backend):
        gradient = torch.autograd.grad(SpectralLoss.preset(name, backend=backend)(x, y), x, create_graph=True)[0]
        return torch.autograd.grad(gradient.square().sum(), x)[0]

    x, y = noise(2, 3000).requires_grad_(), noise(2, 3000)
    assert relative_error(second_derivative("auto"), second_derivative("portable")) < 1e-2


def test_a_keyword_changes_a_weight():
    estimate, target = pair(22050, 5000)
    plain = SpectralLoss.preset("hifigan", l1=1)
    assert relative_error(45 * plain(estimate, target), SpectralLoss.preset("hifigan")(estimate, target)) < 1e-6


def after_mel(*stages):
    return melfront.Pipeline(melfront.MelSpectrogram(16000), *stages)


def test_padding_that_the_lengths_do_not_count_stays_out_without_lengths_too():
    estimate, target = noise(2, 4000), noise(2, 4000)
    padded = SpectralLoss(after_mel(melfront.PadFrames(200, fill=3, keep_lengths=True)), convergence=1)
    assert float(padded(estimate, target)) == pytest.approx(
        float(SpectralLoss(after_mel(), convergence=1)(estimate, target))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SpectralLoss.preset("hifi-gan"), "Did you mean 'hifigan'"),
        (lambda: SpectralLoss.preset("dac", sr=16000), "sample_rate"),
        (lambda: SpectralLoss.preset("dac")(noise(2, 4000), noise(2, 1, 4000)), r"\[2, 4000\] but the target \[2, 1"),
        (lambda: SpectralLoss.preset("bigvgan"), "BigVGAN-v2's is 'dac'"),
        (lambda: melfront.preset("dac"), r"SpectralLoss.preset\('dac'\)"),
        (lambda: SpectralLoss("dac"), r"SpectralLoss.preset\('dac'\)"),
        (lambda: SpectralLoss(16000), "not int"),
        (lambda: SpectralLoss([melfront.LogMel(16000), melfront.StackFrames(2)]), "not StackFrames"),
        (lambda: SpectralLoss([melfront.LogMel(16000), melfront.LogMel(8000)]), "sample rates"),
        (lambda: SpectralLoss(melfront.Pipeline(melfront.MelSpectrogram(8000), melfront.CMVN()), log_l1=1), "negative"),
        (lambda: SpectralLoss([]), "empty"),
        (lambda: SpectralLoss(nn.Sequential(melfront.LogMel(16000), melfront.StackFrames(2))), "not Sequential"),
        (lambda: SpectralLoss(melfront.LogMel(16000), log_l1=1), "logarithms already"),
        (lambda: SpectralLoss(melfront.STFT(16000), l1=0), "every weight is 0"),
        (lambda: SpectralLoss(melfront.STFT(16000), log_l1=1, offset=0), "floor or an offset"),
        (lambda: SpectralLoss(after_mel(melfront.LogCompression()), log_l1=1), "LogCompression gives negative"),
        (lambda: SpectralLoss(after_mel(melfront.DCT()), log_l2=1), "DCT gives negative"),
        (lambda: SpectralLoss(after_mel(melfront.PadFrames(9, fill=-1)), log_l1=1), "PadFrames gives negative"),
        (lambda: SpectralLoss(after_mel(melfront.Deltas(), melfront.PCEN())), "PCEN would give NaN"),
        (lambda: SpectralLoss(melfront.MelSpectrogram(16000, n_fft=2, filters=[[1, -1]]), log_l1=1), "negative"),
        (lambda: SpectralLoss(after_mel(torch.nn.LogSigmoid()), log_l1=1)(noise(800), noise(800)), "no logarithm"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
