"""What "auto" does on a GPU. The CPU stands in for one, with kernels whose faults and speed the test sets."""

import itertools
import threading
import time
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils.checkpoint import checkpoint

import melfront
from melfront.kernels import dispatch, failures, probe
from melfront.kernels.backends import BACKENDS
from melfront.kernels.cpu import backend as cpu
from melfront.kernels.ops import features
from melfront.kernels.ops.bank import BANK, BankInputs
from melfront.kernels.ops.features import FEATURES, Operands, Sizes
from melfront.portable import chain
from melfront.portable.framing import frames_of
from melfront.presets import CLASSICS
from tests.helpers import max_error, noise, values_and_gradients


class StandIn:
    """The CPU's kernel, with entry points that a test can replace."""

    def __init__(self, forward=cpu.forward, backward=cpu.backward):
        self.forward, self.backward, self.why_not = forward, backward, lambda plan, sizes: ""


def defined_backward(grad, inputs, plan, wanted):
    return probe.defined_gradients(grad, inputs, plan, wanted)[1]


@pytest.fixture
def kernels(monkeypatch):
    """Right "cuda" and "triton" kernels, and one for the bank, beside a slowed portable path."""
    cuda, triton, bank = StandIn(), StandIn(), StandIn(BankInputs.portable, defined_backward)
    for op, name, code in ((FEATURES, "cuda", cuda), (FEATURES, "triton", triton), (BANK, "cuda", bank)):
        kernel = op.kernels[name]._replace(code=code, why_not=lambda *given, code=code: code.why_not(*given))
        monkeypatch.setitem(op.kernels, name, kernel)
        monkeypatch.setitem(BACKENDS, name, BACKENDS[name]._replace(why_absent=lambda: "", reads=lambda tensor: True))
    monkeypatch.setattr(dispatch, "_is_on_gpu", lambda device: True)
    monkeypatch.setattr(dispatch, "_choices", {})
    monkeypatch.setattr(failures, "given_up", {})
    monkeypatch.setattr(probe, "_verdicts", {})
    monkeypatch.setattr(probe, "_warned", set())
    monkeypatch.setattr(features, "_PROBED_POINTS", 1 << 14)
    monkeypatch.setattr(Operands, "portable", slowed(Operands.portable, 0.05))
    return SimpleNamespace(cuda=cuda, triton=triton, bank=bank)


def choice(needs_grad=False, **options):
    """Afresh, as a test may have changed what a kernel serves."""
    dispatch._choices.clear()
    return melfront.MFCC(16000, **options).explain_backend(noise(3000).requires_grad_(needs_grad))


def slowed(function, seconds=0.3):
    return lambda *given: time.sleep(seconds) or function(*given)


def raising(error):
    def broken(*_):
        raise error

    return broken


@pytest.mark.parametrize("name", ["librosa", "torchaudio", "kaldi", "htk", "whisper"])
def test_a_right_kernel_is_kept_and_the_random_state_too(kernels, name):
    mfcc, wave, state = melfront.MFCC.preset(name), noise(4000), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert mfcc.explain_backend(wave).backend == "cuda"
    assert torch.equal(torch.get_rng_state(), state)


def test_cuda_comes_first_then_triton_then_the_portable_path(kernels):
    assert choice().backend == "cuda"
    kernels.cuda.why_not = lambda *_: "not this"
    assert choice() == ("triton", "not this; it passed a probe")
    kernels.triton.why_not = lambda *_: "nor that"
    assert choice() == ("portable", "not this; nor that")


