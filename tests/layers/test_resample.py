"""Resample and SpeedPerturb, against torchaudio and against the sum that defines them."""

import itertools
import math
import random
import tracemalloc

import pytest
import torch
from torchaudio import functional, transforms

import melfront
from tests.helpers import clip, max_error, noise

KAISER = {"resampling_method": "sinc_interp_kaiser"}
CASES = [
    (48000, 16000, {}),
    (44100, 16000, {}),
    (8000, 16000, {}),
    (16000, 22050, {"lowpass_filter_width": 1, "rolloff": 1.0}),
    (16000, 16000, {}),
    (44100, 48000, KAISER),
    (22050, 8000, KAISER | {"lowpass_filter_width": 64, "rolloff": 0.9475937167399596, "beta": 8.5}),
]
EACH_CASE = pytest.mark.parametrize(("source", "target", "options"), CASES)


def by_the_formula(wave, source, target, outputs):
    """The default filter's outputs at these places, each summed over all the inputs in float64."""
    base = 0.99 * min(source, target)
    t = base * (torch.arange(len(wave)) * target - outputs[:, None] * source).double() / (source * target)
    return (base / source * t.sinc() * (math.pi * t / 12).cos() ** 2 * (t.abs() < 6)) @ wave.double()


def with_junk(wave, lengths):
    return wave.masked_fill(torch.arange(wave.shape[-1]) >= lengths[:, None], math.nan)


@EACH_CASE
def test_torchaudios_values_and_gradients(source, target, options, backend):
    wave = torch.stack([clip()[8000:28001], noise(20001)]).requires_grad_()
    ours = melfront.Resample(source, target, **options, backend=backend)(wave)
    assert max_error(ours, transforms.Resample(source, target, **options)(wave)) < 1e-5
    exact, weights = functional.resample(wave.double(), source, target, **options), noise(*ours.shape)
    assert max_error(ours, exact) < 1e-6
    assert max_error(*(torch.autograd.grad(y, wave, weights.to(y))[0] for y in (ours, exact))) < 1e-6


def test_torchaudios_positional_arguments():
    arguments, wave = (3, 2, "sinc_interp_kaiser", 8, 0.9, 7.0), noise(500)
    assert max_error(melfront.Resample(*arguments)(wave), transforms.Resample(*arguments)(wave)) < 1e-6


def test_rates_with_no_common_divisor_need_little_memory(backend):
    tracemalloc.start()
    layer = melfront.Resample(16001, 16000, backend=backend)
    tables = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    wave, places = noise(40000), torch.randint(39998, (100,))
    with torch.profiler.profile(profile_memory=True) as profile:
        result = layer(wave)
    allocated = sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())
    assert tables + sum(buffer.nbytes for buffer in layer.buffers()) + allocated < 50e6
    assert result.shape == (39998,)
    assert max_error(result[places], by_the_formula(wave, 16001, 16000, places)) < 1e-6


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: melfront.Resample(1_535_999, 1_536_000), "table of .* weights"),
        (lambda: melfront.Resample(48000, 1), "filter of .* taps"),
        (lambda: melfront.Resample(44100.5, 16000), "orig_freq"),
        (lambda: melfront.Resample(44100, 0), "new_freq"),
        (lambda: melfront.Resample(2, 1, "kaiser"), "sinc_interp_kaiser"),
        (lambda: melfront.SpeedPerturb([0.9, 0.90005]), "round it"),
        (lambda: melfront.SpeedPerturb([0.0]), "from 0.1 to 10"),
        (lambda: melfront.SpeedPerturb([]), "factors"),
        (lambda: melfront.SpeedPerturb(16000), "factors"),
    ],
)
def test_refusals(build, complaint):
    with pytest.raises(ValueError, match=complaint):
        build()


