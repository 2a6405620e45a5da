"""The Triton kernels: on a GPU if there is one, and otherwise in Triton's interpreter."""

import json
import random

import pytest
import torch

import melfront
from melfront.kernels.triton.tables import GPU_BANDS
from tests.helpers import best_clip, matrix, max_error, noise, relative_error, run_python, values_and_gradients

pytest.importorskip("triton")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
needs_gpu = pytest.mark.skipif(DEVICE == "cpu", reason="there is no GPU")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the interpreter's NumPy, on masked lanes


def assert_as_good_as_portable(make, wave, lengths):
    fused, portable = make(backend="triton", learnable=True), make(backend="portable", learnable=True)
    fused.filterbank.offsets.data.normal_(std=0.05)
    portable.load_state_dict(fused.state_dict())
    ours = values_and_gradients(fused.to(DEVICE), wave.to(DEVICE), lengths)
    single, double = (values_and_gradients(portable, x, lengths) for x in (wave, wave.double()))
    for result, rounded, expected in zip(ours, single, double):
        assert relative_error(result, expected) <= max(3 * relative_error(rounded, expected), 1e-4)


def two_items(samples):
    wave = best_clip()[8000 : 8000 + 2 * samples].reshape(2, -1).clone()
    wave[1, samples * 5 // 8 :] = torch.nan
    return wave, torch.tensor([samples, samples * 5 // 8])


@pytest.mark.parametrize("n_fft", matrix(GPU_BANDS, [400]))
def test_sizes(n_fft):
    sizes = {"n_fft": n_fft, "win_length": n_fft * 25 // 32, "hop_length": n_fft * 5 // 16}
    assert_as_good_as_portable(lambda **more: melfront.MFCC(16000, **sizes, **more), *two_items(3 * n_fft))


@pytest.mark.parametrize(
    "name",
    matrix(["librosa", "torchaudio", "kaldi", "htk", "whisper", "supercollider", "li_qin"], ["kaldi", "whisper"]),
)
def test_presets(name):
    kind = melfront.LogMel if name == "whisper" else melfront.MFCC
    assert_as_good_as_portable(lambda **more: kind.preset(name, **more), *two_items(2000))


def test_linear_bands_that_reach_nyquist():
    options = {"f_max": 9000, "above_nyquist": "fold", "power": 1}
    assert_as_good_as_portable(lambda **more: melfront.MelSpectrogram(16000, **options, **more), noise(1, 900), None)


@pytest.mark.parametrize("seed", matrix(range(8), [0, 1]))
def test_any_framing(seed):
    draw = random.Random(seed)

    def pick(*choices):
        return draw.choice(choices)

    options = {
        "win_length": pick(256, 201, 40),
        "hop_length": pick(99, 128, 300),
        "framing": pick("center", "valid", "midpoint", "cover", "causal"),
        "pad": pick(0, 5),
        "pad_mode": pick("reflect", "symmetric", "replicate", "constant"),
        "preemphasis_scope": pick("signal", "frame"),
        "remove_dc": pick(False, True),
        "energy": pick(None, "raw"),
        "energy_position": pick("first", "last"),
    }
    fixed = {"n_fft": 256, "window": "hamming", "preemphasis": 0.5, "log_offset": 1e-2, "energy_floor": 1e-3}
    lengths = torch.tensor([700, draw.randint(0, 300)])
    torch.manual_seed(0)
    assert_as_good_as_portable(
        lambda **more: melfront.MFCC(8000, 5, 9, **fixed, **options, **more), noise(2, 700), lengths
    )


def test_quiet_bands_are_as_accurate_as_portable():
    wave = torch.sin(0.3 * torch.arange(2000.0)) + 1e-3 * noise(2000)
    portable = melfront.LogMel(16000, backend="portable")
    ours = melfront.LogMel(16000, backend="triton").to(DEVICE)(wave.to(DEVICE))
    assert max_error(ours, portable(wave.double())) < 3 * max_error(portable(wave), portable(wave.double()))


@pytest.mark.parametrize("top_db", [None, 20])
def test_nan_stays_in_its_frames(top_db):
    wave = noise(2, 1500)
    wave[0, 700] = torch.nan
    ours = melfront.MFCC(16000, top_db=top_db, backend="triton").to(DEVICE)(wave.to(DEVICE)).cpu()
    torch.testing.assert_close(ours, melfront.MFCC(16000, top_db=top_db)(wave), atol=1e-3, rtol=0, equal_nan=True)


@pytest.mark.parametrize("shape", [(0, 500), (2, 0), (2, 399)])
def test_no_frames(shape):
    mfcc = melfront.MFCC.preset("kaldi", backend="triton").to(DEVICE)
    features, wave_grad = values_and_gradients(mfcc, noise(*shape).to(DEVICE))
    assert features.shape == (shape[0], 13, int(shape[1] >= 400))
    assert not wave_grad.any()


def test_rows_past_32_bits(tmp_path):
    """Three rows 2^30 samples apart, in a sparse file so that they take no memory."""
    size = 2**31 + 1000
    try:
        storage = (
            torch.from_file(str(tmp_path / "sparse"), True, size)
            if DEVICE == "cpu"
            else torch.empty(size, device=DEVICE)
        )
    except RuntimeError as error:
        pytest.skip(f"there is no room for 8 GB: {error}")
    wave = storage.as_strided((3, 600), (2**30, 1)).copy_(noise(3, 600))
    ours = melfront.MFCC(16000, backend="triton").to(DEVICE)(wave)
    assert max_error(ours, melfront.MFCC(16000)(wave.cpu().double())) < 1e-3


def test_deterministic_gradients_repeat():
    mfcc, wave = melfront.MFCC(16000, learnable=True, backend="triton").to(DEVICE), noise(2, 900).to(DEVICE)
    torch.use_deterministic_algorithms(True)
    try:
        with torch.profiler.profile() as profile:
            first, second = (values_and_gradients(mfcc, wave) for _ in range(2))
    finally:
        torch.use_deterministic_algorithms(False)
    assert all(map(torch.equal, first, second))
    assert "melfront::features_backward" not in {event.name for event in profile.events()}  # it uses atomics


@pytest.mark.parametrize("options", [{"n_fft": 960}, {"n_mels": 129}, {"energy": "spectrum"}])
def test_what_it_cannot_serve_is_named(options):
    with pytest.raises(ValueError, match=f"cannot serve.*{next(iter(options))}"):
        melfront.MFCC(16000, backend="triton", **options)


@pytest.mark.parametrize(
    ("target", "sizes"),
    [
        pytest.param(target, sizes, marks=[pytest.mark.exhaustive] * ((target, sizes) != ("sm_80", [400])))
        for target in ("sm_75", "sm_80", "sm_89", "sm_90", "gfx942")
        for sizes in ([400], sorted(set(GPU_BANDS) - {400}))
    ],
)
def test_every_binary_compiles_and_fits(target, sizes):
    from benchmarks.triton_binaries import KERNELS, TARGETS

    command = "-m", "benchmarks.triton_binaries", "--target", target, "--n-fft", *sizes
    binaries = [json.loads(line) for line in run_python(*command, TRITON_INTERPRET="0").stdout.splitlines()]
    assert len(binaries) == len(KERNELS) * sum(len(GPU_BANDS[n_fft]) for n_fft in sizes)
    for binary in binaries:
        assert binary["shared_bytes"] <= 1024 * TARGETS[target][1], binary
        assert binary["spilled_bytes"] == 0 or target == "sm_75", binary  # only sm_80 and later promise none


def test_a_launch_builds_the_binary_that_was_inspected():
    """The real launcher, up to the point where it would need a device."""
    code = """
import functools, types, torch, triton, melfront
from benchmarks.triton_binaries import TARGETS, compile_for
from melfront.config.plan import encode
from melfront.kernels.triton import launch, programs, tables
triton.runtime.driver.set_active(types.SimpleNamespace(
    get_current_device=lambda: 0, get_current_stream=lambda _: 0, get_current_target=lambda: TARGETS["sm_80"][0]))
def build(name, kernel, *arguments, warmup, **options):
    ours = type(kernel).run(kernel, *arguments, warmup=True, **options)
    print(name, ours.asm["ptx"] == compile_for("sm_80", name, tables.shape_of(512, 40)).asm["ptx"])
for name in ("forward", "limit", "backward"):
    getattr(programs, name).run = functools.partial(build, name, getattr(programs, name))
mfcc = melfront.MFCC(16000, top_db=80)
operands = mfcc._operands(torch.zeros(1, 1600), None)
launch.backward(launch.forward(operands, encode(mfcc.plan)), operands, encode(mfcc.plan), True, False)
"""
    listing = run_python("-c", code, TRITON_INTERPRET="0").stdout
    assert listing.splitlines() == ["forward True", "limit True", "backward True"]


@needs_gpu
def test_a_cuda_graph_on_a_side_stream():
    mfcc, wave = melfront.MFCC(16000, top_db=80, backend="triton").cuda(), noise(4, 16000).cuda()
    lengths, graph = torch.tensor([16000, 9000, 1, 0], device="cuda"), torch.cuda.CUDAGraph()
    mfcc(wave, lengths)
    with torch.cuda.graph(graph):
        features = mfcc(wave, lengths)
    wave.copy_(noise(4, 16000))
    graph.replay()
    assert torch.equal(features, mfcc(wave, lengths))


@needs_gpu
@pytest.mark.filterwarnings("error")
def test_auto_accepts_the_kernel_on_each_gpu():
    for index in range(torch.cuda.device_count()):
        mfcc, wave = melfront.MFCC(16000), noise(4, 16000)
        expected = mfcc(wave.double())
        assert max_error(mfcc.to(index)(wave.to(index)), expected) < 2e-3
