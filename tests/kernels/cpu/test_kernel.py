"""The Numba kernel against the float64 portable path."""

import math
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import melfront
from melfront.kernels.cpu import launch, schedule
from melfront.kernels.ops.features import serves_size
from melfront.presets import CLASSICS
from tests.helpers import (
    ROOT,
    best_clip,
    clip,
    kernel_inputs,
    matrix,
    max_error,
    noise,
    relative_error,
    run_python,
    values_and_gradients,
)


def assert_matches_float64(module, wave, lengths=None, tolerance=1e-4):
    assert module.explain_backend(wave).backend == "numba"
    with torch.no_grad():  # off the kinks, where a corner sits on a bin and either side's gradient is right
        for parameter in module.parameters():
            parameter.normal_(std=0.05)
    results = values_and_gradients(module, wave, lengths), values_and_gradients(module, wave.double(), lengths)
    for ours, expected in zip(*results):
        assert relative_error(ours, expected) < tolerance


@pytest.mark.parametrize(
    "n_fft", matrix([32, 42, 64, 70, 126, 400, 512, 882, 960, 2048, 4802, 6250, 8192], [32, 42, 400, 512, 2048, 6250])
)
def test_sizes(n_fft):
    mfcc = melfront.MFCC(16000, 7, 10, n_fft, n_fft, n_fft // 3, learnable=True)
    assert_matches_float64(mfcc, noise(2, 20 * n_fft), torch.tensor([20 * n_fft, 3 * n_fft + 1]))


def test_schedules_compute_the_dft():
    """The tables, followed in NumPy: this covers many sizes without compiling each one's passes."""
    sizes = list(filter(serves_size, range(65537)))
    assert sizes[:22] == [*range(16, 37), 38] and sizes[-1] == 65536
    for n_fft in [size for size in sizes if size <= 2048] + sizes[::-40]:
        x, radix = np.random.default_rng(n_fft).standard_normal(n_fft), schedule.radices(n_fft)[0]
        pitch, rows = schedule.group_pitch(n_fft, 1), schedule.spectrum_rows(n_fft, 1)
        work = np.zeros((radix // 2 + 1) * pitch, complex)
        starts = schedule.first_offsets(samples := schedule.first_samples(n_fft, n_fft), 1)[:, :1]
        work[starts + pitch * np.arange(radix // 2 + 1)] = np.fft.rfft(x[samples])
        for one in schedule.complex_passes(n_fft, 1):
            places = one.offsets[..., :1] + one.stride * np.arange(one.radix)
            twiddles, centre = one.factors[..., ::2] - 1j * one.factors[..., 1::2], schedule.untwiddled(one.radix)
            work[places[..., :centre]] /= twiddles[..., ::-1]
            work[places[..., centre + 1 :]] *= twiddles[..., : one.radix - centre - 1]
            work[places] = np.fft.fft(work[places])
        power = np.bincount(one.offsets[..., 1:].ravel(), np.abs(work[places]).ravel() ** 2)  # a bin twice would show
        assert np.allclose(power[rows[:-1]], np.abs(np.fft.rfft(x)) ** 2), n_fft


@settings(max_examples=150)
@given(st.data())
def test_any_framing_and_options(data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    n_fft, n_mels = pick(64, 400, 512), data.draw(st.integers(1, 12))
    samples, energy = data.draw(st.integers(1, 9000)), pick(None, None, "raw", "windowed", "spectrum")
    options = {
        "n_fft": n_fft,
        "n_mels": n_mels,
        "win_length": data.draw(st.integers(17, n_fft)),
        "hop_length": data.draw(st.integers(1, 2 * n_fft)),
        "window": "hamming",
        "framing": pick("center", "valid", "snip", "midpoint", "cover", "causal"),
        "drop_last": pick(False, True),
        "pad": pick(0, 0, 5),
        "pad_mode": pick("constant", "reflect", "symmetric", "replicate"),
        "preemphasis": pick(0, 0.5),
        "preemphasis_scope": pick("signal", "frame"),
        "remove_dc": pick(False, True),
        "power": pick(1, 2),
        "log_offset": 1e-2,  # keeps frames of one repeated sample from being all rounding noise
        "energy_floor": 1e-3,
        "energy": energy,
        "energy_position": pick("first", "last"),
        "top_db": None if energy else pick(None, 3),
    }
    lengths = torch.tensor([samples, *data.draw(st.lists(st.integers(0, samples), max_size=2))])
    module = melfront.MFCC(8000, n_mels, **options) if pick(True, False) else melfront.LogMel(8000, **options)
    torch.manual_seed(samples)
    wave = noise(len(lengths), samples)
    ours, expected = (values_and_gradients(module, x, lengths) for x in (wave, wave.double()))
    assert max_error(ours[0], expected[0]) < 2e-3
    if options["top_db"] is None or options["pad_mode"] == "constant":  # mirrored frames can tie for the peak
        assert max_error(ours[1], expected[1]) <= 2e-3 * max(float(expected[1].abs().max()), 10)


@pytest.mark.parametrize("name", [name for name in CLASSICS if name != "logan"])
def test_presets_and_their_gradients(name):
    mfcc = melfront.MFCC.preset(name, learnable=True)
    wave = best_clip(mfcc.sample_rate)
    assert_matches_float64(mfcc, wave.expand(2, -1), torch.tensor([len(wave), 7001]), tolerance=2e-3)


@pytest.mark.parametrize("scope", ["frame", "signal"])
def test_bands_that_preemphasis_makes_quiet(scope):
    mfcc = melfront.MFCC.preset("kaldi", n_mels=40, n_mfcc=40, preemphasis_scope=scope)
    assert max_error(mfcc(clip()), mfcc(clip().double())) < 2e-3


@pytest.mark.parametrize(("win", "hop"), [(400, 7), (400, 160), (400, 400), (100, 333)])
def test_a_large_offset_is_removed_from_each_frame(win, hop):
    mfcc = melfront.MFCC.preset("kaldi", n_fft=512, win_length=win, hop_length=hop)
    wave = noise(2, 600 * hop) + torch.linspace(-0.5, 0.5, 600 * hop)
    assert_matches_float64(mfcc, wave, torch.tensor([600 * hop, 77 * hop]), tolerance=1e-3)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("n_fft", [512, 2048])
def test_an_offset_that_is_in_no_band_still_makes_the_bands_quiet(n_fft, power):
    mfcc = melfront.MFCC(16000, n_fft=n_fft, win_length=n_fft, f_min=200, power=power, pad_mode="reflect")
    wave = 1e-4 * noise(9000) - 0.9
    assert (mfcc(wave) - mfcc(wave.double())).abs().max() < 2e-3


def test_a_note_below_the_first_filter_still_makes_the_bands_quiet():
    log_mel = melfront.LogMel(16000, n_fft=1024, win_length=1024, f_min=200, power=1, log="ln", framing="snip")
    wave = 0.9 * torch.sin(torch.pi / 256 * torch.arange(9000.0).double()).float() + 1e-4 * noise(9000)
    assert max_error(log_mel(wave), log_mel(wave.double())) < 2e-5


@pytest.mark.parametrize("energy", ["raw", "windowed", "spectrum"])
def test_shaped_frames_that_are_computed_twice_keep_their_energy(energy):
    mfcc = melfront.MFCC(16000, win_length=390, remove_dc=True, framing="valid", energy=energy)
    wave = 0.5 * torch.sin(0.3 * torch.arange(9000.0).double()).float() + 1e-3 * noise(9000)
    assert (mfcc(wave) - mfcc(wave.double())).abs().max() < 2e-3


def test_linear_bands_and_centres_alone():
    mel, wave = melfront.MelSpectrogram(16000, f_min=10, learnable=True), noise(3, 90000)
    assert_matches_float64(mel, wave)
    ours, expected = (torch.autograd.grad(mel(x).log().sum(), mel.filterbank.offsets)[0] for x in (wave, wave.double()))
    assert relative_error(ours, expected) < 1e-4


def test_an_energy_with_no_coefficient_left():
    module, wave = melfront.MFCC.preset("kaldi", n_mfcc=1), noise(2, 5000)
    assert_matches_float64(module, wave)


@pytest.mark.parametrize("n_mels", [1, 9, 16])
def test_a_dct_with_rows_of_no_symmetry(n_mels):
    module = melfront.MFCC(16000, n_mels, n_mels)
    module.dct.basis[::3] = noise(n_mels)
    assert_matches_float64(module, noise(2, 5000))


@pytest.mark.parametrize("name", ["stft.window", "filterbank.weights", "dct.basis"])
def test_an_edit_that_torch_does_not_track_is_seen(name):
    mfcc, wave = melfront.MFCC(16000, window="hamming"), noise(2, 5000)
    before = mfcc(wave)
    mfcc.get_buffer(name).numpy().reshape(-1)[-1] += 0.5
    assert max_error(mfcc(wave), mfcc(wave.double())) < 1e-3 < max_error(mfcc(wave), before)


@pytest.mark.parametrize("share", [0.03, 1])
def test_filters_that_overlap_anyhow(share):
    """Triangles meet only their neighbours, and the kernel has a short cut for that."""
    mfcc = melfront.MFCC(16000, 5, 11, 2048, 1500)
    weights = mfcc.filterbank.weights
    weights.copy_(torch.rand_like(weights) * (torch.rand_like(weights) < share))
    assert_matches_float64(mfcc, noise(2, 5000))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"pad_mode": "reflect"},
        {"pad_mode": "symmetric", "framing": "midpoint", "pad": 3000},
        {"framing": "valid", "hop_length": 700},
        {"pad_mode": "replicate", "hop_length": 3},
    ],
)
def test_results_are_written_whole_into_used_memory(options, monkeypatch):
    monkeypatch.setattr(launch, "on_huge_pages", lambda fresh: fresh.fill_(math.nan))
    mfcc = melfront.MFCC(16000, **options)
    hop = mfcc.plan.frames.hop
    lengths = torch.tensor([1100 * hop, 768 * hop + 1, 512 * hop - 1, 399, 1, 0])  # four chunks, and fewer
    assert_matches_float64(mfcc, noise(len(lengths), 1100 * hop), lengths, tolerance=1e-3)


@pytest.mark.parametrize("n_fft", [400, 512, 2048])
def test_nan_stays_in_its_own_frames(n_fft):
    mfcc, wave = melfront.MFCC(16000, n_fft=n_fft, win_length=n_fft, window="hamming"), noise(2, 20000)
    wave[0, 5000] = math.nan
    for ours, expected in zip(values_and_gradients(mfcc, wave), values_and_gradients(mfcc, wave.double())):
        assert torch.equal(ours.isnan(), expected.isnan())
        assert ours[0].isnan().any() and relative_error(ours.nan_to_num(), expected.nan_to_num()) < 1e-4


def test_top_db_over_many_items_and_chunks():
    wave = noise(9, 100_000) * torch.logspace(0, -4, 100_000)
    assert_matches_float64(melfront.MFCC(16000, 20, 128, 1024, top_db=40), wave, 100_000 - 9000 * torch.arange(9))


@pytest.mark.parametrize("options", [{}, {"top_db": 30, "preemphasis": 0.9}])
def test_opcheck(options):
    mfcc = melfront.MFCC(16000, **options)
    operands, key = kernel_inputs(mfcc, noise(2, 3000), torch.tensor([3000, 1700]))
    tracked = operands._replace(
        wave=operands.wave.clone().requires_grad_(), weights=operands.weights.clone().requires_grad_()
    )
    checks = torch.library.opcheck(torch.ops.melfront.features, (*tracked, key, "numba"))
    arguments = noise(2, 13, 19), "wave weights", *operands, key, "numba"
    assert (
        set(checks.values())
        == set(torch.library.opcheck(torch.ops.melfront.features_backward, arguments).values())
        == {"SUCCESS"}
    )


@pytest.mark.parametrize("field", ["wave", "lengths", "window", "residual", "weights", "dct"])
def test_the_op_refuses_tensors_that_do_not_fit(field):
    mfcc = melfront.MFCC(16000)
    operands, key = kernel_inputs(mfcc, noise(2, 3000), torch.tensor([3000, 1700]))
    tensor = getattr(operands, field)
    for wrong in (tensor.double(), tensor[0] if field == "wave" else tensor[..., :-1]):
        with pytest.raises((ValueError, TypeError)):
            torch.ops.melfront.features(*operands._replace(**{field: wrong}), key, "numba")


def test_backward_keeps_no_spectrogram():
    wave, saved = noise(4, 160000).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor) or tensor, lambda tensor: tensor):
        melfront.MFCC(16000, top_db=80)(wave)
    assert sum(tensor.numel() for tensor in saved) - wave.numel() < 20_000


def test_results_do_not_depend_on_threads(set_threads):
    mfcc, wave, results = melfront.MFCC(16000, pad_mode="reflect", learnable=True), noise(600_001), []
    for threads in (1, 2, 5):
        set_threads(threads)
        results.append(values_and_gradients(mfcc, wave))
    assert all(torch.equal(a, b) for other in results[1:] for a, b in zip(results[0], other))
    assert_matches_float64(mfcc, wave)


def test_one_module_serves_many_threads():
    mfcc, waves = melfront.MFCC(16000), [noise(2, 30000 + 999 * index) for index in range(24)]
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda wave: values_and_gradients(mfcc, wave), waves))
    assert all(
        torch.equal(a, b)
        for wave, result in zip(waves, results)
        for a, b in zip(result, values_and_gradients(mfcc, wave))
    )


