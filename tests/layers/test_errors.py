"""Bad arguments and inputs are refused, with their cause."""

import numpy as np
import pytest
import torch

import melfront
from tests.helpers import noise


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f_max": 14000}, "f_max=14000 is above the Nyquist"),
        ({"n_fft": 256, "win_length": 400}, "win_length=400 is above n_fft=256"),
        ({"n_mfcc": 41}, "n_mfcc=41 is above n_mels=40"),
        ({"f_min": 8000}, "f_min=8000 must be below"),
        ({"hop_length": 0}, "hop_length=0"),
        ({"hop_length": 160.5}, "hop_length=160.5"),
        ({"n_fft": 2**30}, "from 2 to 65536"),
        ({"n_mels": 10**9}, "from 1 to 1024"),
        ({"sample_rate": "16000"}, "sample_rate='16000' must be a whole number"),
        ({"sample_rate": None}, "sample_rate=None"),
        ({"top_db": float("nan")}, "top_db=nan"),
        ({"learnable": "yes"}, "True or False"),
        ({"scale": "slany"}, "Did you mean 'slaney'"),
        ({"scale": (np.log, np.exp)}, "finite and inverse"),
        ({"scale": (np.sqrt, np.sqrt)}, "finite and inverse"),
        ({"window": [1.0, 2.0], "win_length": 3}, "window has 2 values"),
        ({"n_mel": 3}, "Did you mean 'n_mels'"),
        ({"backend": "gpu"}, "backend='gpu' is not known"),
        ({"backend": "numba", "n_fft": 1022}, "n_fft=1022 .* prime factor above 31"),
        ({"vtln_warp": 1.1, "vtln_low": 0}, "vtln_low=0"),
        ({"center": False, "snip_edges": True}, "give one"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        melfront.MFCC(**{"sample_rate": 16000, **options})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros(800),), "must be a torch.Tensor, not ndarray"),
        ((torch.tensor(1.0),), "scalar"),
        ((torch.zeros(800, dtype=torch.int32),), "torch.int32"),
        ((torch.zeros(800, dtype=torch.complex64),), "torch.complex64"),
        ((torch.zeros(2, 800).to_sparse(),), "dense"),
        ((torch.zeros(2, 800, device="meta"),), "the input is on meta but the layer is on cpu"),
        ((torch.zeros(2, 800), torch.tensor([800, 801])), "holds 801"),
        ((torch.zeros(2, 800), torch.tensor([800, -1])), "negative"),
        ((torch.zeros(2, 800), torch.tensor([800, 1, 1])), r"shape \[3\]"),
        ((torch.zeros(2, 800), torch.tensor([1.0, 0.5])), "integer counts"),
        ((torch.zeros(2, 800), "800"), "lengths must be a torch.Tensor"),
    ],
)
def test_bad_input(arguments, message, backend):
    with pytest.raises((ValueError, TypeError), match=message):
        melfront.MFCC(16000, backend=backend)(*arguments)


def test_stage_checks_its_rows():
    with pytest.raises(ValueError, match=r"\(\.\.\., 257, frames\), not \[200, 9\]"):
        melfront.MelFilterbank(16000)(torch.ones(200, 9))


def test_a_named_backend_raises_where_auto_explains():
    wave = noise(800).double()
    with pytest.raises(ValueError, match="float64"):
        melfront.MFCC(16000, backend="numba")(wave)
    assert melfront.MFCC(16000).explain_backend(wave.float()).backend == "numba"
    backend, reason = melfront.MFCC(16000, n_fft=1022).explain_backend(wave.float())
    assert (backend, "n_fft=1022" in reason) == ("portable", True)


def test_a_stage_cannot_be_swapped_behind_the_kernel():
    with pytest.raises(AttributeError, match="Pipeline"):
        melfront.MFCC(16000).compression = melfront.PCEN()


def test_wrong_preset_or_option_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'kaldi'"):
        melfront.MFCC.preset("Kadli")
    with pytest.raises(TypeError, match="Did you mean 'snip_edges'"):
        melfront.MFCC.preset("kaldi", snip_edge=False)
    with pytest.raises(TypeError, match="LogMel has no option 'n_mfcc'"):
        melfront.LogMel.preset("whisper", n_mfcc=13)
