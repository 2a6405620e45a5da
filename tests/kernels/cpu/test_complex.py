"""The complex spectrum and its inverse: against torch.stft, torch.istft and a float64 formula."""

import math
import random

import numpy as np
import pytest
import torch

import melfront
from melfront.kernels.cpu import complex_spectrum, inverse_spectrum, schedule
from melfront.kernels.ops.complex_spectrum import COMPLEX_SPECTRUM, SpectrumInputs, SpectrumPlan
from melfront.kernels.ops.inverse_spectrum import INVERSE_SPECTRUM, InverseInputs
from melfront.portable.synthesis import sample_count
from tests.helpers import max_error, noise, relative_error, run_python

BACKENDS = ["numba", "portable"]
FRAMINGS = ["center", "valid", "snip", "midpoint", "cover", "causal"]
# The seed chooses the size. Each size has passes of its own to compile, so the default tests keep to three.
SIZES = [64, 551, 512] * 8 + [16, 17, 18, 27, 34, 400, 441, 882, 1102, 2048, 2431, 4096]
SEEDS = [pytest.param(seed, marks=[pytest.mark.exhaustive] * (seed >= 24)) for seed in range(len(SIZES))]


@pytest.fixture(autouse=True)
def used_memory(monkeypatch):
    """Whatever the kernels fail to write stays NaN."""
    for module in (complex_spectrum, inverse_spectrum):
        monkeypatch.setattr(module, "on_huge_pages", lambda fresh: fresh.fill_(math.nan))


def plan_and_window(stft, dtype=torch.float32):
    return SpectrumPlan(stft.plan, stft.config.window_inset()), torch.from_numpy(stft.config.taper()).to(dtype)


def transform(stft, wave, lengths=None):
    """(batch, samples) -> (batch, bins, frames), by the kernel."""
    plan, window = plan_and_window(stft)
    return torch.view_as_complex(COMPLEX_SPECTRUM("numba", SpectrumInputs(wave, lengths, window), plan)).mT


def invert(stft, spectrum, lengths=None, length=None, backend="numba"):
    """(batch, bins, frames) -> (batch, samples)"""
    parts = torch.view_as_real(spectrum.transpose(1, 2))
    plan, window = plan_and_window(stft, parts.dtype)
    extent = torch.empty(0, sample_count(parts.shape[1], plan.frames) if length is None else length)
    return INVERSE_SPECTRUM(backend, InverseInputs(parts, lengths, window, extent), plan)


def inverse_by_hand(stft, spectrum, length):
    """One item, (bins, frames), frame by frame in float64."""
    (lead, _), inset, window = stft.config.geometry(), stft.config.window_inset(), stft.config.taper()
    total, overlap = np.zeros(length), np.zeros(length)
    for index, bins in enumerate(spectrum.numpy().astype(complex).T):
        places = index * stft.hop_length - lead + np.arange(len(window))
        inside = (places >= 0) & (places < length)
        total[places[inside]] += (np.fft.irfft(bins, stft.n_fft)[inset:][: len(window)] * window)[inside]
        overlap[places[inside]] += window[inside] ** 2
    return torch.from_numpy(np.divide(total, overlap, out=np.zeros(length), where=overlap > 0))


def with_gradient(function, x):
    """The result as real numbers, and the gradient of `x` under a fixed random loss."""
    x = x.detach().requires_grad_()
    y = function(x)
    y = torch.view_as_real(y) if y.is_complex() else y
    (grad,) = torch.autograd.grad(y, x, torch.randn(y.shape, generator=torch.Generator().manual_seed(1)).to(y))
    return y, torch.view_as_real(grad) if grad.is_complex() else grad


def assert_close(ours, expected):
    for pair in zip(ours, expected, strict=True):
        assert relative_error(*pair) < 1e-5


