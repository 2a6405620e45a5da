"""If a back end's compiler fails, "auto" warns once and takes the portable path."""

import pytest
import torch

import melfront
from melfront.kernels import failures
from melfront.kernels.cpu import backend as cpu
from tests.helpers import noise, relative_error, run_python, values_and_gradients


@pytest.fixture
def fail(monkeypatch):
    def broken(*_):
        raise failures.KernelUnavailable("LLVM has no such target")

    monkeypatch.setattr(failures, "given_up", {})
    return lambda entry: monkeypatch.setattr(cpu, entry, broken)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("entry", ["forward", "backward"])
def test_values_and_gradients_come_from_the_portable_path(fail, entry, compiled):
    fail(entry)
    mfcc, portable = (melfront.MFCC(16000, learnable=True, backend=name) for name in ("auto", "portable"))
    mfcc.filterbank.offsets.data.normal_(std=0.05)
    portable.load_state_dict(mfcc.state_dict())
    torch._dynamo.reset()
    module, wave = torch.compile(mfcc, backend="aot_eager", fullgraph=True) if compiled else mfcc, noise(2, 3000)
    with pytest.warns(UserWarning, match="no such target") as caught:
        results = [values_and_gradients(module, wave, torch.tensor([3000, 1000])) for _ in range(2)]
    assert sum("no such target" in str(warning.message) for warning in caught) == 1
    for result in results:
        for ours, expected in zip(result, values_and_gradients(portable, wave.double(), torch.tensor([3000, 1000]))):
            assert relative_error(ours, expected) < 1e-4
    assert "no such target" in mfcc.explain_backend(wave).reason


def test_a_back_end_asked_for_by_name_raises(fail):
    fail("forward")
    with pytest.raises(RuntimeError, match="no such target"):
        melfront.MFCC(16000, backend="numba")(noise(3000))


def test_a_numba_that_does_not_import(tmp_path):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs NumPy 2.2 or less')")
    code = f"""
import sys; sys.path.insert(0, {str(tmp_path)!r})
import torch, melfront
def build(backend):
    return melfront.Pipeline(melfront.MFCC(16000, backend=backend), melfront.CMVN(), melfront.Deltas())
wave = torch.randn(2, 4000)
print(all(torch.equal(build("auto")(wave), build("portable")(wave)) for _ in range(2)))
"""
    result = run_python("-W", "always::UserWarning", "-c", code)
    assert result.stdout == "True\n"
    assert result.stderr.count("Numba needs NumPy 2.2 or less") == 1