def test_denormal_mode_is_restored():
    melfront.MFCC(16000)(noise(4000))
    assert np.float32(1e-38) * np.float32(0.01) > 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_fork_after_threads_have_run():
    code = """
import os, signal, numpy, torch, melfront
torch.set_num_threads(2)
mfcc, wave = melfront.MFCC(16000), torch.randn(4, 200000)
expected = mfcc(wave)
if (child := os.fork()) == 0:
    signal.alarm(60)
    os._exit(int(not numpy.array_equal(mfcc(wave).numpy(), expected.numpy())))
assert os.waitpid(child, 0)[1] == 0
loader = torch.utils.data.DataLoader(wave, 2, num_workers=2, collate_fn=lambda rows: mfcc(torch.stack(rows)),
                                     multiprocessing_context="fork", timeout=60)
print(torch.equal(torch.cat(list(loader)), expected))
"""
    assert run_python("-c", code).stdout.strip() == "True"


_CHECK = """
import torch, melfront
from melfront.kernels.cpu.vector import LANES
from tests.helpers import kernel_inputs, clip, relative_error, values_and_gradients
for mfcc in MODULES:
    wave, lengths = clip().repeat(2, 2), torch.tensor([96000, 7001])
    for pair in zip(values_and_gradients(mfcc, wave, lengths), values_and_gradients(mfcc, wave.double(), lengths)):
        assert relative_error(*pair) < 1e-3
    tone = torch.sin(torch.arange(8000.0).double() * 0.1).float()
    assert mfcc.plan.frames.remove_dc or (mfcc(tone) - mfcc(tone.double())).abs().max() < 2e-3
print(LANES)
"""