def random_case(seed):
    """Options, and lengths that reach from nothing to several chunks."""
    draw, n_fft = random.Random(seed), SIZES[seed]
    win = draw.choice([n_fft, draw.randint(n_fft // 2, n_fft)]) if n_fft <= 64 else n_fft
    hop = draw.randint(1, win) if n_fft <= 64 else n_fft // 4
    own_framing = draw.randint(-n_fft, 2 * n_fft), draw.randint(-n_fft, 2 * n_fft)
    options = {
        "n_fft": n_fft,
        "win_length": win,
        "hop_length": hop,
        "window": "hamming",
        "framing": draw.choice([*FRAMINGS, own_framing]),
        "drop_last": draw.random() < 0.2,
        "pad": draw.choice([0, 0, 5]),
        "pad_mode": draw.choice(["constant", "reflect", "symmetric", "replicate"]),
        "input_gain": draw.choice([1, 32768]),
    }
    samples = 2 * n_fft + hop * draw.choice([9, 40, 900]) + draw.randrange(hop)
    return draw, options, torch.tensor([samples, draw.randint(1, samples), draw.randint(1, n_fft), 0])


@pytest.mark.parametrize(
    ("n_fft", "win", "center"), [(512, 512, True), (551, 551, True), (64, 41, True), (64, 41, False)]
)
def test_the_spectrum_is_torchs_in_phase_and_layout(n_fft, win, center):
    stft = melfront.STFT(n_fft=n_fft, win_length=win, center=center, pad_mode="reflect")
    wave, window = noise(2, 9001), torch.hann_window(win, dtype=torch.float64)

    def torchs(x):
        return torch.stft(x, n_fft, win // 4, win, window, center, return_complex=True)

    assert_close(with_gradient(lambda x: transform(stft, x), wave), with_gradient(torchs, wave.double()))
    ours, expected = transform(stft, wave), torchs(wave.double())
    assert ours.stride() == expected.stride()
    assert max_error(ours[:, 0].angle(), expected[:, 0].real.lt(0) * math.pi) < 1e-6


@pytest.mark.parametrize("seed", SEEDS)
def test_the_spectrum_with_random_options(seed):
    draw, options, lengths = random_case(seed)
    samples = int(lengths[0])
    options |= {
        "preemphasis": draw.choice([0, 0.5]),
        "duration": draw.choice([None, None, samples / 9000, samples / 4000]),
    }
    if options["n_fft"] <= 64:
        options |= {"preemphasis_scope": draw.choice(["signal", "frame"]), "remove_dc": draw.random() < 0.3}
    stft, wave = melfront.STFT(8000, **options), noise(len(lengths), samples)
    wave[torch.arange(samples) >= lengths[:, None]] = math.nan
    ours = with_gradient(lambda x: transform(stft, x, lengths), wave)
    assert_close(ours, with_gradient(lambda x: stft.complex(x, lengths), wave.double()))


def test_the_layer_uses_the_kernel_unless_told_not_to(monkeypatch):
    calls, forward, wave = [], complex_spectrum.forward, noise(900)
    monkeypatch.setattr(complex_spectrum, "forward", lambda *given: calls.append(1) or forward(*given))
    melfront.STFT(n_fft=64, backend="portable").complex(wave)
    assert melfront.STFT(n_fft=64, backend="numba").complex(wave.double()).dtype is torch.complex128
    assert not calls
    melfront.STFT(n_fft=64).complex(wave)
    assert calls


def test_the_layers_spectrum_is_an_ordinary_tensor():
    """It has leading axes, and takes edits in place, conjugated or repeated gradients, and second derivatives."""
    stft, wave = melfront.STFT(n_fft=64), noise(2, 3, 500)

    def curvature(x):
        (slope,) = torch.autograd.grad(stft.complex(x).abs().pow(4).sum(), x, create_graph=True)
        return slope

    uses = (lambda x: stft.complex(x).mul_(2j), lambda x: stft.complex(x).conj().imag, lambda x: stft.complex(x).sum())
    for use in (*uses, curvature):
        assert_close(with_gradient(use, wave), with_gradient(use, wave.double()))
    assert max_error(*(torch.view_as_real(f(wave)) for f in (torch.func.vmap(stft.complex), stft.complex))) < 1e-5


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("shape", "n_frames"), [((0, 500), 28), ((2, 0), 0), ((2, 63), 0)])
def test_nothing_to_transform(shape, n_frames, backend):
    spectrum, grad = with_gradient(melfront.STFT(n_fft=64, center=False, backend=backend).complex, noise(*shape))
    assert spectrum.shape == (shape[0], 33, n_frames, 2) and grad.shape == shape and not grad.any()


def test_sixteen_bit_samples():
    stft, pcm = melfront.STFT(n_fft=64), torch.randint(-32768, 32768, (2, 900), dtype=torch.int16)
    assert torch.equal(transform(stft, pcm), transform(stft, pcm / 32768))


@pytest.mark.parametrize("n_fft", [16, 17, 27, 64, 400, 551, 1102, 2048, 2431, 6250])
def test_every_value_of_the_fft_is_one_bin_or_a_mirror_image(n_fft):
    places, _, mirror_images = schedule.complex_bins(n_fft, 8, 0)
    first = schedule.radices(n_fft)[0]
    assert len({*places, *mirror_images}) == len(places) + len(mirror_images) == (first // 2 + 1) * n_fft // first


@pytest.mark.parametrize("seed", SEEDS)
def test_the_inverse_of_any_spectrum_with_random_options(seed):
    """No signal has this spectrum, and its lowest and highest bins have imaginary parts."""
    draw, options, lengths = random_case(seed)
    stft = melfront.STFT(**options)
    counts, length = stft.frame_lengths(lengths), int(lengths[0]) + draw.choice([0, 0, -17, 700])
    shape = len(lengths), stft.n_fft // 2 + 1, int(counts.max()) + draw.choice([0, 3])
    spectrum = torch.randn(shape, dtype=torch.complex64)
    spectrum = spectrum.mT.contiguous().mT if seed % 2 else spectrum
    for item, count in zip(spectrum, counts):
        item[:, count:] = math.nan
    ours = with_gradient(lambda z: invert(stft, z, lengths, length), spectrum)
    assert_close(ours, with_gradient(lambda z: invert(stft, z, lengths, length, "portable"), spectrum.cdouble()))
    for wave, item, count, size in zip(ours[0], spectrum, counts, lengths.clamp(max=length).tolist()):
        assert relative_error(wave[:size], inverse_by_hand(stft, item[:, :count], size)) < 1e-5
        assert not wave[size:].any()
        assert torch.equal(wave[:size], invert(stft, item[None, :, :count], length=size)[0])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("n_fft", "win"), [(512, 512), (551, 551), (64, 41)])
def test_the_inverse_of_a_masked_spectrum_is_torchs(n_fft, win, backend):
    stft = melfront.STFT(n_fft=n_fft, win_length=win)
    spectrum = stft.complex(noise(2, 9001))
    spectrum = spectrum * torch.rand(spectrum.shape)

    def torchs(z):
        return torch.istft(z, n_fft, win // 4, win, torch.hann_window(win, dtype=torch.float64))

    assert_close(
        with_gradient(lambda z: invert(stft, z, backend=backend), spectrum), with_gradient(torchs, spectrum.cdouble())
    )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("framing", "samples"), [("center", 99 * 16), ((24, 0), 100 * 16), ("causal", 100 * 16)])
def test_a_round_trip_has_no_shift_and_the_expected_length(framing, samples, backend):
    """(24, 0) is Vocos' "same"."""
    stft, wave = melfront.STFT(n_fft=64, window="hamming", framing=framing, pad_mode="reflect"), noise(2, samples)
    spectrum = stft.complex(wave)
    assert spectrum.shape[2] == 100
    assert max_error(invert(stft, spectrum, backend=backend), wave) < 1e-5


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("window", ["hann", "blackman"])
def test_a_sample_under_only_a_windows_zero_comes_back_as_zero(window, backend):
    stft, wave = melfront.STFT(n_fft=64, window=window, center=False), noise(1, 640)
    restored = invert(stft, stft.complex(wave), backend=backend)
    assert restored[0, 0] == 0 and max_error(restored[:, 1:], wave[:, 1:]) < 1e-3


@pytest.mark.parametrize("backend", BACKENDS)
def test_samples_in_no_frame_come_back_as_zeros(backend):
    stft, wave = melfront.STFT(n_fft=512, hop_length=320, window="hamming"), noise(1, 150079)
    restored = invert(stft, stft.complex(wave), length=150079, backend=backend)
    assert max_error(restored[:, :-63], wave[:, :-63]) < 1e-5 and not restored[:, -63:].any()
    gapped = melfront.STFT(n_fft=64, hop_length=80, window="hamming", framing="snip")
    restored = invert(gapped, gapped.complex(wave[:, :784]), backend=backend)
    assert max_error(restored, wave[:, :784] * (torch.arange(784) % 80 < 64)) < 1e-5


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("batch", "n_frames", "length"), [(0, 5, 64), (2, 0, 9), (2, 5, 0)])
def test_nothing_to_invert(batch, n_frames, length, backend):
    spectrum = torch.randn(batch, 33, n_frames, dtype=torch.complex64)
    wave, grad = with_gradient(lambda z: invert(melfront.STFT(n_fft=64), z, None, length, backend), spectrum)
    assert wave.shape == (batch, length) and not wave.any() and not grad.any()


def test_the_inverse_reads_any_strides():
    stft, whole = melfront.STFT(n_fft=64), torch.randn(2, 66, 60, dtype=torch.complex64)
    for view in (whole[:, ::2, ::2], whole[:, 5:38, 3:], whole.mT[:, 5:38], whole[:1, :33, :1].expand(2, 33, 20)):
        assert torch.equal(invert(stft, view), invert(stft, view.clone(memory_format=torch.contiguous_format)))


def test_results_do_not_depend_on_threads(set_threads):
    stft, wave, results = melfront.STFT(n_fft=512), noise(1, 400_001), []
    for threads in (1, 3):
        set_threads(threads)
        results.append(with_gradient(lambda x: invert(stft, transform(stft, x).flip(1)), wave))
    assert all(map(torch.equal, *results))


def test_the_definition_of_the_inverse_can_be_scripted():
    from melfront.portable.synthesis import inverse_spectrum as definition

    plan, window = plan_and_window(melfront.STFT(n_fft=64))
    arguments = noise(2, 9, 33, 2), torch.tensor([128, 50]), window, plan.inset, 128, plan.frames
    assert torch.equal(torch.jit.script(definition.__original_fn)(*arguments), definition(*arguments))


@pytest.mark.parametrize("options", [{"remove_dc": True}, {"preemphasis": 0.9}, {"duration": 1}])
def test_the_inverse_refuses_what_it_cannot_undo(options):
    with pytest.raises(ValueError, match=f"cannot undo .*{next(iter(options))}"):
        invert(melfront.STFT(8000, n_fft=64, **options), torch.zeros(1, 33, 5, dtype=torch.complex64))


def test_the_ops_refuse_tensors_that_do_not_fit():
    plan, window = plan_and_window(melfront.STFT(n_fft=64))
    lengths = torch.tensor([99, 50])
    for op, inputs in (
        (COMPLEX_SPECTRUM, SpectrumInputs(noise(2, 99), lengths, window)),
        (INVERSE_SPECTRUM, InverseInputs(noise(2, 7, 33, 2), lengths, window, torch.empty(0, 99))),
    ):
        wrong = [{inputs._fields[0]: inputs[0][0]}, {"lengths": lengths[:1]}, {"lengths": lengths.int()}]
        for change in [*wrong, {"window": window[1:]}, {"window": window.double()}]:
            with pytest.raises(ValueError, match=f"{next(iter(change))} must be"):
                op("numba", inputs._replace(**change), plan)


@pytest.mark.exhaustive
def test_a_compiled_round_trip_takes_any_length():
    stft = melfront.STFT(n_fft=64)
    plan, window = plan_and_window(stft)

    def round_trip(wave):
        parts = torch.view_as_real(stft.complex(wave).transpose(1, 2))
        return INVERSE_SPECTRUM("auto", InverseInputs(2 * parts, None, window, wave.new_empty(0, wave.shape[1])), plan)

    compiled = torch.compile(round_trip, backend="aot_eager", fullgraph=True, dynamic=True)
    for wave in (noise(2, 900), noise(3, 1234)):
        assert_close(with_gradient(compiled, wave), with_gradient(lambda x: 2 * x, wave))


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "features"), [("generic", ""), ("haswell", "+avx512f,-avx512f,+avx,+avx2,+fma")])
def test_with_four_and_sixteen_lanes(name, features):
    from melfront.kernels.cpu.vector import target_features

    if features and "+avx2" not in target_features():
        pytest.skip("this CPU has no AVX2")
    files = __file__, __file__.replace("test_complex", "test_sizes_and_powers")
    run_python("-m", "pytest", *files, "-m", "not exhaustive", NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features)
