"""The complex STFT and its inverse, built for the host under the sanitizers."""

import pytest
import torch

import melfront
from melfront.kernels import dispatch, failures, probe
from melfront.kernels.cuda import compiler, program
from melfront.kernels.ops import features
from tests.helpers import max_error, noise
from tests.kernels.cpu.test_complex import with_gradient
from tests.kernels.cuda.spectrum_cases import WELL_KNOWN, assert_close, check_inverse, check_transform, check_well_known
from tests.kernels.test_op import with_new_field

exhaustive = pytest.mark.exhaustive
SMALL = {"n_fft": 64, "win_length": 41, "hop_length": 10}  # the tests share its binaries


def layers(backend="cuda", **options):
    return melfront.STFT(power=None, backend=backend, **options), melfront.ISTFT(backend=backend, **options)


@pytest.mark.parametrize("check", [check_transform, check_inverse])
@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[exhaustive] * (seed != 2)) for seed in range(60)])
def test_any_framing_size_and_lengths(host, check, seed):
    check(seed)


@exhaustive
@pytest.mark.parametrize("check", [check_transform, check_inverse])
@pytest.mark.parametrize("seed", [0, 3, 5])
def test_no_thread_races_another(host, check, seed):
    host.sanitizers = ("-fsanitize=thread",)
    check(seed)


@exhaustive
@pytest.mark.parametrize("check", [check_transform, check_inverse])
@pytest.mark.parametrize("seed", [0, 15])
def test_the_smaller_tile_that_a_spill_leads_to(host, check, seed, monkeypatch):
    def last_resort(source, task, geometries, device):
        assert geometries[-1].frames < geometries[0].frames
        return program._program(source, task, geometries[-1], device)

    monkeypatch.setattr(program, "_without_spills", last_resort)
    check(seed)


@exhaustive
@pytest.mark.parametrize("name", WELL_KNOWN)
def test_well_known_sizes(host, name):
    check_well_known(name)


def test_a_masked_round_trip_is_torchs(host):
    (stft, istft), wave, mask = layers(**SMALL, pad_mode="reflect"), noise(2, 400), torch.rand(2, 33, 41)
    sizes = 64, 10, 41, torch.hann_window(41, dtype=torch.float64)
    assert_close(
        with_gradient(lambda x: istft(mask * stft(x)), wave),
        with_gradient(lambda x: torch.istft(mask * torch.stft(x, *sizes, return_complex=True), *sizes), wave.double()),
    )
    names = "analysis inverse analysis synthesis gather"
    assert host.launched == [f"melfront_{name}" for name in names.split()]
    ours, expected = stft(wave), torch.stft(wave.double(), *sizes, return_complex=True)
    assert_close([torch.view_as_real(ours)], [torch.view_as_real(expected)])
    assert ours.stride() == expected.stride()
    assert not ours[:, [0, -1]].imag.any()


def test_complex_takes_the_kernel_whatever_the_power(host):
    stft, wave = melfront.STFT(**SMALL, pad_mode="reflect", power=0.3, backend="cuda"), noise(1, 99)
    assert_close(*([torch.view_as_real(stft.complex(x))] for x in (wave, wave.double())))
    assert host.launched == ["melfront_analysis"]


def test_any_strides(host):
    stft, istft = layers(**SMALL, pad_mode="reflect")
    whole = torch.randn(2, 66, 60, dtype=torch.complex64)
    for view in (whole[:, ::2, ::2], whole.mT[:, 5:38], whole[:1, :33, :1].expand(2, 33, 20), whole[:, :33].conj()):
        assert torch.equal(istft(view), istft(view.resolve_conj().clone(memory_format=torch.contiguous_format)))
    for parts in (noise(2, 33, 9, 3)[..., 1:], noise(2, 2, 33, 9).movedim(1, 3), noise(595)[1:].view(1, 33, 9, 2)):
        assert torch.equal(istft(parts), istft(parts.clone(memory_format=torch.contiguous_format)))
    for wave in (noise(2, 203)[:, 1:200], noise(99, 2).T):
        assert torch.equal(stft(wave), stft(wave.contiguous()))
    for use in (lambda x: stft(x).real.sum(), lambda x: stft(x).conj().imag, lambda x: istft(1j * stft(x)).sum()):
        ours = with_gradient(use, wave)[1]
        stft.backend = istft.backend = "portable"
        assert max_error(ours, with_gradient(use, wave.double())[1]) < 1e-4
        stft.backend = istft.backend = "cuda"


