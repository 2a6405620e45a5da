"""The CUDA source against the float64 portable path, built for the host under AddressSanitizer."""

import math
import random

import pytest
import torch

import melfront
from melfront.kernels.cuda.geometry import Radices, geometry_of
from melfront.kernels.cuda.program import SAMPLE_TYPES
from melfront.kernels.ops.bank import bank_weights
from melfront.kernels.ops.features import Sizes, why_not_cuda_frames
from melfront.portable.bank import learned_weights
from melfront.presets import PRESETS
from tests.helpers import best_clip, max_error, noise, relative_error, values_and_gradients

exhaustive = pytest.mark.exhaustive
_FRAMES = melfront.STFT(16000).plan
CUDA_SIZES = [n_fft for n_fft in range(1, 9000) if not why_not_cuda_frames(_FRAMES._replace(n_fft=n_fft), Sizes())]
SMOOTH_SIZES = [n_fft for n_fft in range(32, 4097, 2) if 210**12 % n_fft == 0]


def some_in_ci(values, quick):
    return [value if value in quick else pytest.param(value, marks=exhaustive) for value in values]


def pair(make):
    fused, portable = make(backend="cuda"), make(backend="portable")
    for parameter in fused.parameters():  # off the kinks, where a corner sits on a bin
        parameter.data.normal_(std=0.05)
    portable.load_state_dict(fused.state_dict())
    return fused, portable


def assert_as_good_as_portable(make, wave, lengths=None):
    fused, portable = pair(make)
    ours = values_and_gradients(fused, wave, lengths)
    single, double = (values_and_gradients(portable, x, lengths) for x in (wave, wave.double()))
    for result, rounded, expected in zip(ours, single, double, strict=True):
        assert relative_error(result, expected) <= max(3 * relative_error(rounded, expected), 1e-4)


def with_nan_after(wave, lengths):
    return wave.masked_fill(torch.arange(wave.shape[1]) >= lengths[:, None], torch.nan), lengths


def test_every_size_has_radices_and_fits_the_smallest_gpu():
    small_primes = math.prod([2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31])
    assert {*SMOOTH_SIZES, *(n for n in range(16, 2049) if small_primes**11 % n == 0), 8192} <= set(CUDA_SIZES)
    for n_fft in CUDA_SIZES:
        first, middle, last = Radices.of(n_fft)
        assert first * middle * last == n_fft
        for backward in (False, True):
            geometry = geometry_of(n_fft, 512, True, backward, 64 * 1024)
            assert geometry.shared_bytes <= 64 * 1024
            assert geometry.threads <= 1024