@pytest.mark.parametrize(
    ("samples", "source", "target", "expected"),
    [(12499, 12499, 15001, 15001), (43779, 43779, 16000, 16000), (180697, 44100, 16000, 65560), (0, 3, 2, 0)],
)
def test_the_length_is_a_ceiling_in_integers(samples, source, target, expected, backend):
    layer, wave, lengths = (
        melfront.Resample(source, target, backend=backend),
        noise(1, samples),
        torch.tensor([samples]),
    )
    result, new_lengths = layer.forward_with_lengths(wave, lengths)
    stream = melfront.Stream(layer)
    streamed = stream.push(wave).shape[-1] + stream.flush().shape[-1]
    assert result.shape[-1] == int(new_lengths) == int(layer.frame_lengths(lengths)) == streamed == expected


@EACH_CASE
def test_an_item_is_as_it_is_alone(source, target, options, backend):
    layer, lengths = melfront.Resample(source, target, **options, backend=backend), torch.tensor([2900, 1, 0, 777])
    wave = with_junk(noise(4, 3000), lengths).requires_grad_()
    result, new_lengths = layer.forward_with_lengths(wave, lengths)
    (grad,) = torch.autograd.grad(result.sum(), wave)
    for row, row_grad, item, length, count in zip(result, grad, wave, lengths, new_lengths):
        assert max_error(row[:count], layer(item[:length])) < 1e-6
        assert not row[count:].any()
        assert not row_grad[length:].any()


def test_channels_and_empty_batches(backend):
    layer, wave = melfront.Resample(3, 2, backend=backend), noise(2, 3, 100)
    result, lengths = layer.forward_with_lengths(wave, torch.tensor([100, 31]))
    assert lengths.tolist() == [67, 21]
    assert max_error(result[1, :, :21], functional.resample(wave[1, :, :31].clone(), 3, 2)) < 1e-6
    assert layer(torch.zeros(0, 100)).shape == (0, 67)


@pytest.mark.parametrize("build", [lambda: melfront.Resample(11, 10), lambda: melfront.SpeedPerturb([1.1])])
def test_sample_types(build, backend):
    layer, pcm = build(), torch.randint(-32768, 32768, (2, 9000), dtype=torch.int16)
    layer.backend = backend
    for wave in (pcm, (pcm / 32768).half(), (pcm / 32768).bfloat16(), pcm.double() / 32768):
        exact = functional.resample(wave.double() / (32768 if wave is pcm else 1), 11, 10)
        with torch.autocast("cpu"):
            result = layer(wave)
        is_double = wave.dtype is torch.float64
        assert result.dtype is (torch.float64 if is_double else torch.float32)
        assert max_error(result, exact) < (1e-13 if is_double else 1e-6)
    assert max_error(layer.half()(pcm), functional.resample(pcm.double() / 32768, 11, 10)) < 1e-6
    assert not layer.state_dict()
    with pytest.raises(TypeError, match="int32"):
        layer(pcm.int())
    with pytest.raises(ValueError, match="the layer is on meta"):
        layer.to("meta")(pcm)


def test_second_derivatives(backend):
    layer, wave = melfront.Resample(3, 2, backend=backend), noise(2, 60).requires_grad_()

    def curvature(resample):
        (grad,) = torch.autograd.grad(resample(wave).pow(3).sum(), wave, create_graph=True)
        return torch.autograd.grad(grad.square().sum(), wave)[0]

    assert max_error(curvature(layer), curvature(lambda x: functional.resample(x.double(), 3, 2))) < 1e-6


@pytest.mark.parametrize(("source", "target"), [(44100, 16000), (48000, 16000), (8000, 16000), (1601, 1600), (1, 1)])
def test_a_stream_gives_what_one_call_does(source, target):
    layer, generator = melfront.Resample(source, target), random.Random(0)
    stream = melfront.Stream(layer)
    for sizes, samples in (([1], 500), ([160], 5000), ([1364], 5000), (generator.choices(range(700), k=40), 9001)):
        stream.push(noise(2, 333))
        stream.reset()
        wave, pieces, start = noise(2, samples), [], 0
        for size in itertools.cycle(sizes):
            pieces.append(stream.push(wave[:, start : start + size]))
            if (start := start + size) >= samples:
                break
        assert max_error(torch.cat([*pieces, last := stream.flush()], -1), layer(wave)) < 1e-6
        assert last.shape[-1] <= 14  # half of the filter: nothing else was held back