FOUR_LANES = "generic", "", "4"


@pytest.mark.parametrize(
    ("name", "features", "lanes"), matrix([("haswell", "+avx,+avx2,+fma", "8"), FOUR_LANES], [FOUR_LANES])
)
def test_narrower_vectors(name, features, lanes):
    from melfront.kernels.cpu.vector import target_features

    if features and "+avx2" not in target_features():
        pytest.skip("this CPU has no AVX2")
    code = _CHECK.replace(
        "MODULES", "melfront.MFCC(16000, f_min=10, learnable=True), melfront.MFCC.preset('kaldi', power=1)"
    )
    assert run_python("-c", code, NUMBA_CPU_NAME=name, NUMBA_CPU_FEATURES=features).stdout.strip() == lanes


def test_sixteen_lanes_without_avx512():
    from melfront.kernels.cpu.vector import target_features

    if "+avx2" not in target_features():
        pytest.skip("this CPU has no AVX2")
    features = "+avx512f,-avx512f,+avx,+avx2,+fma"  # the kernel sees the first flag, and LLVM splits its vectors
    code = _CHECK.replace("MODULES", "[melfront.MFCC(16000, n_fft=2048, f_min=10, learnable=True)]")
    assert run_python("-c", code, NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=features).stdout.strip() == "16"


