"""The real kernels, built for the host, pass their probes. A false alarm would cost every user the kernel."""

import pytest
import torch

import melfront
from melfront.kernels import probe
from melfront.kernels.ops import features
from melfront.kernels.ops.bank import BANK, BankInputs, BankPlan
from melfront.kernels.ops.complex_spectrum import COMPLEX_SPECTRUM
from melfront.kernels.ops.features import FEATURES, Sizes
from melfront.kernels.ops.inverse_spectrum import INVERSE_SPECTRUM

exhaustive = pytest.mark.exhaustive


@pytest.fixture(autouse=True)
def no_timing(monkeypatch):
    monkeypatch.setattr(probe, "_ROUNDS", 0)


def fault(op, plan, sizes, wanted, dtype=torch.float32):
    return probe._judge(probe.Case(op, "cuda", plan, sizes, dtype, torch.device("cpu"), wanted)).fault


@pytest.mark.parametrize(
    "options",
    [
        {"triangles": "scale", "n_mels": 23},
        pytest.param({"n_mels": 80}, marks=exhaustive),
        pytest.param({"f_max": 9000, "above_nyquist": "fold"}, marks=exhaustive),
        pytest.param({"f_max": 9000, "above_nyquist": "cut", "triangles": "scale"}, marks=exhaustive),
        pytest.param({"f_max": 300, "n_mels": 1}, marks=exhaustive),
    ],
    ids=str,
)
def test_the_bank(host, options):
    centres = melfront.MelFilterbank(16000, 512, learnable=True, **options).for_kernel(torch.float32)
    assert not fault(BANK, BankPlan(*centres[5:]), BankInputs(*centres[:5]).sizes(), ("offsets",))


@exhaustive
@pytest.mark.parametrize(("preset", "dtype"), [("whisper", torch.float32), ("kaldi", torch.bfloat16)])
def test_the_front_end(host, preset, dtype, monkeypatch):
    monkeypatch.setattr(features, "_PROBED_POINTS", 1 << 14)
    layer = melfront.LogMel.preset(preset)
    assert not fault(FEATURES, layer.plan, Sizes(layer.filterbank.n_mels), ("wave", "weights"), dtype)


@pytest.mark.parametrize(("op", "wanted"), [(COMPLEX_SPECTRUM, "wave"), (INVERSE_SPECTRUM, "spectrum")])
def test_the_complex_spectrum_and_its_inverse(host, op, wanted, monkeypatch):
    monkeypatch.setattr(features, "_PROBED_POINTS", 1 << 11)
    layer = melfront.ISTFT(n_fft=64, win_length=41, hop_length=10, pad_mode="reflect")  # as in test_complex.py
    assert not fault(op, layer.op_use().plan, Sizes(), (wanted,))