@pytest.mark.parametrize(
    "n_fft", some_in_ci(sorted({*SMOOTH_SIZES, *CUDA_SIZES[::25], 17, 551, 961, 1102, 8192}), {32, 551, 882, 4096})
)
def test_sizes(host, n_fft):
    sizes = {"n_fft": n_fft, "win_length": n_fft, "hop_length": n_fft // 3}
    wave, lengths = with_nan_after(noise(2, 4 * n_fft), torch.tensor([4 * n_fft, n_fft + 1]))
    assert_as_good_as_portable(lambda **more: melfront.MFCC(16000, 5, 7, **sizes, **more), wave, lengths)


@pytest.mark.parametrize("name", some_in_ci([name for name in PRESETS if name != "logan"], {"kaldi", "librosa"}))
def test_presets(host, name):
    wave, lengths = with_nan_after(best_clip()[8000:16000].reshape(2, -1), torch.tensor([4000, 2500]))
    assert_as_good_as_portable(lambda **more: melfront.preset(name, **more), wave, lengths)


@pytest.mark.parametrize("seed", some_in_ci(range(150), range(10)))
def test_any_framing_and_options(host, seed):
    draw = random.Random(seed)

    def pick(*choices):
        return draw.choice(choices)

    n_fft, kind = pick(32, 50, 64, 98, 120), pick("STFT", "MelSpectrogram", "LogMel", "MFCC", "MFCC")
    hop = draw.randint(1, pick(n_fft // 2, 2 * n_fft))
    samples = draw.randint(1, 25 * hop + n_fft)
    own_framing = draw.randint(-n_fft, 2 * n_fft), draw.randint(-n_fft, 3 * hop)
    options = {
        "sample_rate": 8000,
        "n_fft": n_fft,
        "win_length": pick(n_fft, draw.randint(3, n_fft)),
        "hop_length": hop,
        "window": "hamming",
        "framing": pick("center", "valid", "snip", "midpoint", "cover", "causal", own_framing, own_framing),
        "drop_last": pick(False, True),
        "pad": pick(0, 0, 5),
        "pad_mode": pick("constant", "reflect", "symmetric", "replicate"),
        "duration": pick(None, None, draw.randint(1, 2 * samples) / 8000),
        "preemphasis": pick(0, 0.5),
        "preemphasis_scope": pick("signal", "frame"),
        "remove_dc": pick(False, True),
        "power": pick(1, 2),
        "power_offset": pick(0, 1e-3),
    }
    if options["power"] == 1 and (options["remove_dc"] or options["pad_mode"] != "constant"):
        options["power_offset"] = 1e-3  # a bin that is 0 but for rounding has no direction, and so no gradient
    if kind != "STFT":
        options["n_mels"] = draw.randint(1, 12)
        if pick(True, False):
            matrix = torch.rand(options["n_mels"], n_fft // 2 + 1, generator=torch.Generator().manual_seed(seed))
            options["filters"] = (matrix * (matrix > pick(0, 0.8))).tolist()
        else:
            options["learnable"] = pick(False, True)
    if kind in ("LogMel", "MFCC"):
        energy = pick(None, None, "raw", "windowed", "spectrum")
        options |= {"energy": energy, "energy_position": pick("first", "last"), "energy_floor": 1e-3}
        # Mirrored frames can tie for the peak, and then either may take its gradient.
        has_peak = energy is None and options["pad_mode"] == "constant"
        options |= {"log_offset": 1e-2, "top_db": pick(None, 3) if has_peak else None}
    if kind == "MFCC":
        options["n_mfcc"] = draw.randint(1, options["n_mels"])
    host.shared_limit = pick(64, 227) * 1024
    lengths = torch.tensor([samples, *(draw.randint(0, pick(samples, min(samples, 3))) for _ in range(pick(0, 1, 2)))])
    wave, lengths = with_nan_after(noise(len(lengths), samples), lengths)

    fused, portable = pair(lambda **more: getattr(melfront, kind)(**options, **more))
    ours, expected = values_and_gradients(fused, wave, lengths), values_and_gradients(portable, wave.double(), lengths)
    for result, right in zip(ours, expected, strict=True):
        assert max_error(result, right) <= 1e-4 * max(max_error(right, 0 * right), 1)


@pytest.mark.parametrize(
    ("power", "n_fft", "energy"),
    [
        (0.3, 45, "windowed"),
        *(pytest.param(*case, marks=exhaustive) for case in [(3, 64, "spectrum"), (1.5, 33, "raw")]),
    ],
)
def test_any_power(host, power, n_fft, energy):
    """The second item is silent, and so has no gradient."""
    options = {"n_fft": n_fft, "power": power, "energy": energy, "learnable": True}
    wave = noise(2, 300) * torch.tensor([[1], [0]])
    assert_as_good_as_portable(lambda **more: melfront.LogMel(8000, 5, **options, **more), wave)


@exhaustive
@pytest.mark.parametrize("power", [0.01, 0.3, 2.5])
def test_near_silence_any_power_follows_the_cpu_kernel(host, power):
    wave = noise(3, 200) * torch.tensor([[1e-9], [1e-17], [0]])
    ours, expected = (
        values_and_gradients(melfront.STFT(n_fft=32, power=power, backend=name), wave) for name in ("cuda", "numba")
    )
    assert all(relative_error(result[0], right[0]) < 1e-4 for result, right in zip(ours, expected, strict=True))
    assert not ours[0][2].any() and not ours[1][1:].any() and not expected[1][1:].any()


def test_512_dense_filters_of_either_sign(host):
    filters = torch.randn(512, 129).tolist()
    options = {"n_fft": 256, "n_mels": 512, "filters": filters}
    assert_as_good_as_portable(lambda **more: melfront.MelSpectrogram(16000, **options, **more), noise(1, 500))


@pytest.mark.parametrize("dtype", [dtype for dtype in SAMPLE_TYPES if dtype is not torch.float32])
def test_16_bit_samples_are_read_where_they_lie(host, dtype):
    fused, portable = pair(lambda **more: melfront.LogMel(8000, 6, n_fft=64, hop_length=20, preemphasis=0.9, **more))
    whole = (32768 * noise(2, 403)).short() if dtype is torch.int16 else noise(2, 403).to(dtype)
    wave = whole[:, 1:400]
    fused(wave)  # a first call on the CPU also looks at the range of the samples
    with torch.profiler.profile() as profile:
        features = fused(wave)
    assert not {"aten::copy_", "aten::_to_copy"} & {event.name for event in profile.events()}
    assert max_error(features, portable(wave.double() / (32768 if dtype is torch.int16 else 1))) < 1e-3
    if dtype is not torch.int16:
        ours, expected = values_and_gradients(fused, wave)[1], values_and_gradients(portable, wave.double())[1]
        assert ours.dtype is dtype
        assert relative_error(ours, expected) < torch.finfo(dtype).eps / 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": "htk", "triangles": "scale", "norm": None},
        {"f_max": 4800, "above_nyquist": "fold"},
        pytest.param({"f_max": 4800, "above_nyquist": "cut", "scale": "bark"}, marks=exhaustive),
        pytest.param({"snap": "n_fft+1", "norm": None, "scale": "htk"}, marks=exhaustive),
        pytest.param({"drop_edge_bins": True, "f_min": 80, "triangles": "scale", "vtln_warp": 1.1}, marks=exhaustive),
        pytest.param({"n_mels": 1}, marks=exhaustive),
        pytest.param({"n_mels": 70}, marks=exhaustive),
    ],
)
def test_the_learned_bank_and_its_gradient(host, options):
    bank = melfront.MelFilterbank(**{"sample_rate": 8000, "n_fft": 256, "n_mels": 9, "learnable": True} | options)
    bank.offsets.data.normal_(std=0.3)
    ours, expected = (
        bank_weights("cuda", bank.for_kernel(torch.float32)),
        learned_weights(bank.for_kernel(torch.float64)),
    )
    assert relative_error(ours, expected) < 1e-4
    grad = torch.randn_like(ours)
    (ours,), (expected,) = (torch.autograd.grad(weights, bank.offsets, grad) for weights in (ours, expected))
    assert max_error(ours, expected) <= 1e-3 * expected.abs().max()


def small_mfcc(**more):
    return melfront.MFCC(8000, 4, 6, n_fft=64, hop_length=5, learnable=True, top_db=20, **more)


def test_gradients_repeat_bit_for_bit(host):
    mfcc, wave = pair(small_mfcc)[0], noise(2, 400)
    first, second = (values_and_gradients(mfcc, wave) for _ in range(2))
    assert all(map(torch.equal, first, second))
    assert host.launched.count("melfront_backward") == host.launched.count("melfront_bank_adjoint") == 2


def test_weights_are_never_stale(host):
    (fused, portable), wave = pair(small_mfcc), noise(1, 100)
    with torch.no_grad():
        before = fused(wave)
        for module in (fused, portable):
            module.filterbank.offsets.data[0] += 1  # which no version counter sees
        assert max_error(fused(wave), portable(wave)) < 1e-3 < max_error(before, portable(wave))


def test_nan_stays_in_its_frames(host):
    (fused, portable), wave = pair(small_mfcc), noise(2, 300)
    wave[0, 150] = torch.nan
    torch.testing.assert_close(fused(wave), portable(wave), atol=1e-3, rtol=0, equal_nan=True)


@pytest.mark.parametrize("shape", [(0, 500), (2, 0), (2, 399)])
def test_no_frames(host, shape):
    features, wave_grad = values_and_gradients(melfront.MFCC.preset("kaldi", backend="cuda"), noise(*shape))
    assert features.shape == (shape[0], 13, int(shape[1] >= 400))
    assert not wave_grad.any()


def test_a_compiled_step_holds_the_ops(host):
    (fused, portable), wave = pair(small_mfcc), noise(2, 200)
    compiled = torch.compile(fused, fullgraph=True, backend="aot_eager")
    for ours, expected in zip(values_and_gradients(compiled, wave), values_and_gradients(portable, wave.double())):
        assert relative_error(ours, expected) < 1e-4
    assert {"melfront_bank", "melfront_forward", "melfront_backward", "melfront_bank_adjoint"} <= set(host.launched)


def test_batched_gradients(host):
    def gradients(module):
        features = module(wave)
        return torch.autograd.grad(features, [wave, *module.parameters()], grads, is_grads_batched=True)

    (fused, portable), wave, grads = pair(small_mfcc), noise(1, 100).requires_grad_(), torch.randn(2, 1, 4, 21)
    for ours, expected in zip(gradients(fused), gradients(portable)):
        assert relative_error(ours, expected) < 1e-4


@pytest.mark.parametrize("loss", [torch.square, torch.abs])  # the second hands back a zero tensor with no memory
def test_second_derivatives(host, loss):
    def penalty_grads(module, wave):
        (slope,) = torch.autograd.grad(loss(module(wave.requires_grad_())).sum(), wave, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), [wave, *module.parameters()])

    (fused, portable), wave = pair(small_mfcc), noise(1, 100)
    for ours, expected in zip(penalty_grads(fused, wave.clone()), penalty_grads(portable, wave.double())):
        assert relative_error(ours, expected) < 1e-3


@exhaustive
@pytest.mark.parametrize("options", [{"top_db": 20}, {"energy": "raw", "remove_dc": True}, {"n_fft": 2048}])
def test_no_thread_races_another(host, options):
    host.sanitizers = ("-fsanitize=thread",)
    options = {"n_fft": 128, "hop_length": 50, "preemphasis": 0.9, "preemphasis_scope": "frame"} | options
    assert_as_good_as_portable(lambda **more: melfront.MFCC(8000, learnable=True, **options, **more), noise(3, 1500))


@pytest.mark.parametrize("options", [{"n_fft": 444}, {"n_fft": 2401}, {"n_fft": 16384}, {"n_mels": 513}])
def test_what_it_cannot_serve_is_named(host, options):
    with pytest.raises(ValueError, match=f"cannot serve.*{next(iter(options))}"):
        melfront.MFCC(16000, backend="cuda", **options)
