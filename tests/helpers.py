"""Audio for the tests, and ways to compare and run things."""

import contextlib
import functools
import io
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import soundfile
import soxr
import torch

from examples.demo_clip import demo_clip
from melfront.config.plan import encode

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
FIXTURES = ROOT / "tests" / "fixtures"
RECORDINGS = {
    "speech": "reference/auditory_toolbox/a.wav",
    "music": "reference/supercollider/b.wav",
}
CLIPS = ["synthetic", *RECORDINGS]


def matrix(cases, quick):
    """Parameters of a test, of which only the `quick` ones run without --all."""
    cases = list(cases)
    assert all(case in cases for case in quick)
    marks = {True: (), False: pytest.mark.exhaustive}
    return [pytest.param(*(case if type(case) is tuple else [case]), marks=marks[case in quick]) for case in cases]


def link(path, target):
    """Make a symbolic link, or skip the test. Windows needs a privilege for one, and Wine only pretends."""
    with contextlib.suppress(OSError):
        path.symlink_to(target)
    if not path.is_symlink():
        pytest.skip("this system makes no symbolic links")


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


def read(path):
    samples, rate = soundfile.read(path, dtype="float32")
    return torch.from_numpy(samples), rate


@functools.cache
def clip(name="synthetic", rate=16000):
    """Three seconds of 16-bit audio, as floats."""
    if name == "synthetic":
        return torch.from_numpy(demo_clip(rate)) / 32768
    samples, native = read(shared(RECORDINGS[name]))
    return torch.from_numpy(soxr.resample(samples.numpy(), native, rate)).mul(32768).round() / 32768


def best_clip(rate=16000):
    """Real speech where there is some."""
    return clip("speech" if (SHARED / RECORDINGS["speech"]).exists() else "synthetic", rate)


def noise(*shape):
    return 0.1 * torch.randn(*shape)


def max_error(ours, expected):
    ours, expected = (
        torch.as_tensor(np.array(x) if isinstance(x, np.ndarray) else x).detach().cpu() for x in (ours, expected)
    )
    assert ours.shape == expected.shape
    return float((ours.double() - expected.double()).abs().max()) if ours.numel() else 0.0


def relative_error(ours, expected):
    assert ours.shape == expected.shape
    ours, expected = ours.detach().cpu().double(), expected.detach().cpu().double()
    return float((ours - expected).norm() / expected.norm().clamp(min=1e-300))


def values_and_gradients(module, wave, lengths=None):
    """The output, then the gradients of the waveform and each parameter under a fixed random loss."""
    wave = wave.detach().clone().requires_grad_()
    output = module(wave, lengths)
    weights = torch.randn(output.shape, generator=torch.Generator().manual_seed(1)).to(output)
    return output, *torch.autograd.grad(output, [wave, *module.parameters()], weights)


def kernel_inputs(layer, rows, lengths=None):
    """The operands and the encoded plan that a front-end or an STFT hands to a kernel."""
    return layer._operands(rows, lengths), encode(layer.plan)


def run_python(*arguments, cwd=ROOT, check=True, stdin=None, **environment):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, input=stdin, capture_output=True, timeout=600
    )
    result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
    assert not check or result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result


def melfront_command(*arguments):
    """Run the command in this process; return (exit status, standard output, standard error)."""
    from melfront.cli import main

    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["melfront", *map(str, arguments)]),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main()
    return stop.value.code, out.getvalue(), err.getvalue()