def test_a_slowed_tone_is_longer_and_lower(backend):
    tone = torch.sin(2 * math.pi * 1000 / 16000 * torch.arange(16000))
    slowed = melfront.SpeedPerturb([0.9], backend=backend)(tone)
    assert slowed.shape == (17778,)
    assert int(torch.fft.rfft(slowed[:16000]).abs().argmax()) == 900


def test_each_item_has_torchaudios_speed_for_its_own_factor(backend):
    factors, lengths = (0.9, 1.0, 1.1), torch.randint(1000, 2900, (24,))
    wave = with_junk(noise(24, 3000), lengths)
    result, new_lengths = melfront.SpeedPerturb(factors, backend=backend).forward_with_lengths(wave, lengths)
    assert result.shape == (24, 3334)
    drawn = [round(float(ratio), 1) for ratio in lengths / new_lengths]
    assert set(drawn) == set(factors)
    for row, count, item, length, factor in zip(result, new_lengths, wave, lengths, drawn):
        assert max_error(row[:count], transforms.Speed(16000, factor)(item[:length])[0]) < 1e-5
        assert not row[count:].any()


def test_an_items_channels_share_its_speed(backend):
    layer, wave = melfront.SpeedPerturb(backend=backend), noise(20, 1, 300).expand(20, 2, 300)
    result, lengths = layer.forward_with_lengths(wave)
    assert torch.equal(result[:, 0], result[:, 1])
    assert lengths.shape == (20,)
    assert set(lengths.tolist()) == {273, 300, 334}


def test_a_fine_grid_of_factors_is_drawn_evenly_from_tables_that_never_grow():
    layer = melfront.SpeedPerturb(torch.linspace(0.9, 1.1, 21))
    before = [buffer.clone() for buffer in layer.buffers()]
    lengths = torch.cat([layer.forward_with_lengths(torch.zeros(100, 200))[1] for _ in range(42)])
    found, counts = lengths.unique(return_counts=True)
    assert found.tolist() == sorted(-(-20000 // percent) for percent in range(90, 111))
    assert 150 < counts.min() <= counts.max() < 250
    assert all(map(torch.equal, layer.buffers(), before))


def test_evaluation_changes_nothing_and_draws_nothing():
    layer, wave, lengths = melfront.SpeedPerturb().eval(), noise(2, 100), torch.tensor([100, 7])
    state = torch.get_rng_state()
    result, new_lengths = layer.forward_with_lengths(wave, lengths)
    assert torch.equal(result, wave)
    assert new_lengths.tolist() == layer.frame_lengths(lengths).tolist() == [100, 7]
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(RuntimeError, match="forward_with_lengths"):
        layer.train().frame_lengths(lengths)


@EACH_CASE
def test_a_checkpoint_with_torchaudios_filter_loads_strictly(source, target, options):
    state = torch.nn.Sequential(transforms.Resample(source, target, **options)).state_dict()
    result = torch.nn.Sequential(melfront.Resample(source, target, **options)).load_state_dict(state)
    assert not result.unexpected_keys


@pytest.mark.parametrize(("options", "how"), [({"lowpass_filter_width": 8}, "shape"), (KAISER, "values differ")])
def test_a_checkpoint_with_another_filter_is_refused(options, how):
    state = transforms.Resample(44100, 16000, **options).state_dict()
    with pytest.warns(UserWarning, match=how), pytest.raises(RuntimeError, match="kernel"):
        melfront.Resample(44100, 16000).load_state_dict(state)


def test_channels_last_gets_a_warning():
    with pytest.warns(UserWarning, match="transpose"):
        melfront.Resample(48000, 16000)(noise(4000, 2))
