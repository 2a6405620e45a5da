"""What "auto" does on a GPU. The CPU stands in for one, with kernels whose faults and speed the test sets."""

import time
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils.checkpoint import checkpoint

import melfront
from melfront.kernels import dispatch, ops, probe, support
from melfront.kernels.cpu import launch
from melfront.kernels.operands import Operands
from melfront.presets import CLASSICS
from tests.helpers import max_error, noise, values_and_gradients

pytest.importorskip("triton")


@pytest.fixture
def kernel(monkeypatch):
    """A right "triton" kernel, beside a slowed portable path."""
    stand_in, portable = SimpleNamespace(forward=launch.forward, backward=launch.backward), Operands.portable
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(ops, "launcher", lambda backend: stand_in)
    monkeypatch.setattr(dispatch, "_is_on_gpu", lambda wave: True)
    monkeypatch.setattr(probe, "_objections", {})
    monkeypatch.setattr(probe, "_FRAMES", 10)
    monkeypatch.setattr(Operands, "portable", lambda *arguments: time.sleep(0.05) or portable(*arguments))
    return stand_in


@pytest.mark.parametrize("name", ["librosa", "torchaudio", "kaldi", "htk", "whisper"])
def test_a_right_kernel_is_kept_and_the_random_state_too(kernel, name):
    mfcc, wave, state = melfront.MFCC.preset(name), noise(4000), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert mfcc.explain_backend(wave).backend == "triton"
    assert torch.equal(torch.get_rng_state(), state)


def broken(*_):
    raise RuntimeError("ptxas fatal")


FAULTS = {
    "values": ("forward", lambda *given: launch.forward(*given) * 1.01),
    "nan": ("forward", lambda *given: launch.forward(*given) * torch.nan),
    "waveform gradient": ("backward", lambda *given: (launch.backward(*given)[0].roll(1), launch.backward(*given)[1])),
    "filter gradient": ("backward", lambda *given: (launch.backward(*given)[0], -launch.backward(*given)[1])),
    "ptxas fatal": ("backward", broken),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_wrong_kernel_warns_once_and_is_passed_over(kernel, cause):
    setattr(kernel, *FAULTS[cause])
    wave = noise(2, 3000)
    with pytest.warns(UserWarning, match=cause) as caught:
        results = [values_and_gradients(melfront.MFCC(16000), wave) for _ in range(2)]
    assert len(caught) == 1
    assert all(map(torch.equal, results[0], values_and_gradients(melfront.MFCC(16000, backend="portable"), wave)))


def test_a_slower_kernel_is_passed_over_in_silence(kernel):
    kernel.forward = lambda *given: time.sleep(0.5) or launch.forward(*given)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        choice = melfront.MFCC(16000).explain_backend(noise(3000))
    assert choice.backend == "portable"
    assert "times the portable path's time" in choice.reason


def test_no_probe_during_capture(kernel, monkeypatch):
    key = melfront.MFCC(16000)._plan_key
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    assert "capture" in probe.objection(key, 40, 13, "cuda:0")
    assert not probe._objections


def test_the_probe_leaves_checkpointing_and_compiling_alone(kernel):
    wave = noise(2, 3000).requires_grad_()
    checkpoint(melfront.MFCC(16000), wave, use_reentrant=False).sum().backward()
    assert wave.grad.any()
    torch._dynamo.reset()
    mfcc, graphs = melfront.MFCC(16000, 5), []
    compiled = torch.compile(mfcc, fullgraph=True, dynamic=True, backend=lambda graph, _: graphs.append(graph) or graph)
    assert max_error(compiled(wave), mfcc(wave)) == 0
    assert "'triton'" in graphs[0].code


def test_the_choice_is_fixed_under_determinism_and_without_triton(kernel, monkeypatch):
    torch.use_deterministic_algorithms(True)
    try:
        assert melfront.MFCC(16000).explain_backend(noise(3000)).backend == "portable"
    finally:
        torch.use_deterministic_algorithms(False)
    monkeypatch.setattr(support, "HAS_TRITON", False)
    assert melfront.MFCC(16000).explain_backend(noise(3000)) == ("portable", "Triton is not installed")
    assert not probe._objections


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


def test_the_op_runs_on_fake_cuda_tensors():
    mfcc = melfront.MFCC(16000, backend="triton")
    with FakeTensorMode(allow_non_fake_inputs=True):
        moved = {key: torch.empty(value.shape, device="cuda") for key, value in mfcc.named_buffers()}
        result = torch.func.functional_call(mfcc, moved, torch.empty(2, 9000, device="cuda"))
    assert (result.shape, result.device.type) == ((2, 13, 57), "cuda")