def test_cache_is_used_and_is_not_needed(tmp_path):
    code = """
import torch, melfront
from melfront.kernels.cpu.compiler import _compiled
wave, mel = torch.randn(4000), melfront.MelSpectrogram(16000)
assert torch.allclose(mel(wave), mel(wave.double()).float(), rtol=1e-3)
print({int(function.was_cached) for function in _compiled.values()})
"""
    melfront.MelSpectrogram(16000)(noise(4000))
    assert run_python("-c", code).stdout.strip() == "{1}"
    # A file where each cache folder would go stops even root from writing.
    shutil.copytree(ROOT / "melfront", tmp_path / "melfront", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in ("cpu", "cpu/stages"):
        (tmp_path / "melfront/kernels" / folder / "__pycache__").touch()
    nowhere = str(tmp_path / "melfront/py.typed/cache")
    result = run_python("-c", code, cwd=tmp_path, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR=nowhere)
    assert result.stdout.strip() == "{0}"


def test_numba_switched_off_takes_the_portable_path():
    code = """
import torch, melfront
wave, mfcc = torch.randn(4000), melfront.MFCC(16000)
assert torch.allclose(mfcc(wave), mfcc(wave.double()).float(), atol=1e-3)
print(*mfcc.explain_backend(wave))
"""
    assert run_python("-c", code, NUMBA_DISABLE_JIT="1").stdout.startswith("portable NUMBA_DISABLE_JIT is set")