@pytest.mark.parametrize(("batch", "n_frames", "length"), [(0, 5, 64), (2, 0, 9), (2, 5, 0)])
def test_nothing_to_do(host, batch, n_frames, length):
    stft, istft = layers(**SMALL, pad_mode="reflect")
    wave, grad = with_gradient(lambda z: istft(z, length=length), torch.randn(batch, 33, n_frames, 2))
    assert wave.shape == (batch, length) and not wave.any() and not grad.any()
    assert stft(noise(batch, 0)).shape == (batch, 33, 0)


@exhaustive
@pytest.mark.parametrize("window", ["hann", "blackman"])
def test_a_sample_under_only_a_windows_zero_comes_back_as_zero(host, window):
    (stft, istft), wave = layers(n_fft=64, window=window, center=False), noise(1, 640)
    restored, grad = with_gradient(istft, stft(wave))
    assert restored[0, 0] == 0 and max_error(restored[:, 1:], wave[:, 1:]) < 1e-3 and grad.isfinite().all()


@exhaustive
@pytest.mark.parametrize("dtype", [torch.int16, torch.float16, torch.bfloat16])
def test_16_bit_samples(host, dtype):
    wave = (32768 * noise(2, 403)).short() if dtype is torch.int16 else noise(2, 403).to(dtype)
    stft = layers(**SMALL, pad_mode="reflect")[0]
    assert torch.equal(stft(wave), stft(wave.float() / (32768 if dtype is torch.int16 else 1)))


@exhaustive
def test_a_compiled_round_trip_holds_the_ops(host):
    round_trip, wave = torch.nn.Sequential(*layers(**SMALL, pad_mode="reflect")), noise(2, 400)
    compiled = torch.compile(round_trip, fullgraph=True, backend="aot_eager")
    assert_close(with_gradient(compiled, wave), with_gradient(lambda x: 1 * x, wave))
    assert {"melfront_analysis", "melfront_inverse", "melfront_synthesis"} <= set(host.launched)


@exhaustive
def test_a_stream_gives_the_samples_of_one_call(host):
    (stft, istft), wave, mask = layers(**SMALL), noise(1, 300), torch.rand(33, 1)
    analysis, synthesis = melfront.Stream(stft), melfront.Stream(istft)
    pieces = [synthesis.push(mask * analysis.push(chunk)) for chunk in wave.split([1, 70, 9, 220], -1)]
    pieces += [synthesis.push(mask * analysis.flush()), synthesis.flush()]
    assert set(host.launched) == {"melfront_analysis", "melfront_inverse"}
    stft, istft = layers("portable", **SMALL)
    assert_close([torch.cat(pieces, -1)], [istft(mask * stft(wave.double()))])


def test_auto_falls_back_when_the_compiler_fails(host, monkeypatch):
    def fail(*_):
        raise failures.KernelUnavailable("no NVRTC")

    monkeypatch.setattr(compiler, "cubin", fail)
    monkeypatch.setattr(dispatch, "_is_on_gpu", lambda device: True)
    monkeypatch.setattr(features, "_PROBED_POINTS", 1 << 11)
    for module, name, fresh in [(dispatch, "_choices", {}), (probe, "_verdicts", {}), (probe, "_warned", set())]:
        monkeypatch.setattr(module, name, fresh)
    (stft, istft), wave = layers("auto", **SMALL), noise(2, 400)
    with pytest.warns(UserWarning, match="slower path.*no NVRTC"):
        assert max_error(istft(stft(wave)), wave) < 1e-5
    for choice in (stft.explain_backend(wave), istft.explain_backend(stft(wave))):
        assert choice.backend == "portable" and "no NVRTC" in choice.reason


def test_a_new_field_of_the_plan_is_declined():
    for use in (layer.op_use() for layer in layers("auto", **SMALL)):
        for value in (0, 1):
            deeper = use.plan._replace(frames=with_new_field(use.plan.frames, value))
            for plan in (with_new_field(use.plan, value), deeper):
                assert use.op.has_kernel("cuda", plan, use.sizes) == (value == 0)


@pytest.mark.parametrize("n_fft", [15, 37, 2401, 16384])
def test_a_size_that_is_not_served_is_named(host, n_fft):
    for make in (melfront.ISTFT, lambda **options: melfront.STFT(power=None, **options)):
        with pytest.raises(ValueError, match=f"cannot serve.*n_fft={n_fft}"):
            make(n_fft=n_fft, backend="cuda")