FAULTS = {
    "values": ("forward", lambda *given: cpu.forward(*given) * 1.01),
    "nan": ("forward", lambda *given: cpu.forward(*given) * torch.nan),
    "gradient of wave": ("backward", lambda *given: (right := cpu.backward(*given)) | {"wave": right["wave"].roll(1)}),
    "gradient of weights": (
        "backward",
        lambda *given: (right := cpu.backward(*given)) | {"weights": -right["weights"]},
    ),
    "ptxas fatal": ("backward", raising(RuntimeError("ptxas fatal"))),
    "no NVRTC": ("forward", raising(failures.KernelUnavailable("no NVRTC"))),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_wrong_kernel_warns_once_and_is_passed_over(kernels, cause):
    setattr(kernels.cuda, *FAULTS[cause])
    kernels.triton.why_not = kernels.bank.why_not = lambda *_: "absent"
    wave = noise(2, 3000)
    with pytest.warns(UserWarning, match=cause) as caught:
        results = [values_and_gradients(melfront.MFCC(16000, learnable=True), wave) for _ in range(2)]
    assert len(caught) == 1
    expected = values_and_gradients(melfront.MFCC(16000, learnable=True, backend="portable"), wave)
    assert all(map(torch.equal, results[0], expected))


def test_a_slower_kernel_is_passed_over_in_silence(kernels):
    kernels.cuda.forward = slowed(cpu.forward)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        backend, reason = choice()
    assert backend == "triton"
    assert "times the portable path's time" in reason


def test_only_the_passes_in_use_are_probed(kernels):
    asked = []
    kernels.cuda.backward = slowed(lambda *given: asked.append(given[-1]) or cpu.backward(*given))
    with torch.no_grad():
        assert choice(needs_grad=True, learnable=True).backend == "cuda"
    assert choice().backend == "cuda"
    assert not asked
    assert choice(needs_grad=True).backend == "triton"
    assert set(asked) == {("wave",)}
    assert choice(learnable=True).backend == "triton"
    assert set(asked) == {("wave",), ("weights",)}


@pytest.mark.filterwarnings("error")
def test_a_lack_of_memory_is_not_remembered(kernels):
    mfcc, wave = melfront.MFCC(16000), noise(3000)
    kernels.cuda.forward = kernels.triton.forward = raising(torch.OutOfMemoryError())
    assert mfcc.explain_backend(wave) == ("portable", "cpu has no memory for a probe just now")
    for name in ("triton", "cuda"):
        getattr(kernels, name).forward = cpu.forward
        assert mfcc.explain_backend(wave).backend == name


def test_a_choice_is_kept_for_its_own_use_alone(kernels):
    kernels.cuda.backward = slowed(cpu.backward)
    kernels.cuda.why_not = lambda plan, sizes: "too much" * (sizes.n_bands > 40 or sizes.is_long)
    mfcc, wave = melfront.MFCC(16000), noise(3000)
    assert mfcc.explain_backend(wave).backend == "cuda"
    for other in (wave.clone().requires_grad_(), wave[:1].expand(10**9 + 1), wave.double()):
        assert mfcc.explain_backend(other).backend != "cuda"
    assert melfront.MFCC(16000, n_mels=41).explain_backend(wave).backend == "triton"
    with pytest.warns(UserWarning, match="gone"):
        failures.give_up("cuda", failures.KernelUnavailable("gone"))
    assert mfcc.explain_backend(wave).backend == "triton"


def test_no_probe_during_capture(kernels, monkeypatch):
    case = FEATURES, "cuda", melfront.MFCC(16000).plan, Sizes(40, 13), torch.float32, torch.device("cuda:0"), ()
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert "capture" in probe.verdict(probe.Case(*case)).fault
    assert not probe._verdicts


def test_the_probe_leaves_checkpointing_and_compiling_alone(kernels):
    wave = noise(2, 3000).requires_grad_()
    checkpoint(melfront.MFCC(16000), wave, use_reentrant=False).sum().backward()
    assert wave.grad.any()
    torch._dynamo.reset()
    mfcc, graphs = melfront.MFCC(16000, 5), []
    compiled = torch.compile(mfcc, fullgraph=True, dynamic=True, backend=lambda graph, _: graphs.append(graph) or graph)
    assert max_error(compiled(wave), mfcc(wave)) == 0
    assert "'cuda'" in graphs[0].code


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_recomputes_by_the_kernel(kernels, reentrant):
    """The reentrant kind runs without gradients first, and needs them only inside a backward pass."""
    calls = []
    kernels.cuda.backward = lambda grad, *more: calls.append(len(grad)) or cpu.backward(grad, *more)
    checkpoint(melfront.MFCC(16000), noise(3, 3000).requires_grad_(), use_reentrant=reentrant).sum().backward()
    assert calls[-1] == 3


def test_no_timing_decides_under_determinism(kernels):
    kernels.cuda.forward = slowed(cpu.forward)
    torch.set_deterministic_debug_mode("error")
    try:
        assert choice().backend == "cuda"
        kernels.cuda.why_not = lambda *_: "not this"
        assert choice().backend == "portable"  # Triton's gradients do not repeat
    finally:
        torch.set_deterministic_debug_mode("default")


@pytest.mark.parametrize("device", ["cuda", "meta"])
@pytest.mark.parametrize("name", CLASSICS)
def test_no_constant_stays_on_the_cpu(name, device):
    def build():
        front = melfront.MFCC.preset(name, learnable=True, dither=1e-3, dither_seed=0)
        return melfront.Pipeline(front, melfront.Deltas(), melfront.CMVN(window=9), melfront.PCEN(learnable=True))

    module, lengths = build(), torch.tensor([9000, 5000])
    expected = module(noise(2, 9000), lengths).shape
    with FakeTensorMode(allow_non_fake_inputs=True) as mode, torch.no_grad():
        tensors = [*module.named_parameters(), *module.named_buffers()]
        moved = {key: torch.empty(value.shape, device=device) for key, value in tensors}
        result = torch.func.functional_call(
            module, moved, (torch.empty(2, 9000, device=device), mode.from_tensor(lengths))
        )
    assert (result.shape, result.device.type) == (expected, device)


@pytest.mark.parametrize(("name", "package"), [("cuda", "cuda.bindings"), ("triton", "triton")])
def test_the_op_runs_on_fake_cuda_tensors(name, package):
    pytest.importorskip(package)
    mfcc = melfront.MFCC(16000, backend=name)
    with FakeTensorMode(allow_non_fake_inputs=True):
        moved = {key: torch.empty(value.shape, device="cuda") for key, value in mfcc.named_buffers()}
        result = torch.func.functional_call(mfcc, moved, torch.empty(2, 9000, device="cuda"))
    assert (result.shape, result.device.type) == ((2, 13, 57), "cuda")


@pytest.mark.parametrize(
    ("entry", "broken", "cause"),
    [
        ("forward", lambda *given: 1.01 * BankInputs.portable(*given), "learned_weights disagrees"),
        ("backward", lambda *given: {"offsets": -defined_backward(*given)["offsets"]}, "gradient of offsets"),
        ("forward", raising(RuntimeError("CUDA_ERROR_INVALID_IMAGE")), "INVALID_IMAGE"),
    ],
)
def test_the_banks_kernel_is_probed_and_falls_back(kernels, entry, broken, cause):
    setattr(kernels.bank, entry, broken)
    mfcc, wave = melfront.MFCC(16000, learnable=True), noise(2, 3000)
    with pytest.warns(UserWarning, match=cause) as caught:
        results = [values_and_gradients(mfcc, wave) for _ in range(2)]
    assert (len(caught), mfcc.explain_backend(wave).backend) == (1, "cuda")
    expected = values_and_gradients(melfront.MFCC(16000, learnable=True, backend="numba"), wave)
    assert all(map(torch.equal, results[0], expected))


@pytest.mark.filterwarnings("error")
def test_a_failure_of_the_reference_is_not_the_kernels(kernels, monkeypatch):
    mfcc, wave = melfront.MFCC(16000), noise(3000)
    with monkeypatch.context() as patch:
        patch.setattr(Operands, "portable", raising(RuntimeError("cuFFT error")))
        assert "could not run the portable path: RuntimeError: cuFFT" in mfcc.explain_backend(wave).reason
    assert mfcc.explain_backend(wave).backend == "cuda"


@pytest.mark.filterwarnings("error")
def test_a_probe_needs_no_thread_and_blames_no_kernel_at_shutdown(kernels, monkeypatch):
    monkeypatch.setattr(threading.Thread, "start", raising(RuntimeError("can't create new thread at shutdown")))
    with torch.inference_mode():
        assert choice(n_mels=20).backend == "cuda"
    kernels.cuda.forward = kernels.triton.forward = raising(ImportError("Python is likely shutting down"))
    with monkeypatch.context() as patch:
        patch.setattr(probe, "sys", SimpleNamespace(is_finalizing=lambda: True))
        assert choice().backend == "portable"
    kernels.cuda.forward = cpu.forward
    assert choice().backend == "cuda"


def test_a_probe_with_gradients_serves_for_calls_without(kernels):
    calls = []
    kernels.cuda.forward = lambda *given: calls.append(1) or cpu.forward(*given)
    assert choice(needs_grad=True).backend == "cuda"
    calls.clear()
    assert (choice().backend, calls) == ("cuda", [])


def test_the_environment_narrows_the_choice_on_a_gpu(kernels, monkeypatch):
    monkeypatch.setenv("MELFRONT_BACKEND", "triton")
    assert choice() == ("triton", "MELFRONT_BACKEND is triton; it passed a probe")
    kernels.triton.why_not = lambda *_: "not this"
    assert choice().backend == "portable"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_fft": 4096, "hop_length": 4096, "n_mels": 320, "power": 1},
        {"duration": 600, "top_db": 80},
        {"pad": 65536, "hop_length": 16},
    ],
    ids=str,
)
def test_a_probe_needs_under_64_mb(options, monkeypatch):
    """The definition stands in for the kernel, and takes the whole batch at once as it does on a GPU."""
    monkeypatch.setattr(chain, "frame_blocks", lambda wave, lengths, plan, size: [frames_of(wave, lengths, plan)])
    code = StandIn(Operands.portable, defined_backward)
    monkeypatch.setitem(FEATURES.kernels, "cuda", FEATURES.kernels["cuda"]._replace(code=code))
    mfcc, cpu_device = melfront.MFCC(16000, **options), torch.device("cpu")
    sizes = Sizes(options.get("n_mels", 40), 13)
    case = probe.Case(FEATURES, "cuda", mfcc.plan, sizes, torch.float32, cpu_device, ("wave", "weights"))
    with torch.profiler.profile(profile_memory=True) as profile:
        assert not probe._judge(case).fault
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    # NumPy makes the inputs, which the profiler does not see: the waveform, the filters and the gradient.
    assert 1e6 < max(itertools.accumulate(changes)) < 54e6
