"""NVRTC, which needs no GPU, and its cache."""

import re

import pytest
import torch

import melfront
from benchmarks.cuda_binaries import CASES, SHARED_KB, Recorder, binaries
from melfront.kernels.cuda import compiler, device
from melfront.kernels.cuda.spills import spills
from melfront.kernels.failures import KernelUnavailable

pytest.importorskip("cuda.bindings")

IN_CI = {(75, "whisper"), (100, "kaldi"), (120, "speech")}


def small(value="1", arch=80):
    source = f'extern "C" __global__ void small(float* x) {{ *x = {value}; }}'
    return compiler.cubin("small.cu", {"small.cu": source}, arch)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MELFRONT_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize(
    ("arch", "case"),
    [
        pytest.param(arch, case, marks=[pytest.mark.exhaustive] * ((arch, case) not in IN_CI))
        for arch in SHARED_KB
        for case in CASES
    ],
)
def test_every_binary_compiles_and_fits(arch, case):
    found = binaries(case, arch)
    assert {"melfront_forward", "melfront_backward", "melfront_bank"} <= {binary.kernel for binary in found}
    for binary in found:
        assert binary.cubin.startswith(b"\x7fELF")
        assert binary.kernel.encode() in binary.cubin
        assert binary.shared_bytes <= 1024 * SHARED_KB[arch]


@pytest.mark.exhaustive
@pytest.mark.parametrize("arch", [75, 80, 100, 120])
def test_the_stages_compile_and_hold_no_float64_and_no_atomics(arch):
    for source in ("cmvn.cu", "sliding_cmvn.cu", "deltas.cu", "pcen.cu", "frames.cu", "distance.cu"):
        assert compiler.cubin(source, {}, arch).startswith(b"\x7fELF")
        ptx = compiler.cubin(source, {}, 990)  # which no NVRTC knows
        assert b".entry melfront_" in ptx
        assert not re.search(rb"\.f64|\b(atom|red)\.", ptx)


@pytest.mark.parametrize(
    ("arch", "target"),
    [(89, "sm_89"), (101, "sm_101"), (103, "sm_100"), (121, "sm_120"), (87, "compute_86"), (110, "compute_100")],
)
def test_a_gpu_that_nvrtc_does_not_know_gets_the_nearest_target(monkeypatch, arch, target):
    monkeypatch.setattr(compiler, "_supported_archs", lambda: [75, 80, 86, 89, 90, 100, 101, 120])
    assert compiler.target_for(arch) == target


def test_a_newer_gpu_gets_a_compatible_binary_or_ptx(cache, monkeypatch):
    monkeypatch.setattr(compiler, "_supported_archs", lambda: [75, 80])
    assert small(arch=89) == small(arch=80)
    ptx = small(arch=90)
    assert b".target sm_80" in ptx
    assert ptx.endswith(b"\0")


def test_a_binary_is_compiled_once(cache, monkeypatch):
    first = small()
    assert len({first, small("2"), small(arch=90)}) == len(list(cache.iterdir())) == 3
    monkeypatch.setattr(compiler, "_compile", None)
    assert small() == first


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + b"?" + data[100:]]
)
def test_a_damaged_file_is_replaced(cache, damage):
    first = small()
    (path,) = cache.iterdir()
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    assert small() == first
    assert path.read_bytes() == whole


def test_another_kernels_file_is_replaced(cache):
    first = small()
    (path,) = cache.iterdir()
    whole = path.read_bytes()
    small("2")
    (other,) = set(cache.iterdir()) - {path}
    path.write_bytes(other.read_bytes())
    assert (small(), path.read_bytes()) == (first, whole)


def test_a_cache_that_cannot_be_written_is_done_without(cache):
    cache.write_text("a file, where the folder would be")
    assert small().startswith(b"\x7fELF")


@pytest.mark.parametrize(
    ("given", "cause"), [({"value": "nonsense"}, '"nonsense" is undefined'), ({"arch": 11}, "arch")]
)
def test_a_failure_gives_the_compilers_own_words(cache, given, cause):
    with pytest.raises(KernelUnavailable, match=cause):
        small(**given)


@pytest.mark.parametrize("arch", [75, 120])
def test_a_spill_is_seen_where_the_compiler_reports_one(arch, cache, monkeypatch):
    def keeping(values):
        source = f"""extern "C" __global__ void __launch_bounds__(1024, 1) keep(volatile float* x) {{
            float kept[{values}];
            _Pragma("unroll") for (int i = 0; i < {values}; ++i) kept[i] = x[i];
            _Pragma("unroll") for (int i = 0; i < {values}; ++i) x[i] = kept[i];
        }}"""
        return compiler.cubin("keep.cu", {"keep.cu": source}, arch)

    assert [spills(keeping(values)) for values in (20, 100)] == [False, True]  # a thread has 64 registers
    strict = "--ptxas-options=--warn-on-spills", "--ptxas-options=--warning-as-error"
    monkeypatch.setattr(compiler, "_OPTIONS", (*compiler._OPTIONS, *strict))
    keeping(20)
    with pytest.raises(KernelUnavailable, match="spill"):
        keeping(100)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("n_fft", "win", "arch"),
    [(500, 400, 89), (551, 551, 80), (672, 672, 89), (961, 961, 75), (2240, 2238, 90), (8192, 8192, 120)],
)
def test_wide_butterflies_do_not_spill(n_fft, win, arch, monkeypatch):
    """With NVRTC 13.0, the sizes 500, 672 and 2240 spill in their usual geometry."""
    recorder, options = Recorder(arch), {"n_fft": n_fft, "win_length": win, "backend": "cuda"}
    monkeypatch.setattr(device, "device_for", lambda tensor: recorder)
    wave = torch.zeros(1, 9000, requires_grad=True)
    melfront.MFCC(22050, 13, 40, learnable=True, **options)(wave).sum().backward()
    melfront.ISTFT(**options)(melfront.STFT(power=None, **options)(wave)).sum().backward()
    assert {"melfront_backward", "melfront_inverse", "melfront_synthesis"} <= {one.kernel for one in recorder.binaries}
    assert not [one.kernel for one in recorder.binaries if spills(one.cubin)]
